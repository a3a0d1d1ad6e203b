//! Turns a pipeline's objects into typed values. It does no I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use kube::ResourceExt;
use kube::api::DynamicObject;
use lockstep_crds::contract::{Document, DocumentError, Report, Revision, SwitchOffsets};
use lockstep_crds::names::{self, LEDGER_SHARD_PARTITIONS};
use lockstep_crds::{SpecError, SpecErrorKind, StreamPipelineSpec, manifest};
use lockstep_protocol::{Owner, Problem, ProblemKind};

use super::pod::PodReader;
use crate::object::{Kind, Snapshot};
use crate::permissions::Permissions;
use crate::plan::{
    DesiredSpec, Observed, Pod, PodFailure, Probe, RevisionPhase, RevisionState, RevisionTemplate, Settings, State,
    TopicPrefixes, WorkerId,
};

/// The most ledgers that one output may need: one for each topic, and another for each further shard of it.
const MAX_LEDGERS: usize = 10_000;

/// Which resource a pipeline is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Identity {
    pub namespace: String,
    pub name: String,
    pub uid: String,
}

impl Identity {
    pub fn of(pipeline: &DynamicObject) -> Self {
        let namespace = pipeline.namespace().unwrap_or_default();
        let uid = pipeline.uid().unwrap_or_default();
        Self { namespace, name: pipeline.name_any(), uid }
    }

    /// The name of a worker's pod.
    pub fn pod(&self, worker: WorkerId) -> String {
        format!("{}-{}", names::revision(&self.name, worker.revision), worker.ordinal)
    }
}

/// The planner's inputs that are not among a pipeline's objects.
#[derive(Clone, Debug, Default)]
pub struct SnapshotContext {
    pub now: Duration,
    pub connected: bool,
    pub permissions: Permissions,
    /// Each pod's last probe, by its UID.
    pub probes: BTreeMap<String, Probe>,
    pub creation_failures: BTreeMap<u32, PodFailure>,
}

/// A snapshot with its spec and documents parsed, and the planner's input made from them.
#[derive(Clone, Debug)]
pub struct ParsedSnapshot {
    pub snapshot: Snapshot,
    pub identity: Identity,
    /// The spec, if it is valid.
    pub spec: Option<StreamPipelineSpec>,
    /// The stored revisions that the state names.
    pub revisions: BTreeMap<u32, Revision>,
    pub observed: Observed,
}

impl ParsedSnapshot {
    /// Fails if the stored state cannot be read, since any plan would then be a guess.
    pub fn new(snapshot: Snapshot, context: SnapshotContext) -> Result<Self, DocumentError> {
        let identity = Identity::of(&snapshot.pipeline);
        let name = &identity.name;
        let state = snapshot.document(&names::assignment(name))?.unwrap_or_else(|| recover(&snapshot, name));
        let mut revisions = BTreeMap::<u32, Revision>::new();
        for number in state.scales().into_keys().chain(state.failed_upgrade.iter().map(|failed| failed.revision)) {
            if let Some(revision) = snapshot.document(&names::revision(name, number))? {
                revisions.insert(number, revision);
            }
        }
        let spec = valid_spec(&snapshot, context.permissions);
        let desired = spec.as_ref().map_err(ToString::to_string).map(|spec| DesiredSpec {
            generation: snapshot.pipeline.metadata.generation.unwrap_or_default(),
            template: stable_template(&spec.revised_part(), &state, &revisions),
            settings: Settings::new(spec.suspend, &spec.workers, &spec.upgrade, spec.seek.clone()),
        });
        let pods = pods(&snapshot, name, &context.probes);
        let reports = reports(&snapshot, name, &pods, &revisions);
        let approval = snapshot.pipeline.annotations().get(names::PROMOTE_ANNOTATION);
        let observed = Observed {
            now: context.now,
            connected: context.connected,
            owner: Owner::resource(&identity.uid),
            desired,
            approved: approval.and_then(|number| number.trim().parse().ok()),
            prefixes: topic_prefixes(&snapshot, &identity, &state, spec.as_ref().ok()),
            state,
            pods,
            reports,
            creation_failures: context.creation_failures,
        };
        Ok(Self { snapshot, identity, spec: spec.ok(), revisions, observed })
    }

    /// The same, as if no worker had looked for partitions. A plan made from it assigns only those on record.
    pub fn without_discoveries(&self) -> Self {
        let mut parsed = self.clone();
        for report in parsed.observed.reports.values_mut() {
            report.discovered = None;
        }
        parsed
    }
}

fn valid_spec(snapshot: &Snapshot, permissions: Permissions) -> Result<StreamPipelineSpec, SpecError> {
    let spec = manifest::spec(&snapshot.pipeline.data["spec"]).map_err(with_upgrade_hint)?;
    permissions.check(&spec)?;
    check_ledgers(spec.source.kafka.named_topics().len(), spec.outputs.len())?;
    Ok(spec)
}

fn topic_prefixes(
    snapshot: &Snapshot,
    pipeline: &Identity,
    state: &State,
    spec: Option<&StreamPipelineSpec>,
) -> TopicPrefixes {
    let prefixes_of = |spec: &StreamPipelineSpec| {
        BTreeSet::from_iter(spec.state_prefixes(&spec.pipeline_id(&pipeline.namespace, &pipeline.name)))
    };
    let mut prefixes = TopicPrefixes { of_spec: spec.map(prefixes_of).unwrap_or_default(), ..Default::default() };
    let numbers: BTreeSet<u32> = snapshot.of_revisions(Kind::ConfigMap).map(|(number, _)| number).collect();
    if !numbers.iter().any(|&number| state.is_expired(number)) {
        return prefixes;
    }
    let mut ids = BTreeSet::new();
    for number in numbers {
        match snapshot.document::<Revision>(&names::revision(&pipeline.name, number)) {
            Ok(Some(revision)) => {
                ids.insert(revision.spec.id.clone());
                prefixes.of_revisions.insert(number, prefixes_of(&revision.spec));
            }
            Ok(None) => {}
            // A revision that cannot be read may have any output.
            Err(_) => return TopicPrefixes { of_revisions: BTreeMap::new(), ..prefixes },
        }
    }
    // The API server lets no id change. If one has, the active revision's ledgers cannot say whose the topics are now.
    if ids.len() > 1 {
        prefixes.of_revisions.clear();
    }
    prefixes
}

/// The worker that a pod or a report belongs to, by the ordinal in its name.
fn worker_of(object: &DynamicObject, pipeline: &str, revision: u32, suffix: &str) -> Option<WorkerId> {
    let prefix = names::revision(pipeline, revision) + "-";
    let ordinal = object.metadata.name.as_ref()?.strip_prefix(&prefix)?.strip_suffix(suffix)?.parse().ok()?;
    Some(WorkerId { revision, ordinal })
}

fn pods(snapshot: &Snapshot, pipeline: &str, probes: &BTreeMap<String, Probe>) -> BTreeMap<WorkerId, Pod> {
    let mut pods = BTreeMap::new();
    for (revision, object) in snapshot.of_revisions(Kind::Pod) {
        // A pod that lingers after its forced deletion, on a finalizer, is past anything that the operator can do.
        if object.metadata.deletion_grace_period_seconds == Some(0) {
            continue;
        }
        let Some(worker) = worker_of(object, pipeline, revision, "") else { continue };
        let pod = PodReader::new(object);
        let probe = probes.get(&pod.uid()).cloned().unwrap_or(Probe::Pending);
        pods.insert(worker, pod.read(probe));
    }
    pods
}

fn reports(
    snapshot: &Snapshot,
    pipeline: &str,
    pods: &BTreeMap<WorkerId, Pod>,
    revisions: &BTreeMap<u32, Revision>,
) -> BTreeMap<WorkerId, Report> {
    let mut reports = BTreeMap::new();
    for (revision, object) in snapshot.of_revisions(Kind::ConfigMap) {
        let Some(worker) = worker_of(object, pipeline, revision, "-report") else { continue };
        let Some(text) = object.data["data"][Report::KEY].as_str() else { continue };
        match Report::decode(text) {
            Ok(report) => {
                let outputs = revisions.get(&revision).map_or(1, |revision| revision.spec.outputs.len());
                reports.insert(worker, with_bounded_partitions(report, outputs));
            }
            // A report that is damaged counts as none, so its worker is given nothing.
            Err(DocumentError::Damaged { .. }) => {}
            Err(later) => {
                if let Some(pod) = pods.get(&worker) {
                    reports.insert(worker, later_version_report(pod, &later));
                }
            }
        }
    }
    reports
}

/// The API server stores no field that its CRD lacks, so one that is unknown here is likely from a later CRD.
fn with_upgrade_hint(error: SpecError) -> SpecError {
    if error.kind != SpecErrorKind::UnknownField {
        return error;
    }
    SpecError { cause: format!("{} (for a field of a later version, upgrade the operator)", error.cause), ..error }
}

/// The report that replaces an unreadable one, of a worker whose image is later than the operator's.
fn later_version_report(pod: &Pod, error: &DocumentError) -> Report {
    let boot = if let Probe::Answered(boot) = &pod.probe { boot } else { &pod.uid };
    let problem = Problem::new(ProblemKind::Invalid, format!("{error} as the operator, or check workers.image"));
    Report { boot: boot.clone(), problems: vec![problem], ..Report::default() }
}

/// Each output has a ledger for each shard of each topic, which is named in a Role and may become a ConfigMap.
fn check_ledgers(shards: usize, outputs: usize) -> Result<(), SpecError> {
    if shards.saturating_mul(outputs) <= MAX_LEDGERS {
        return Ok(());
    }
    let cause = format!(
        "there are too many topics or partitions; topics times outputs is at most {MAX_LEDGERS}, where a topic counts \
         once for each {LEDGER_SHARD_PARTITIONS} partitions. Split the pipeline into several"
    );
    Err(SpecError::new("spec.source.kafka", cause))
}

/// Takes a report's partitions out if they are too many. A few forged numbers could otherwise exhaust the operator.
fn with_bounded_partitions(mut report: Report, outputs: usize) -> Report {
    let last_partitions = report.discovered.iter().flat_map(|set| set.0.values()).map(|indexes| indexes.last());
    let shards = last_partitions.map(|last| last.map_or(0, |last| last / LEDGER_SHARD_PARTITIONS).unsigned_abs() + 1);
    if let Err(error) = check_ledgers(shards.map(|count| count as usize).sum(), outputs) {
        report.discovered = None;
        report.problems.insert(0, Problem::new(ProblemKind::Invalid, error.to_string()));
    }
    report
}

fn template(spec: &StreamPipelineSpec) -> RevisionTemplate {
    let digest = names::digest([serde_json::json!(spec).to_string().as_str()]);
    RevisionTemplate { digest, outputs: spec.outputs.iter().map(|output| output.name.clone()).collect() }
}

/// A spec that equals a stored revision's keeps that revision's digest. A later operator may spell the same spec
/// another way, with a new default, and that must not start an upgrade.
fn stable_template(spec: &StreamPipelineSpec, state: &State, revisions: &BTreeMap<u32, Revision>) -> RevisionTemplate {
    let refused = state.failed_upgrade.iter().map(|failed| (failed.revision, &state.template));
    (state.revisions().map(|revision_state| (revision_state.number(), &revision_state.template)).chain(refused))
        .find(|(number, _)| revisions.get(number).is_some_and(|revision| revision.spec == *spec))
        .map_or_else(|| template(spec), |(_, template)| template.clone())
}

/// The state of a new pipeline, or of one whose assignment somebody has deleted. The latest revision that is on
/// record as having written goes on, so that the spec must still pass its trial.
fn recover(snapshot: &Snapshot, name: &str) -> State {
    let has_written = |number| snapshot.text(&names::revision(name, number), SwitchOffsets::KEY).is_some();
    let sets = snapshot.of_revisions(Kind::StatefulSet).filter(|(number, _)| has_written(*number));
    let active = sets.max_by_key(|(number, _)| *number).and_then(|(number, set)| {
        let revision: Revision = snapshot.document(&names::revision(name, number)).ok()??;
        let size = u32::try_from(set.data["spec"]["replicas"].as_u64()?).ok()?.max(1);
        Some(RevisionState {
            running: true,
            phase: RevisionPhase::Assigned,
            ..RevisionState::new(number, template(&revision.spec), size)
        })
    });
    let numbers = Kind::OWNED.into_iter().flat_map(|kind| snapshot.of_revisions(kind)).map(|(number, _)| number);
    State { last_revision: numbers.max().unwrap_or(0), active, ..State::default() }
}
