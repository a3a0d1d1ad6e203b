//! `lockstep run`: one worker with every partition, and no cluster.

mod supervisor;
mod validation;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use lockstep_connector::source::TopicClient;
use lockstep_crds::contract::Report;
use lockstep_protocol::{Epoch, Owner, Partition, Problem, ProblemKind};
use lockstep_sinks::external::{self, Ledgers};
use tokio::sync::watch;

use self::supervisor::{OutageDeadline, supervise};
use self::validation::refuse_invalid;
use crate::exit::Failure;
use crate::journal::ProblemLog;
use crate::output::AssignmentFeed;
use crate::pipeline::Pipeline;
use crate::progress::RunBar;
use crate::topics;
use crate::worker::{self, Worker, WorkerContext};

#[derive(clap::Args)]
pub struct Arguments {
    /// The manifest, or `-` for standard input
    file: PathBuf,
    /// The folder from which `${secret:NAME/KEY}` is read, as DIR/NAME/KEY
    #[arg(long, value_name = "DIR")]
    secrets: Option<PathBuf>,
    /// The folder for the positions of outputs whose delivery is not ExactlyOnce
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
    let pipeline = Pipeline::read(&arguments.file, arguments.secrets)?;
    let spec = &pipeline.manifest.spec;
    if spec.suspend {
        return Err(Failure::Invalid("spec.suspend: the pipeline is suspended; set it to false to run it".to_owned()));
    }
    if arguments.until_caught_up
        && spec.outputs.iter().any(|output| !output.resolved_trigger(&spec.trigger).delay.is_zero())
    {
        tracing::info!("this run ends only once the latest records are as old as trigger.delay");
    }
    let seek = spec.seek.clone();
    let ends = arguments.until_caught_up || spec.source.kafka.ending_offsets.is_some();
    // A bar would be drawn over the rows that the console gets.
    let bar = RunBar::new(ends && spec.outputs.iter().all(|output| output.sink.console.is_none()));
    let owner = Owner::run(&format!("{}-{:08x}", std::process::id(), rand::random::<u32>()));
    let site =
        WorkerContext::new(pipeline, Ledgers::Directory(arguments.state_dir), owner, 0, worker::shutdown_on_signal()?)?;

    let prepare = async {
        let excused = refuse_invalid(&site).await?;
        Ok::<_, Failure>((excused, if arguments.until_caught_up { Some(latest_offsets(&site).await?) } else { None }))
    };
    let Some(prepared) = site.shutdown.run_until_cancelled(prepare).await else { return Ok(()) };
    let (excused, finish) = prepared?;
    let (hold, seek_is_held) = watch::channel(seek.is_some());
    let (epoch, take_over) = (arguments.epoch.map(Epoch), arguments.take_over);
    let assignments = AssignmentFeed::Local { epoch, take_over, finish, seek: seek.clone(), seek_is_held };
    tracing::info!("running {}", site.pipeline.manifest.id());

    let mut worker = Worker::start(site, &assignments);
    let result = supervise(&mut worker, &excused, ends, bar, seek.map(|seek| (seek, hold))).await;
    worker.stop().await?;
    match external::lost_batches() {
        lost @ 1.. if ends && result.is_ok() => Err(Failure::Failed(format!(
            "the run is over, but AtMostOnce has lost rows on the way (batches: {lost}); the errors above name their offsets"
        ))),
        _ => result,
    }
}

fn redacted(site: &WorkerContext, problem: &Problem) -> Failure {
    Problem::new(problem.kind, site.pipeline.secrets.redact(&problem.message)).into()
}

async fn latest_offsets(site: &WorkerContext) -> Result<BTreeMap<Partition, i64>, Failure> {
    let (mut patience, mut journal) = (OutageDeadline::default(), ProblemLog::default());
    loop {
        let problem = match look_up_latest(site).await {
            Ok(offsets) => return Ok(offsets),
            Err(problem) if problem.kind == ProblemKind::Outage && !patience.has_run_out(0) => problem,
            Err(problem) => return Err(redacted(site, &problem)),
        };
        let problem = Problem::new(problem.kind, site.pipeline.secrets.redact(&problem.message));
        journal.note(&Report { problems: vec![problem], ..Report::default() });
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

async fn look_up_latest(site: &WorkerContext) -> Result<BTreeMap<Partition, i64>, Problem> {
    topics::refresh(&site.source, &site.metadata).await?;
    let (metadata, spec) = (site.metadata.borrow().clone(), &site.pipeline.manifest.spec.source.kafka);
    if let Some(problem) = metadata.problem(spec) {
        return Err(problem);
    }
    let latest = |partition| (partition, lockstep_crds::spec::PartitionOffset::Latest);
    Ok(site.source.resolve(&metadata.partitions(spec).into_iter().map(latest).collect()).await?)
}
