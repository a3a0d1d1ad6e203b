//! `lockstep seek`: shows what a move would do, asks, sets `spec.seek`, and waits for the workers' answer.

use std::collections::BTreeMap;
use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lockstep_connector::Secrets;
use lockstep_connector::source::TopicClient;
use lockstep_crds::contract::Assignment;
use lockstep_crds::manifest::{self, Manifest};
use lockstep_crds::spec::{Offsets, Seek};
use lockstep_crds::{StreamPipelineSpec, names};
use lockstep_kafka::KafkaTopicClient;
use lockstep_protocol::{Partition, Progress};
use lockstep_runtime::{Pipeline, SideInputs, plan_output};
use serde_json::json;

use super::client::{PipelineArguments, PipelineClient};
use super::history;
use super::positions::{self, Position, Positions};
use super::seek_preview::{self, Move};
use crate::environment;
use crate::exit::Failure;
use crate::inspect::print::{self, Format};

const PAST_STOPPED: &str = "past-stopped";
/// How long the command waits for the workers. The request stands whether or not they have answered.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(90);

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    pipeline: PipelineArguments,
    /// earliest, latest, an RFC 3339 time, '{"topic":{"0":23}}', or past-stopped to skip just the record at which each
    /// partition is stopped
    #[arg(long, value_name = "OFFSETS", value_parser = destination)]
    to: Destination,
    /// Move only this output; it may be repeated
    #[arg(long, value_name = "NAME")]
    output_name: Vec<String>,
    /// Only show what would be written again or skipped
    #[arg(long)]
    dry_run: bool,
    /// Do not ask. It is needed where there is no terminal
    #[arg(short, long)]
    yes: bool,
    /// Ask the pipeline's brokers from here, to show a time or the start of the log as offsets
    #[arg(long)]
    connect: bool,
    /// The folder from which `${secret:NAME/KEY}` is read, as DIR/NAME/KEY
    #[arg(long, value_name = "DIR", requires = "connect")]
    secrets: Option<PathBuf>,
    /// How to print the moves
    #[arg(short, long, value_name = "FORMAT", default_value = "table")]
    output: Format,
}

#[derive(Clone)]
enum Destination {
    Offsets(Offsets),
    PastStopped,
}

fn destination(text: &str) -> Result<Destination, String> {
    if text == PAST_STOPPED {
        return Ok(Destination::PastStopped);
    }
    text.parse().map(Destination::Offsets).map_err(|cause| format!("{cause}, or {PAST_STOPPED}"))
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let client = arguments.pipeline.connect().await?;
    let name = &client.name;
    let resource = client.resource().await?;
    let desired = manifest::spec(&resource.object.data["spec"]).map_err(|error| {
        Failure::Failed(format!(
            "the operator takes no request from an invalid spec, so mend or abort it first: {error}"
        ))
    })?;
    let config_maps = client.config_maps(&resource).await?;
    let spec = history::revision(&config_maps, name, resource.active()?)?.spec;
    let Positions { mut rows, omission } = Positions::read(&config_maps, name)?;
    let known: Vec<&str> = spec.outputs.iter().map(|output| output.name.as_str()).collect();
    if let Some(unknown) = arguments.output_name.iter().find(|name| !known.contains(&name.as_str())) {
        return Err(Failure::Invalid(format!("{name} has no output {unknown}; it has {}", known.join(", "))));
    }
    rows.retain(|row| arguments.output_name.is_empty() || arguments.output_name.contains(&row.output));
    let (to, outputs) = match arguments.to {
        Destination::Offsets(to) => (to, arguments.output_name),
        Destination::PastStopped => seek_preview::past_stopped(&rows)?,
    };
    let request = format!("cli-{}-{:04x}", chrono::Utc::now().format("%Y%m%d-%H%M%S"), rand::random::<u16>());
    let seek = Seek { request, to, outputs };
    rows.retain(|row| seek.request_for(&row.output).is_some());
    if omission.is_none() {
        refuse_unknown_partitions(&seek.to, &rows)?;
    }
    manifest::spec(&json!(StreamPipelineSpec { seek: Some(seek.clone()), ..desired.clone() }))?;

    let resolved =
        if arguments.connect { resolve(&spec, arguments.secrets, &seek.to, &rows).await? } else { BTreeMap::new() };
    let moves = seek_preview::moves(&rows, &seek.to, &resolved);
    refuse_counting_twice(&client, spec, &moves).await?;
    let columns = ["output", "topic", "partition", "position", "to", "effect"];
    super::print_rows(&moves.iter().map(Move::row).collect::<Vec<_>>(), &columns, arguments.output)?;
    if let Some(omission) = &omission {
        print::note(omission);
    }
    if desired.suspend
        && let Some(earlier) = &desired.seek
    {
        print::note(&format!("This replaces the request {}, even if no worker has carried it out.", earlier.request));
    }
    if arguments.dry_run {
        print::note("Nothing was changed.");
        return Ok(());
    }
    if !arguments.yes {
        confirm(&client)?;
    }
    client.edit(&resource, |object| object.data["spec"]["seek"] = json!(seek)).await?;
    if desired.suspend {
        print::note(&format!("The request {} is carried out after `lockstep resume {name}`.", seek.request));
        return Ok(());
    }
    print::note(&format!("The request {} is set. Waiting for the workers.", seek.request));
    await_answer(&client, &seek).await
}

/// Refuses offsets for a partition that has no position. A misspelt one would otherwise be accepted, and move nothing.
fn refuse_unknown_partitions(to: &Offsets, rows: &[Position]) -> Result<(), Failure> {
    if rows.is_empty() {
        return Err(Failure::Failed("there is no position to move yet; set startingOffsets instead".to_owned()));
    }
    let Offsets::Each(topics) = to else { return Ok(()) };
    for (topic, offsets) in topics {
        for &index in offsets.keys() {
            let partition = Partition::new(topic, index);
            if rows.iter().all(|row| row.partition != partition) {
                let message = format!("--to names {partition}, which has no position; `lockstep offsets` lists them");
                return Err(Failure::Invalid(message));
            }
        }
    }
    Ok(())
}

async fn resolve(
    spec: &StreamPipelineSpec,
    secrets_dir: Option<PathBuf>,
    to: &Offsets,
    rows: &[Position],
) -> Result<BTreeMap<Partition, i64>, Failure> {
    let secrets = Secrets::new(secrets_dir);
    let place = |row: &Position| Some((row.partition.clone(), to.of(&row.partition.topic, row.partition.index)?));
    let places = rows.iter().filter_map(place).collect();
    let resolved = KafkaTopicClient::new(&spec.source.kafka, secrets.clone())?.resolve(&places).await;
    resolved.map_err(|error| Failure::Failed(secrets.redact(&error.to_string())))
}

/// Refuses to move an aggregate back. The workers refuse that too, but only after the user has been asked.
///
/// Tables, functions and the registry may be out of reach from here. A query that needs one is left to the workers.
async fn refuse_counting_twice(
    client: &PipelineClient,
    spec: StreamPipelineSpec,
    moves: &[Move<'_>],
) -> Result<(), Failure> {
    let spec = StreamPipelineSpec { tables: Vec::new(), functions: Vec::new(), schema_registry: None, ..spec };
    let manifest = Manifest { namespace: client.namespace.clone(), name: client.name.clone(), spec };
    let pipeline = Arc::new(Pipeline { manifest, secrets: Secrets::default(), functions_dir: None });
    let environment = environment::for_planning();
    let side_inputs = SideInputs::start(&pipeline, &environment);
    for (index, spec) in pipeline.manifest.spec.outputs.iter().enumerate() {
        let Some(Move { at, .. }) = moves.iter().find(|it| it.at.output == spec.name && it.repeats()) else { continue };
        match plan_output(&pipeline, &side_inputs, &environment.executor, index).await {
            Ok(query) if query.aggregate().is_some() || query.staged().is_some() => {
                return Err(Failure::Failed(format!(
                    "the output {} is an aggregate, and going back from offset {} of {} would count records twice. \
                     Move only other outputs with --output-name, or rebuild this one by giving it a new target",
                    spec.name, at.range.until, at.partition
                )));
            }
            Ok(_) => {}
            Err(_) => print::note(&format!("If the output {} is an aggregate, no position will move.", spec.name)),
        }
    }
    Ok(())
}

fn confirm(client: &PipelineClient) -> Result<(), Failure> {
    if !std::io::stdin().is_terminal() {
        return Err(Failure::Invalid(
            "nothing was changed, since there is no terminal to ask on; add --yes".to_owned(),
        ));
    }
    write!(std::io::stderr(), "Move these positions of {}/{}? [y/N] ", client.namespace, client.name)?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(Failure::Failed("nothing was changed".to_owned())),
    }
}

/// Waits until the workers have refused the request or claimed with it.
///
/// A request that every worker accepts is released with a new epoch, and a claim with that epoch carries it.
async fn await_answer(client: &PipelineClient, seek: &Seek) -> Result<(), Failure> {
    let name = &client.name;
    let request = &seek.request;
    let began = Instant::now();
    while began.elapsed() < ANSWER_TIMEOUT {
        let resource = client.resource().await?;
        if resource.object.data["spec"]["seek"]["request"] != request.as_str() {
            return Err(Failure::Failed(format!("the request {request} was replaced; see `lockstep offsets {name}`")));
        }
        if let Some(refusal) = resource.condition().filter(|condition| condition.reason == "SeekRefused") {
            // A refused request would keep the pipeline stalled.
            client.edit(&resource, |object| object.data["spec"]["seek"] = json!(null)).await?;
            return Err(Failure::Failed(format!("{}\nThe request has been removed.", refusal.message)));
        }
        let config_maps = client.config_maps(&resource).await?;
        let assignment: Assignment = config_maps.document(&names::assignment(name))?.unwrap_or_default();
        let mut reports = positions::reports(&config_maps, name)?;
        reports.retain(|report| seek.request_for(&report.name).is_some());
        let has_claimed = |progress: &Progress| {
            progress.epoch >= assignment.epoch && progress.highest.as_ref().is_some_and(|at| at.epoch >= progress.epoch)
        };
        let is_published = assignment.seek.as_ref().is_some_and(|published| published.request == *request);
        let is_released = is_published && !assignment.seek_is_held;
        if is_released && !reports.is_empty() && reports.iter().all(|report| has_claimed(&report.progress)) {
            print::note("The workers have taken the request up.");
            return Ok(());
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    Err(Failure::Failed(format!(
        "not every worker has answered in {} s. The request stands, so do not repeat it; see `lockstep status {name}`",
        ANSWER_TIMEOUT.as_secs()
    )))
}
