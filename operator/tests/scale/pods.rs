//! Stands in for the StatefulSet controller, the kubelet and the workers.
//!
//! Each pod is a real object, with a loopback address of its own at which it answers the operator's polls. Like a
//! worker, it reports at once when its assignment changes, and every 5 s while records flow.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use kube::ResourceExt;
use kube::api::{DeleteParams, DynamicObject, Patch};
use kube::runtime::{WatchStreamExt, watcher};
use lockstep_crds::contract::{Assignment, Document, HEALTH_PATH, Report, WORKER_PORT};
use lockstep_crds::names::{self, PIPELINE_LABEL, REVISION_LABEL};
use lockstep_operator::Cluster;
use lockstep_operator::object::Kind;
use lockstep_operator::plan::WorkerId;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinSet;

use crate::NAMESPACE;
use crate::fake_reporter::FakeReporter;

pub const OUTPUT: &str = "lines";
const PARTITIONS: i32 = 4;
const REPORT_INTERVAL: Duration = Duration::from_secs(5);
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 77, 0, 1);
/// Each call at once needs a connection, and making those is not what is measured.
const MAX_CALLS: usize = 32;

/// Keeps one pod for each StatefulSet. It returns only on a failure.
pub async fn run(cluster: Cluster, flow: watch::Receiver<bool>) -> anyhow::Result<()> {
    let mut sets = pin!(watcher(cluster.api(Kind::StatefulSet, NAMESPACE), Default::default()).default_backoff());
    let of_pipelines = watcher::Config::default().labels(&format!("{PIPELINE_LABEL},!{REVISION_LABEL}"));
    let mut maps =
        pin!(watcher(cluster.api(Kind::ConfigMap, NAMESPACE), of_pipelines).default_backoff().applied_objects());
    let mut assignments = HashMap::<String, watch::Sender<Assignment>>::new();
    let mut tasks = JoinSet::new();
    let mut started = HashMap::new();
    let calls = Arc::new(Semaphore::new(MAX_CALLS));
    loop {
        tokio::select! {
            Some(event) = sets.next() => match event {
                Ok(watcher::Event::Apply(set) | watcher::Event::InitApply(set)) if !started.contains_key(&set.name_any()) => {
                    let address = Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + started.len() as u32);
                    let assignment = assignments.entry(set.labels()[PIPELINE_LABEL].clone()).or_default().subscribe();
                    let name = set.name_any();
                    let pod = Pod { cluster: cluster.clone(), calls: calls.clone(), set, address };
                    started.insert(name, tasks.spawn(pod.run(assignment, flow.clone())));
                }
                Ok(watcher::Event::Delete(set)) => {
                    started.get(&set.name_any()).inspect(|task| task.abort());
                    let at_once = DeleteParams::default().grace_period(0);
                    cluster.api(Kind::Pod, NAMESPACE).delete(&pod_name(&set), &at_once).await?;
                }
                _ => {}
            },
            Some(map) = maps.next() => {
                let Ok(map) = map else { continue };
                let Some(text) = map.data["data"][Assignment::KEY].as_str() else { continue };
                let pipeline = map.labels()[PIPELINE_LABEL].clone();
                assignments.entry(pipeline).or_default().send_replace(Assignment::decode(text)?);
            }
            Some(ended) = tasks.join_next() => {
                if !ended.as_ref().is_err_and(|error| error.is_cancelled()) {
                    return ended?;
                }
            }
        }
    }
}

fn pod_name(set: &DynamicObject) -> String {
    format!("{}-0", set.name_any())
}

struct Pod {
    cluster: Cluster,
    calls: Arc<Semaphore>,
    set: DynamicObject,
    address: Ipv4Addr,
}

impl Pod {
    async fn run(self, assignment: watch::Receiver<Assignment>, flow: watch::Receiver<bool>) -> anyhow::Result<()> {
        let listener = TcpListener::bind((self.address, WORKER_PORT)).await?;
        let health = axum::Router::new().route(HEALTH_PATH, axum::routing::get(pod_name(&self.set)));
        tokio::select! {
            served = axum::serve(listener, health) => Ok(served?),
            ended = self.work(assignment, flow) => ended,
        }
    }

    /// Creates the pod, with as much status as a kubelet gives it.
    async fn create(&self) -> anyhow::Result<()> {
        let _turn = self.calls.acquire().await?;
        let pods = self.cluster.api(Kind::Pod, NAMESPACE);
        let name = pod_name(&self.set);
        let mut pod = self.set.data["spec"]["template"].clone();
        pod["apiVersion"] = json!("v1");
        pod["kind"] = json!("Pod");
        pod["metadata"]["name"] = json!(name);
        pod["spec"]["nodeName"] = json!("node");
        pods.create(&Default::default(), &serde_json::from_value(pod)?).await?;

        let at = "2026-01-01T00:00:00Z";
        let conditions = ["PodReadyToStartContainers", "Initialized", "Ready", "ContainersReady", "PodScheduled"]
            .map(|kind| json!({"type": kind, "status": "True", "lastTransitionTime": at}));
        let container = json!({
            "name": "worker", "image": "lockstep:test", "imageID": format!("lockstep@sha256:{:064}", 0), "ready": true,
            "containerID": format!("containerd://{:064}", 0), "restartCount": 0, "state": {"running": {"startedAt": at}},
        });
        let status = json!({"status": {
            "phase": "Running", "podIP": self.address, "startTime": at, "conditions": conditions,
            "containerStatuses": [container],
        }});
        pods.patch_status(&name, &Default::default(), &Patch::Merge(status)).await?;
        Ok(())
    }

    async fn work(
        &self,
        mut assignment: watch::Receiver<Assignment>,
        flow: watch::Receiver<bool>,
    ) -> anyhow::Result<()> {
        self.create().await?;
        let labels = self.set.labels();
        let maps = self.cluster.api(Kind::ConfigMap, NAMESPACE);
        let worker = WorkerId { revision: labels[REVISION_LABEL].parse()?, ordinal: 0 };
        let name = names::report(&labels[PIPELINE_LABEL], worker.revision, worker.ordinal);
        let mut fake_reporter =
            FakeReporter { partitions: PARTITIONS, position: 1_000_000, highest: Default::default() };
        let mut written = Report::default();
        loop {
            let report = fake_reporter.report(pod_name(&self.set), worker, [OUTPUT], &assignment.borrow_and_update());
            if report != written {
                let patch = Patch::Merge(json!({"data": {Report::KEY: report.encode()}}));
                let _turn = self.calls.acquire().await?;
                // One that fails is sent again at the next turn.
                if maps.patch(&name, &Default::default(), &patch).await.is_ok() {
                    written = report;
                }
            }
            if tokio::time::timeout(REPORT_INTERVAL, assignment.changed()).await.is_err() && *flow.borrow() {
                fake_reporter.position += 5000;
            }
        }
    }
}
