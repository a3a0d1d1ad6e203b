//! Pods that come and go with their StatefulSets, and workers that do at once what they are assigned.

use std::collections::BTreeMap;
use std::sync::Arc;

use kube::ResourceExt;
use kube::api::DynamicObject;
use lockstep_crds::contract::{Assignment, Document, Report, Revision};
use lockstep_crds::names;
use lockstep_operator::object::{Kind, Snapshot};
use lockstep_operator::plan::{PodFailure, Probe, WorkerId};
use lockstep_protocol::{HighestClaim, PartitionProgress, Problem, ProblemKind, Progress};
use serde_json::{Value, json};

use crate::fake_reporter::FakeReporter;

/// The position of every partition.
pub const POSITION: i64 = 1_000_000_000_180;

type ReportPatch = Box<dyn FnMut(WorkerId, &mut Report)>;

#[derive(Default)]
pub struct FakeWorkers {
    pub partitions: i32,
    pub highest: HighestClaim,
    /// What the pods with these names answer, in place of their boot ids. They do not report, unless unreachable.
    pub probe_overrides: BTreeMap<String, Probe>,
    /// The statuses of pods that do not run, by name.
    pub statuses: BTreeMap<String, Value>,
    /// Pods that answer, but do not report.
    pub cut_off: Vec<String>,
    pub creation_failures: BTreeMap<u32, PodFailure>,
    pub probes: BTreeMap<String, Probe>,
    pub pods_made: u32,
    report_patches: BTreeMap<u32, ReportPatch>,
}

impl FakeWorkers {
    pub fn new(partitions: i32) -> Self {
        Self { partitions, ..Self::default() }
    }

    /// Changes every report of a revision from now on.
    pub fn patch_reports(&mut self, revision: u32, patch: impl FnMut(WorkerId, &mut Report) + 'static) {
        self.report_patches.insert(revision, Box::new(patch));
    }

    /// Changes the first output in every report of a revision.
    pub fn patch_output(&mut self, revision: u32, mut patch: impl FnMut(&mut Progress) + 'static) {
        self.patch_reports(revision, move |_, report| patch(&mut report.outputs[0].progress));
    }

    /// Changes every partition in every report of a revision.
    pub fn patch_partitions(&mut self, revision: u32, patch: impl Fn(&mut PartitionProgress) + 'static) {
        self.patch_output(revision, move |progress| {
            for at in &mut progress.partitions {
                patch(at);
            }
        });
    }

    pub fn problem(&mut self, revision: u32, kind: ProblemKind, message: &'static str) {
        self.patch_output(revision, move |progress| progress.problems.push(Problem::new(kind, message)));
    }

    pub fn stop_patching(&mut self, revision: u32) {
        self.report_patches.remove(&revision);
    }

    pub fn act(&mut self, pipeline: &str, cluster: &mut Snapshot) {
        let before = cluster.clone();
        let assignment: Assignment = before.document(&names::assignment(pipeline)).unwrap().unwrap_or_default();
        cluster.objects.retain(|(kind, _), _| *kind != Kind::Pod);
        self.probes.clear();
        for (number, set) in before.of_revisions(Kind::StatefulSet) {
            let revision: Revision = before.document(&set.name_any()).unwrap().unwrap();
            let replicas = if self.creation_failures.contains_key(&number) {
                0
            } else {
                set.data["spec"]["replicas"].as_u64().unwrap()
            };
            for ordinal in 0..replicas as u32 {
                let name = format!("{}-{ordinal}", set.name_any());
                let mut pod = before.get(Kind::Pod, &name).cloned().unwrap_or_else(|| self.new_pod(&name, set));
                let running = json!({"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]});
                pod.data =
                    json!({"spec": {"nodeName": "node"}, "status": self.statuses.get(&name).unwrap_or(&running)});
                let boot = pod.uid().unwrap();
                let probe_override =
                    self.probe_overrides.get(&name).cloned().or(self.statuses.get(&name).map(|_| Probe::Pending));
                let reports =
                    matches!(probe_override, None | Some(Probe::Unreachable)) && !self.cut_off.contains(&name);
                self.probes.insert(boot.clone(), probe_override.unwrap_or(Probe::Answered(boot.clone())));
                cluster.objects.insert((Kind::Pod, name), Arc::new(pod));
                let slot = cluster.objects.get_mut(&(Kind::ConfigMap, names::report(pipeline, number, ordinal)));
                if reports && let Some(slot) = slot {
                    let report = self.report(boot, WorkerId { revision: number, ordinal }, &revision, &assignment);
                    Arc::make_mut(slot).data = json!({"data": {Report::KEY: report.encode()}});
                }
            }
        }
    }

    fn new_pod(&mut self, name: &str, set: &DynamicObject) -> DynamicObject {
        self.pods_made += 1;
        let mut pod = DynamicObject::new(name, &Kind::Pod.resource());
        pod.metadata.uid = Some(format!("pod-{}", self.pods_made));
        pod.metadata.labels =
            serde_json::from_value(set.data["spec"]["template"]["metadata"]["labels"].clone()).unwrap();
        pod
    }

    fn report(&mut self, boot: String, worker: WorkerId, revision: &Revision, assignment: &Assignment) -> Report {
        let fake_reporter =
            FakeReporter { partitions: self.partitions, position: POSITION, highest: self.highest.clone() };
        let outputs = revision.spec.outputs.iter().map(|output| output.name.as_str());
        let mut report = fake_reporter.report(boot, worker, outputs, assignment);
        if let Some(patch) = self.report_patches.get_mut(&worker.revision) {
            patch(worker, &mut report);
        }
        report
    }
}

/// The status of a pod whose container waits for this reason.
pub fn waiting(reason: &str, restarts: i32) -> Value {
    let phase = if restarts > 0 { "Running" } else { "Pending" };
    json!({"phase": phase, "startTime": "2026-01-01T00:00:00Z", "containerStatuses": [{
        "name": "worker",
        "image": "example/absent:1",
        "imageID": "",
        "ready": false,
        "restartCount": restarts,
        "state": {"waiting": {"reason": reason}},
        "lastState": {"terminated": {"exitCode": 137, "reason": "OOMKilled"}},
    }]})
}
