//! `lockstep worker`: one pod of one revision.

mod assignment;
mod health;
mod reporter;

use std::time::Duration;

use k8s_openapi::api::core::v1::ConfigMap;
use kube::Api;
use lockstep_connector::Secrets;
use lockstep_crds::contract::{Document, FUNCTIONS_DIR, Report, Revision, SECRETS_DIR, STATE_DIR};
use lockstep_crds::manifest::Manifest;
use lockstep_crds::names;
use lockstep_protocol::{Owner, Problem, ProblemKind};
use lockstep_runtime::{AssignmentFeed, ClusterAssignment, Pipeline, Scratch, StageBuilder, Worker};
use lockstep_sinks::external::Ledgers;
use tokio_util::sync::CancellationToken;

use self::reporter::Reporter;
use crate::environment;
use crate::exit::Failure;
use crate::logging::ProblemLog;

const POLL: Duration = Duration::from_millis(250);
/// The deadline of each call to the API server.
const API_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long)]
    pipeline: String,
    #[arg(long)]
    uid: String,
    #[arg(long)]
    revision: u32,
    #[arg(long, env = "POD_NAME")]
    pod: String,
    #[arg(long, env = "POD_NAMESPACE")]
    namespace: String,
    #[arg(long, env = "POD_ZONE", default_value = "")]
    zone: String,
    /// How long one batch's query may run before the worker counts as stuck.
    #[arg(long, env = "LOCKSTEP_STUCK_AFTER", default_value = "10m")]
    stuck_after: lockstep_crds::spec::Duration,
}

/// Never a kubeconfig, which the pipeline's author could mount, and which may name a program to run.
fn own_account() -> Result<kube::Client, Box<dyn std::error::Error>> {
    Ok(kube::Config::incluster()?.try_into()?)
}

/// A pod that the operator of release 0.1.0 made has no volume for state, but may write to `/tmp`.
fn scratch() -> Scratch {
    let has_volume = std::path::Path::new(STATE_DIR).is_dir();
    Scratch::new(if has_volume { STATE_DIR.into() } else { "/tmp/lockstep-state".into() })
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let shutdown = environment::shutdown_on_signal()?;
    let ordinal = arguments.pod.rsplit('-').next().and_then(|ordinal| ordinal.parse().ok()).ok_or_else(|| {
        Failure::Invalid(format!(
            "the pod name {} does not end in an ordinal; let the operator start it",
            arguments.pod
        ))
    })?;
    let boot = format!("{:016x}", rand::random::<u64>());
    let heartbeat = health::serve(boot.clone()).await?;
    let client =
        own_account().map_err(|error| Failure::Failed(format!("the pod cannot use its service account: {error}")))?;
    let api = Api::namespaced(client.clone(), &arguments.namespace);
    let reporter = Reporter::start(api.clone(), names::report(&arguments.pipeline, arguments.revision, ordinal), boot);
    let mut problem_log = ProblemLog::default();

    let (builder, assignments) = loop {
        match shutdown.run_until_cancelled(set_up(&arguments, ordinal, &client, &api, &shutdown)).await {
            None => return Ok(()),
            Some(Ok(ready)) => break ready,
            // The pod stays up and says why, which tells the user more than a crash loop would.
            Some(Err(problem)) => {
                let report = Report { problems: vec![problem], ..Report::default() };
                problem_log.note(&report);
                reporter.publish(report);
                heartbeat.beat(false);
                tokio::time::sleep(RETRY).await;
            }
        }
    };
    tracing::info!(pipeline = builder.pipeline.manifest.id(), revision = builder.revision, ordinal, "running");

    let mut worker = Worker::start(builder, &assignments);
    while worker.wait_while_running(POLL).await? {
        let report = worker.snapshot().report;
        problem_log.note(&report);
        worker.update_lag_metrics(&report);
        heartbeat.beat(worker.is_stuck(arguments.stuck_after.0));
        reporter.publish(report);
    }
    worker.stop().await?;
    reporter.finish(worker.snapshot().report).await;
    Ok(())
}

async fn set_up(
    arguments: &Arguments,
    ordinal: u32,
    client: &kube::Client,
    api: &Api<ConfigMap>,
    shutdown: &CancellationToken,
) -> Result<(StageBuilder, AssignmentFeed), Problem> {
    let Arguments { pipeline: name, namespace, revision, .. } = arguments;
    let mut spec = fetch_revision(api, name, *revision).await?.spec;
    if !arguments.zone.is_empty() {
        // Brokers that know their racks then serve the worker from a replica in its own zone.
        spec.source.kafka.properties.entry("client.rack".to_owned()).or_insert(arguments.zone.as_str().into());
    }
    let pipeline = Pipeline {
        manifest: Manifest { namespace: namespace.clone(), name: name.clone(), spec },
        secrets: Secrets::new(Some(SECRETS_DIR.into())),
        functions_dir: Some(FUNCTIONS_DIR.into()),
    };
    let ledgers = Ledgers::ConfigMaps { client: client.clone(), namespace: namespace.clone() };
    let builder = StageBuilder::new(
        pipeline,
        Owner::resource(&arguments.uid),
        *revision,
        environment::new(ledgers, scratch(), shutdown.clone()),
    )?;

    let assignment = assignment::watch(api.clone(), &names::assignment(name), &arguments.uid, *revision).await?;
    let active = assignment.borrow().active.revision;
    let active_outputs =
        if active == *revision { Vec::new() } else { fetch_revision(api, name, active).await?.spec.outputs };
    Ok((
        builder,
        AssignmentFeed::Cluster(ClusterAssignment { assignment, revision: *revision, ordinal, active_outputs }),
    ))
}

async fn fetch_revision(api: &Api<ConfigMap>, pipeline: &str, number: u32) -> Result<Revision, Problem> {
    let name = names::revision(pipeline, number);
    let outage = |cause| Problem::new(ProblemKind::Outage, format!("the ConfigMap {name} cannot be read: {cause}"));
    let map = call(api.get(&name)).await.map_err(outage)?;
    let text = data(&map, Revision::KEY).ok_or_else(|| outage(format!("it has no key {}", Revision::KEY)))?;
    Revision::decode(text).map_err(|error| Problem::new(ProblemKind::Invalid, format!("{error}; check workers.image")))
}

/// The outer errors say only that a connection failed, and not why.
pub fn root_cause(error: &kube::Error) -> String {
    if let kube::Error::Api(status) = error {
        return status.message.clone();
    }
    let causes = std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}

/// Calls the API server, with a deadline.
async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, String> {
    match tokio::time::timeout(API_TIMEOUT, request).await {
        Ok(answer) => answer.map_err(|error| root_cause(&error)),
        Err(_) => Err("the API server did not answer in time".to_owned()),
    }
}

fn data<'a>(map: &'a ConfigMap, key: &str) -> Option<&'a str> {
    map.data.as_ref()?.get(key).map(String::as_str)
}
