//! `lockstep preview`: what a manifest's outputs would write for sample records.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use arrow::array::{BooleanArray, RecordBatch};
use lockstep_crds::spec::{BadRecordPolicy, OutputMode};
use lockstep_protocol::{Problem, ProblemKind};
use lockstep_runtime::{Records, StageBuilder};
use lockstep_sql::{Preview, Query, QueryInput, RunError};

use super::print::{self, Format};
use super::samples::Samples;
use super::sql::SAMPLE_TOPIC;
use crate::environment;
use crate::exit::Failure;

#[derive(clap::Args)]
#[command(mut_group("samples", |group| group.required(true)))]
pub struct Arguments {
    /// The manifest, or `-` for standard input
    file: PathBuf,
    #[command(flatten)]
    samples: Samples,
    /// Show only this output
    #[arg(long, value_name = "NAME")]
    output_name: Option<String>,
    /// The folder from which `${secret:NAME/KEY}` is read, as DIR/NAME/KEY
    #[arg(long, value_name = "DIR")]
    secrets: Option<PathBuf>,
    /// How to print the rows
    #[arg(short, long, value_name = "FORMAT", default_value = "table")]
    output: Format,
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    if arguments.file == Path::new("-") && arguments.samples.is_standard_input() {
        return Err(Failure::Invalid(
            "standard input can give the manifest or the records; name a file for one".into(),
        ));
    }
    let builder = super::stage_builder(&arguments.file, arguments.secrets, environment::for_planning())?;
    let names: Vec<&str> = builder.pipeline.spec().outputs.iter().map(|output| output.name.as_str()).collect();
    if let Some(name) = arguments.output_name.as_deref().filter(|name| !names.contains(name)) {
        return Err(Failure::Invalid(format!("the manifest has no output {name}; it has {}", names.join(", "))));
    }
    let now_micros = super::now_micros();
    let topic = builder.source.spec.named_topics().first().copied().unwrap_or(SAMPLE_TOPIC);
    let records = arguments.samples.read(topic, now_micros, builder.source.spec.include_headers)?;
    let mut problems = Vec::new();
    for (index, name) in names.iter().enumerate() {
        if arguments.output_name.as_deref().is_none_or(|chosen| chosen == *name) {
            problems
                .extend(show(&builder, index, QueryInput::new(records.clone(), now_micros), arguments.output).await?);
        }
    }
    super::failure(&builder, problems)
}

/// Prints one output's rows, and returns what would keep it or one of its partitions from running.
async fn show(
    builder: &StageBuilder,
    index: usize,
    mut input: QueryInput,
    format: Format,
) -> Result<Vec<Problem>, Failure> {
    let spec = builder.pipeline.spec();
    let name = &spec.outputs[index].name;
    let policy = spec.outputs[index].bad_records.policy;
    let mut query = match super::plan(builder, index).await {
        Ok(query) => query,
        Err(problem) => return Ok(vec![problem]),
    };
    builder.side_inputs.add_tables(&mut input);
    let is_bounded = builder.source.spec.ending_offsets.is_some();
    if query.staged().is_some() && !is_bounded && spec.outputs[index].output_mode == Some(OutputMode::Append) {
        print::note(&format!("note: {name} appends, so a window shows only once the sample's watermark has passed it"));
    }
    let failed = |error| Failure::Failed(format!("output {name}: {error}"));
    let mut preview = rows(&mut query, &input, is_bounded).await.map_err(failed)?;

    let all = input.records.clone();
    let mut stops = BTreeMap::new();
    let mut problems = Vec::new();
    let records = Records::new(&all);
    for bad in &preview.outcome.bad {
        let partition = records.partition(bad.record);
        let offset = records.offset(bad.record);
        let reason = print::printable(&bad.reason);
        let text = format!("{name}: the record at offset {offset} of {partition} would {}: {reason}", fate(policy));
        match policy {
            BadRecordPolicy::Skip | BadRecordPolicy::DeadLetter => print::note(&text),
            BadRecordPolicy::Stop if stops.contains_key(&records.topic_partition(bad.record)) => {}
            BadRecordPolicy::Stop => {
                stops.insert(records.topic_partition(bad.record), bad.record);
                problems.push(Problem::new(ProblemKind::Stopped, text));
            }
        }
    }
    if !stops.is_empty() {
        input.records =
            keep(&all, |record| stops.get(&records.topic_partition(record)).is_none_or(|&stop| record < stop))?;
        preview = rows(&mut query, &input, is_bounded).await.map_err(failed)?;
    }
    let Preview { outcome, late, bad_results } = preview;
    let read = Records::new(&input.records);
    for record in late {
        let fate = if policy == BadRecordPolicy::DeadLetter { "a dead letter" } else { "dropped" };
        let partition = read.partition(record);
        let offset = read.offset(record);
        print::note(&format!("{name}: the record at offset {offset} of {partition} is late, and would be {fate}"));
    }
    for reason in bad_results {
        let fate = if policy == BadRecordPolicy::Stop { "fail the run" } else { fate(policy) };
        let text = format!("{name}: a result would {fate}: {}", print::printable(&reason));
        match policy {
            BadRecordPolicy::Stop => problems.push(Problem::new(ProblemKind::Stopped, text)),
            _ => print::note(&text),
        }
    }

    let heading = format!("{name}: {} row(s) from {} record(s)", outcome.rows.num_rows(), input.records.num_rows());
    match format {
        Format::Table => print::lines([heading])?,
        Format::Json => print::note(&heading),
    }
    print::rows(&query, &outcome.rows, spec.zone(), format)?;
    Ok(problems)
}

fn fate(policy: BadRecordPolicy) -> &'static str {
    match policy {
        BadRecordPolicy::Stop => "stop its partition",
        BadRecordPolicy::Skip => "be skipped",
        BadRecordPolicy::DeadLetter => "be a dead letter",
    }
}

/// What a run over the records leaves in the sink. The end of a bounded run closes every window.
async fn rows(query: &mut Query, input: &QueryInput, is_bounded: bool) -> Result<Preview, RunError> {
    let Some(staged) = query.staged() else {
        return Ok(Preview { outcome: query.run(input).await?, late: Vec::new(), bad_results: Vec::new() });
    };
    let input = input.clone();
    let finished = tokio::task::spawn_blocking(move || staged.preview(&input, is_bounded)).await;
    finished.map_err(|error| RunError::Failed(format!("the query crashed: {error}")))?
}

fn keep(records: &RecordBatch, is_kept: impl Fn(usize) -> bool) -> Result<RecordBatch, Failure> {
    let kept: BooleanArray = (0..records.num_rows()).map(|record| Some(is_kept(record))).collect();
    arrow::compute::filter_record_batch(records, &kept).map_err(|error| Failure::Failed(error.to_string()))
}
