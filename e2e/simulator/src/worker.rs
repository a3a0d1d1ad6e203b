//! A worker's process: the shipping [`Worker`], started and reported on as `lockstep worker` does in a pod.

use std::sync::Arc;
use std::time::Duration;

use lockstep_connector::Secrets;
use lockstep_crds::contract::{Assignment, Report};
use lockstep_operator::plan::WorkerId;
use lockstep_runtime::{
    AssignmentFeed, ClusterAssignment, Environment, Executor, Pipeline, Scratch, StageBuilder, Worker,
};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::connectors::{Network, SimulatedConnectors};
use crate::process::Process;
use crate::spec::RevisionId;
use crate::time::{FaultWindow, Seconds};
use crate::world::{SharedWorld, World};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);

pub struct WorkerProcess {
    pub id: WorkerId,
    /// The UID of its pod, which may be gone while it still runs.
    pub pod: u64,
    pub boot: String,
    pub process: Process,
    /// Stands for SIGTERM.
    pub shutdown: CancellationToken,
    pub frozen: FaultWindow,
    /// It neither hears from the API server nor reports.
    pub cut_off: FaultWindow,
    /// It reports, but its watch of the assignment is behind.
    pub stale: FaultWindow,
    resource_uid: u32,
    assignment: watch::Sender<Assignment>,
    report: watch::Receiver<Report>,
}

impl WorkerProcess {
    /// `None` while the pod would still wait for its revision's ConfigMap, or for an assignment that names the revision.
    pub fn start(
        id: WorkerId,
        pod: u64,
        boot: u64,
        scratch: Scratch,
        shared: &SharedWorld,
        world: &mut World,
    ) -> Option<Self> {
        let api = &world.api;
        let spec = api.revisions.get(&id.revision)?.clone();
        let active = api.assignment.active.revision;
        let mut active_outputs = Vec::new();
        if active != id.revision {
            api.assignment.candidate.as_ref().filter(|candidate| candidate.revision == id.revision)?;
            active_outputs = api.revisions.get(&active)?.manifest().spec.outputs;
        }
        let (assignment, assignments) = watch::channel(api.assignment.clone());
        let assignments = AssignmentFeed::Cluster(ClusterAssignment {
            assignment: assignments,
            revision: id.revision,
            ordinal: id.ordinal,
            active_outputs,
        });

        let process = Process::new(world.random.within(0..=u64::MAX), world.utc(0));
        let pipeline = Pipeline { manifest: spec.manifest(), secrets: Secrets::default(), functions_dir: None };
        let network = Network { world: shared.clone(), process: process.handle() };
        let revision = RevisionId { uid: api.uid, number: id.revision };
        let shutdown = CancellationToken::new();
        let environment = Environment {
            connectors: Arc::new(SimulatedConnectors { network, pod, revision, spec }),
            clock: Arc::new(process.handle()),
            executor: Arc::new(process.handle()),
            scratch,
            shutdown: shutdown.clone(),
        };
        let builder = StageBuilder::new(pipeline, api.owner(), id.revision, environment).expect("the source is valid");
        let (reports, report) = watch::channel(Report::default());
        process.handle().spawn(Box::pin(run(Worker::start(builder, &assignments), reports, shared.clone())));
        Some(Self {
            id,
            pod,
            boot: boot.to_string(),
            process,
            shutdown,
            frozen: FaultWindow::default(),
            cut_off: FaultWindow::default(),
            stale: FaultWindow::default(),
            resource_uid: api.uid,
            assignment,
            report,
        })
    }

    pub fn is_frozen(&self, now: Seconds) -> bool {
        self.frozen.holds(now)
    }

    /// Passes the assignment on to the worker, and its latest report to the API server, as far as the faults allow.
    pub fn sync_with_api(&mut self, world: &mut World) {
        let now = world.now;
        let is_online = !self.cut_off.holds(now) && !world.api.down.holds(now) && world.api.uid == self.resource_uid;
        if self.is_frozen(now) || !is_online {
            return;
        }
        if !self.stale.holds(now) && *self.assignment.borrow() != world.api.assignment {
            self.assignment.send_replace(world.api.assignment.clone());
        }
        // A pod's token ends with the pod.
        let has_token = world.api.pods.get(&self.id).is_some_and(|pod| pod.uid == self.pod);
        let report = self.report.borrow().clone();
        if has_token && !report.outputs.is_empty() && !world.random.percent(world.loss_percent) {
            world.api.reports.insert(self.id, Report { boot: self.boot.clone(), ..report });
        }
    }
}

async fn run(mut worker: Worker, reports: watch::Sender<Report>, world: SharedWorld) {
    let ended = loop {
        match worker.wait_while_running(REPORT_INTERVAL).await {
            Ok(true) => {}
            Ok(false) => break worker.stop().await,
            Err(panic) => break Err(panic),
        }
        let report = worker.snapshot().report;
        world.lock().checker.on_report(&report);
        reports.send_replace(report);
    };
    if let Err(panic) = ended {
        world.lock().checker.fail(panic.to_string());
    }
}
