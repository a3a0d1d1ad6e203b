//! `lockstep run`: one worker with every partition, and no cluster.

mod supervisor;
mod validation;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use lockstep_crds::contract::Report;
use lockstep_crds::names;
use lockstep_crds::spec::PartitionOffset;
use lockstep_protocol::{Epoch, Owner, Partition, Problem, ProblemKind};
use lockstep_runtime::{AssignmentFeed, LocalAssignment, Scratch, SourceTopics, StageBuilder, Worker};
use lockstep_sinks::external::{self, Ledgers};
use tokio::sync::watch;

use self::supervisor::{HeldSeek, OutageDeadline, Supervisor};
use self::validation::refuse_invalid;
use crate::exit::Failure;
use crate::logging::ProblemLog;
use crate::progress::RunBar;
use crate::{environment, manifest_file};

#[derive(clap::Args)]
pub struct Arguments {
    /// The manifest, or `-` for standard input
    file: PathBuf,
    /// The folder from which `${secret:NAME/KEY}` is read, as DIR/NAME/KEY
    #[arg(long, value_name = "DIR")]
    secrets: Option<PathBuf>,
    /// The folder for the positions of outputs whose delivery is not ExactlyOnce, and for state that outgrows memory
    #[arg(long, value_name = "DIR", default_value = ".lockstep")]
    state_dir: PathBuf,
    /// Stop at the offsets that are latest now; the next run goes on from there. An outage is retried for 60 s
    #[arg(long)]
    until_caught_up: bool,
    /// Take the positions over from a pipeline on a cluster, which then stops
    #[arg(long)]
    take_over: bool,
    /// Claim with this epoch. Two runs with the same one write side by side, which tests the offset comparison.
    #[arg(long, hide = true, value_parser = clap::value_parser!(u64).range(1..1 << 62))]
    epoch: Option<u64>,
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let pipeline = manifest_file::read(&arguments.file, arguments.secrets)?;
    let spec = pipeline.spec();
    if spec.suspend {
        return Err(Failure::Invalid("spec.suspend: the pipeline is suspended; set it to false to run it".to_owned()));
    }
    let has_delay = spec.outputs.iter().any(|output| !output.resolved_trigger(&spec.trigger).delay.is_zero());
    if arguments.until_caught_up && has_delay {
        tracing::info!("this run ends only once the latest records are as old as trigger.delay");
    }
    let seek = spec.seek.clone();
    let ends = arguments.until_caught_up || spec.source.kafka.ending_offsets.is_some();
    // A bar would be drawn over the rows on standard output.
    let bar = RunBar::new(ends && !spec.outputs.iter().any(|output| output.sink.capabilities().writes_standard_output));
    let owner = Owner::run(&format!("{}-{:08x}", std::process::id(), rand::random::<u32>()));
    let shutdown = environment::shutdown_on_signal()?;
    // Pipelines may share the folder, and each removes from its own part what it has no use for.
    let scratch =
        Scratch::new(arguments.state_dir.join("scratch").join(names::digest([pipeline.manifest.id().as_str()])));
    let environment = environment::new(Ledgers::Directory(arguments.state_dir), scratch, shutdown.clone());
    let builder = StageBuilder::new(pipeline, owner, 0, environment)?;

    let prepare = async {
        let invalid_outputs = refuse_invalid(&builder).await?;
        let finish = if arguments.until_caught_up { Some(latest_offsets(&builder).await?) } else { None };
        Ok::<_, Failure>((invalid_outputs, finish))
    };
    let Some(prepared) = shutdown.run_until_cancelled(prepare).await else { return Ok(()) };
    let (invalid_outputs, finish) = prepared?;
    let (is_held, seek_is_held) = watch::channel(seek.is_some());
    let assignments = AssignmentFeed::Local(LocalAssignment {
        epoch: arguments.epoch.map(Epoch),
        take_over: arguments.take_over,
        finish,
        seek: seek.clone(),
        seek_is_held,
    });
    tracing::info!("running {}", builder.pipeline.manifest.id());

    let mut worker = Worker::start(builder, &assignments);
    let supervisor = Supervisor { invalid_outputs, ends, held_seek: seek.map(|seek| HeldSeek { seek, is_held }), bar };
    let result = supervisor.supervise(&mut worker).await;
    if ends && result.is_ok() {
        worker.clean_up().await;
    }
    worker.stop().await?;
    let lost = external::lost_batches();
    if ends && result.is_ok() && lost > 0 {
        return Err(Failure::Failed(format!(
            "the run is over, but AtMostOnce has lost rows on the way (batches: {lost}); the errors above name their offsets"
        )));
    }
    result
}

/// Where the source's logs end now. An outage is retried for a while.
async fn latest_offsets(builder: &StageBuilder) -> Result<BTreeMap<Partition, i64>, Failure> {
    let mut deadline = OutageDeadline::default();
    let mut problem_log = ProblemLog::default();
    loop {
        let problem = match look_up_latest(&builder.source).await {
            Ok(offsets) => return Ok(offsets),
            Err(problem) => builder.pipeline.redacted(&problem),
        };
        if problem.kind != ProblemKind::Outage || deadline.has_passed(0) {
            return Err(problem.into());
        }
        problem_log.note(&Report { problems: vec![problem], ..Report::default() });
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

async fn look_up_latest(source: &SourceTopics) -> Result<BTreeMap<Partition, i64>, Problem> {
    source.refresh().await?;
    if let Some(problem) = source.problem() {
        return Err(problem);
    }
    let latest = source.partitions().into_iter().map(|partition| (partition, PartitionOffset::Latest)).collect();
    Ok(source.client.resolve(&latest).await?)
}
