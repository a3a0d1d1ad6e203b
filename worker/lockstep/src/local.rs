//! `lockstep run`: one worker with every partition, and no cluster.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use lockstep_connectors::external::{self, Ledgers};
use lockstep_crds::contract::Report;
use lockstep_crds::spec::Seek;
use lockstep_protocol::{Epoch, Owner, Partition, Problem, ProblemKind, Progress};
use tokio::sync::watch;

use crate::exit::Failure;
use crate::journal::Journal;
use crate::output::{self, Orders};
use crate::pipeline::Pipeline;
use crate::progress::RunBar;
use crate::topics;
use crate::worker::{self, Site, Worker};

const POLL: Duration = Duration::from_millis(100);
/// A run that is meant to end gives up after an outage this long, so that a scheduled job does not hang.
const PATIENCE: Duration = Duration::from_secs(60);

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
    if arguments.until_caught_up && spec.outputs.iter().any(|output| !output.pace(&spec.trigger).delay.is_zero()) {
        tracing::info!("this run ends only once the latest records are as old as trigger.delay");
    }
    let seek = spec.seek.clone();
    let ends = arguments.until_caught_up || spec.source.kafka.ending_offsets.is_some();
    // A bar would be drawn over the rows that the console gets.
    let bar = RunBar::new(ends && spec.outputs.iter().all(|output| output.sink.console.is_none()));
    let owner = Owner::run(&format!("{}-{:08x}", std::process::id(), rand::random::<u32>()));
    let site = Site::new(pipeline, Ledgers::Directory(arguments.state_dir), owner, 0, worker::shutdown_on_signal()?)?;

    let prepare = async {
        let excused = refuse_invalid(&site).await?;
        Ok::<_, Failure>((excused, if arguments.until_caught_up { Some(latest_offsets(&site).await?) } else { None }))
    };
    let Some(prepared) = site.shutdown.run_until_cancelled(prepare).await else { return Ok(()) };
    let (excused, finish) = prepared?;
    let (hold, seek_is_held) = watch::channel(seek.is_some());
    let (epoch, take_over) = (arguments.epoch.map(Epoch), arguments.take_over);
    let orders = Orders::Local { epoch, take_over, finish, seek: seek.clone(), seek_is_held };
    tracing::info!("running {}", site.pipeline.manifest.id());

    let mut worker = Worker::start(site, &orders);
    excused.into_iter().for_each(|index| worker.boards()[index].note_that_it_fitted_before());
    let result = supervise(&mut worker, ends, bar, seek.map(|seek| (seek, hold))).await;
    worker.stop().await?;
    match external::lost_batches() {
        lost @ 1.. if ends && result.is_ok() => Err(Failure::Failed(format!(
            "the run is over, but AtMostOnce has lost rows on the way (batches: {lost}); the errors above name their offsets"
        ))),
        _ => result,
    }
}

/// How long a run that is meant to end has been failing.
#[derive(Default)]
struct Patience {
    since: Option<Instant>,
    /// How many records the outputs that fail have committed.
    records: u64,
}

impl Patience {
    /// Takes note that it fails now, and of how far it has come.
    fn has_run_out(&mut self, records: u64) -> bool {
        let since = self.since.get_or_insert_with(|| {
            tracing::warn!("this run keeps trying for {} s without progress, and then gives up", PATIENCE.as_secs());
            Instant::now()
        });
        if records > self.records {
            (*since, self.records) = (Instant::now(), records);
        }
        since.elapsed() >= PATIENCE
    }
}

/// Plans every output before any of them starts, so that an invalid manifest writes nothing. It excuses the outputs that
/// a static table may have broken, and gives their indexes, if another output has run before and can go on.
async fn refuse_invalid(site: &Site) -> Result<Vec<usize>, Failure> {
    let (mut refused, mut sinks) = (Vec::new(), Vec::new());
    for index in 0..site.pipeline.manifest.spec.outputs.len() {
        let open = |query| std::future::ready(output::open(site, index, &query));
        match output::with_fitting_versions(site, index, open).await {
            Ok((sink, _)) => sinks.push(sink),
            Err(problem) if problem.kind != ProblemKind::Invalid => {}
            Err(problem) if names_a_table(site, index) => refused.push((index, problem)),
            Err(problem) => return Err(redacted(site, &problem)),
        }
    }
    let Some((_, first)) = refused.first() else { return Ok(Vec::new()) };
    for sink in &mut sinks {
        if output::read_ledger(site, &mut **sink).await.is_ok_and(|entries| !entries.is_empty()) {
            return Ok(refused.into_iter().map(|(index, _)| index).collect());
        }
    }
    Err(redacted(site, first))
}

/// Whether an output's query, or a view that it names, has the name of a static table. One that fails has no plan to ask.
fn names_a_table(site: &Site, index: usize) -> bool {
    let spec = &site.pipeline.manifest.spec;
    let mut text = spec.outputs[index].sql.clone();
    let names = |text: &str, name: &str| {
        text.split(|c: char| !c.is_alphanumeric() && c != '_').any(|word| word.eq_ignore_ascii_case(name))
    };
    // A view may use those before it.
    for view in spec.views.iter().rev() {
        if names(&text, &view.name) {
            text = format!("{text} {}", view.sql);
        }
    }
    spec.tables.iter().any(|table| names(&text, &table.name))
}

fn redacted(site: &Site, problem: &Problem) -> Failure {
    Problem::new(problem.kind, site.pipeline.secrets.redact(&problem.message)).into()
}

async fn latest_offsets(site: &Site) -> Result<BTreeMap<Partition, i64>, Failure> {
    let (mut patience, mut journal) = (Patience::default(), Journal::default());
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

async fn look_up_latest(site: &Site) -> Result<BTreeMap<Partition, i64>, Problem> {
    topics::refresh(&site.source, &site.survey).await?;
    let (survey, spec) = (site.survey.borrow().clone(), &site.pipeline.manifest.spec.source.kafka);
    if let Some(problem) = survey.problem(spec) {
        return Err(problem);
    }
    let latest = |partition| (partition, lockstep_crds::spec::PartitionOffset::Latest);
    Ok(site.source.resolve(&survey.partitions(spec).into_iter().map(latest).collect()).await?)
}

/// Returns when the run is over: on a signal, at its end if it `ends`, or on a problem that waiting will not mend.
/// It releases a seek request that is `held` once every output has accepted it.
async fn supervise(
    worker: &mut Worker,
    ends: bool,
    mut bar: RunBar,
    mut held: Option<(Seek, watch::Sender<bool>)>,
) -> Result<(), Failure> {
    let (mut journal, mut patience) = (Journal::default(), Patience::default());
    while worker.pause(POLL).await? {
        // A board is asked on both sides of the report, since its trouble may begin or end in between.
        let broken = || Vec::from_iter(worker.boards().iter().map(|board| board.was_broken_from_outside()));
        let (before, report, is_broken) = (broken(), worker.report(), broken());
        if before != is_broken {
            continue;
        }
        // An output that worked until something outside changed is retried, and the others go on.
        let mut sound = report.clone();
        let mut flags = is_broken.iter();
        if is_broken.contains(&false) || worker.boards().iter().any(|board| board.has_claimed()) {
            sound.outputs.retain(|_| flags.next() == Some(&false));
        }
        let is_final = |problem: &Problem| problem.kind < ProblemKind::Stopped;
        if let Some(problem) = worker::problems(&sound).filter(is_final).min_by_key(|problem| problem.kind) {
            return Err(problem.into());
        }
        let is_accepted = |seek: &Seek| {
            report
                .outputs
                .iter()
                .all(|it| seek.request_for(&it.name).is_none() || it.progress.accepts_seek == Some(true))
        };
        if let Some((_, hold)) = held.take_if(|(seek, _)| is_accepted(seek)) {
            hold.send_replace(false);
        }
        bar.hide();
        journal.note(&report);
        bar.show(&report);
        if !ends {
            continue;
        }
        let partitions = || sound.outputs.iter().flat_map(|output| &output.progress.partitions);
        let assigned = sound.outputs.iter().all(|output| !output.progress.partitions.is_empty());
        let outage = worker::problems(&sound).find(|problem| problem.kind == ProblemKind::Outage);
        if assigned && outage.is_none() && partitions().all(|at| at.done || at.stopped_at.is_some()) {
            let worst = worker::problems(&report).min_by_key(|problem| problem.kind);
            return worst.filter(|problem| problem.kind <= ProblemKind::Stopped).map_or(Ok(()), |it| Err(it.into()));
        }
        // An output can also fail as a whole, with no partition to blame.
        let unblamed =
            sound.outputs.iter().filter(|it| it.progress.partitions.iter().all(|at| at.stopped_at.is_none()));
        let failed = unblamed.flat_map(|it| &it.progress.problems).find(|problem| problem.kind == ProblemKind::Stopped);
        let is_failing = |progress: &&Progress| progress.problems.iter().any(|it| it.kind != ProblemKind::Notice);
        let failing = sound.outputs.iter().map(|output| &output.progress).filter(is_failing);
        let records = failing.flat_map(|it| &it.partitions).filter_map(|at| Some(at.claimed?.records)).sum();
        match outage.or(failed.cloned()) {
            Some(problem) if patience.has_run_out(records) => return Err(problem.into()),
            Some(_) => {}
            None => patience = Patience::default(),
        }
    }
    Ok(())
}
