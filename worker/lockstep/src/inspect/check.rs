//! `lockstep check`: validates a manifest, plans its outputs, and says what each would do.

use std::path::PathBuf;

use lockstep_crds::spec::Output;
use lockstep_protocol::{Problem, ProblemKind};
use lockstep_runtime::{StageBuilder, dry_run};
use lockstep_sinks::external::Ledgers;
use lockstep_sql::{ColumnRole, Mode, Query};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::explain;
use super::print::{self, Format};
use crate::environment;
use crate::exit::Failure;

#[derive(clap::Args)]
pub struct Arguments {
    /// The manifest, or `-` for standard input
    file: PathBuf,
    /// Also take the steps with which `run` starts: find the topics, fit each sink to its query, and read the positions.
    /// It writes nothing
    #[arg(long)]
    connect: bool,
    /// Also show each output's stages: their keys, what they keep, and when that is dropped
    #[arg(long)]
    explain: bool,
    /// The folder from which `${secret:NAME/KEY}` is read, as DIR/NAME/KEY
    #[arg(long, value_name = "DIR")]
    secrets: Option<PathBuf>,
    /// The folder with the positions of outputs whose delivery is not ExactlyOnce
    #[arg(long, value_name = "DIR", default_value = ".lockstep")]
    state_dir: PathBuf,
    /// How to print the outputs
    #[arg(short, long, value_name = "FORMAT", default_value = "table")]
    output: Format,
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let environment = environment::new(
        Ledgers::Directory(arguments.state_dir),
        environment::temporary_scratch(),
        CancellationToken::new(),
    );
    let builder = super::stage_builder(&arguments.file, arguments.secrets, environment)?;
    let mut problems = Vec::new();
    let mut connects = false;
    if arguments.connect {
        connects = builder.source.refresh().await.is_ok();
        problems.extend(builder.source.problem());
        if builder.pipeline.spec().suspend {
            print::note("warning: spec.suspend: the pipeline is suspended, and does not run until that is false");
        }
    }
    for (index, spec) in builder.pipeline.spec().outputs.iter().enumerate() {
        let examined = if connects { start(&builder, index).await } else { super::plan(&builder, index).await };
        match examined {
            Ok(query) => describe(spec, &query, arguments.output, arguments.explain)?,
            Err(problem) => problems.push(problem),
        }
    }
    super::failure(&builder, problems)?;
    warn_of_broken_view(&builder).await;
    if arguments.connect {
        print::note("The manifest is valid, its topics exist, and its sinks fit.");
    } else {
        print::note("The manifest is valid. --connect also checks its topics and sinks.");
    }
    Ok(())
}

/// A view that no output uses is never planned, and so keeps no pipeline from running.
async fn warn_of_broken_view(builder: &StageBuilder) {
    let (mut catalog, _) = builder.side_inputs.catalog().await;
    // A view over a lookup table is meant to be joined, and not to be read whole as it is here.
    catalog.lookup_tables.clear();
    for (index, view) in builder.pipeline.spec().views.iter().enumerate() {
        if let Err(error) = Query::plan(&catalog, &format!("SELECT * FROM `{}`", view.name), Mode::Batch).await {
            return print::note(&format!("warning: no output uses spec.views[{index}], which does not work: {error}"));
        }
    }
}

/// Takes the steps with which a run starts the output, and prints its warnings.
async fn start(builder: &StageBuilder, index: usize) -> Result<Query, Problem> {
    let with_field = |problem: Problem| {
        if problem.message.starts_with("spec.") {
            return problem;
        }
        Problem::new(problem.kind, format!("spec.outputs[{index}].sink: {problem}"))
    };
    let (query, problems) = dry_run(builder, index).await.map_err(with_field)?;
    for problem in problems {
        if problem.kind != ProblemKind::Warning {
            return Err(with_field(problem));
        }
        print::note(&format!("warning: spec.outputs[{index}]: {}", builder.pipeline.secrets.redact(&problem.message)));
    }
    Ok(query)
}

fn merge_name(role: ColumnRole) -> &'static str {
    match role {
        ColumnRole::Key => "key",
        ColumnRole::Count | ColumnRole::Sum => "add",
        ColumnRole::Min => "min",
        ColumnRole::Max => "max",
    }
}

fn describe(spec: &Output, query: &Query, format: Format, explains: bool) -> Result<(), Failure> {
    let schema = query.schema();
    let types = query.type_names();
    let merge = |index: usize| query.aggregate().map(|aggregate| merge_name(aggregate.columns[index]));
    let columns =
        schema.fields().iter().zip(&types).enumerate().map(|(index, (field, kind))| (field.name(), kind, merge(index)));
    let sink = spec.sink.name();
    let delivery = format!("{:?}", spec.delivery_in_force());
    let bad_records = format!("{:?}", spec.bad_records.policy);
    let state = match (query.staged(), query.aggregate()) {
        (Some(_), _) => "through Kafka",
        (None, Some(_)) => "in the table",
        (None, None) => "none",
    };
    for warning in query.warnings() {
        print::note(&format!("warning: output {}: {}", spec.name, print::printable(&warning)));
    }
    if format == Format::Json {
        let columns: Vec<_> =
            columns.map(|(name, kind, merge)| json!({"name": name, "type": kind, "merge": merge})).collect();
        let mut output = json!({
            "output": spec.name, "sink": sink, "delivery": delivery, "badRecords": bad_records, "state": state, "columns": columns,
        });
        if explains {
            output["stages"] = explain::json(spec, query);
        }
        return print::lines([output.to_string()]);
    }
    let mut table = print::table(["column", "type"].into_iter().chain(query.aggregate().map(|_| "merge")));
    for (name, kind, merge) in columns {
        table.add_row([name.as_str(), kind].into_iter().chain(merge).map(print::printable));
    }
    let facts = [
        ("Output:", spec.name.as_str()),
        ("Sink:", sink),
        ("Delivery:", &delivery),
        ("Bad records:", &bad_records),
        ("State:", state),
    ];
    let mut lines = Vec::from(facts.map(|(label, fact)| format!("{label:<13}{fact}")));
    lines.push(format!("{table}\n"));
    if explains {
        lines.push(format!("{}\n", explain::text(spec, query)));
    }
    print::lines(lines)
}
