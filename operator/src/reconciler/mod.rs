//! One pass over one pipeline: observe, plan, apply.

mod status;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use kube::ResourceExt;
use lockstep_crds::contract::DocumentError;
use lockstep_crds::names::REVISION_LABEL;
use lockstep_crds::status::Phase;

use crate::apply::Applier;
use crate::build::{Write, Writes};
use crate::cluster::CallError;
use crate::controller::Controller;
use crate::decision_log;
use crate::object::{Kind, Snapshot};
use crate::observe::{self, Identity, ParsedSnapshot, SnapshotContext};
use crate::plan::{
    self, BrokenInvariant, Condition, Event, Plan, PodFailure, Probe, Reason, RevisionPhase, StatusSummary, Timers,
};

/// The least time between two looks at why pods are missing.
const CREATION_FAILURES_INTERVAL: Duration = Duration::from_secs(5);
/// How long a ledger is believed to exist while the pipeline is not ready, as it would not be without one.
const KNOWN_LEDGERS_TTL: Duration = Duration::from_secs(30);
/// How long writes that were refused are not sent again.
const REFUSED_WRITES_PAUSE: Duration = Duration::from_secs(20);

/// How soon the next pass is needed if nothing changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Requeue {
    /// A timer is running, or writes have just been made.
    Soon,
    Idle,
    /// The pipeline has offsets to copy at this time, and nothing else to wait for.
    At(Instant),
}

/// What the operator keeps in memory for one pipeline. None of it is needed after a restart.
pub(crate) struct Reconciler<'a> {
    controller: &'a Controller,
    identity: Identity,
    started: Instant,
    timers: Timers,
    /// The ledger ConfigMaps that have been seen to exist.
    known_ledgers: BTreeSet<String>,
    known_ledgers_since: Instant,
    /// Why StatefulSets lack pods, by revision.
    creation_failures: BTreeMap<u32, PodFailure>,
    creation_failures_checked: Instant,
    /// The last revision for which the API server found an object invalid.
    invalid_revision: Option<(u32, PodFailure)>,
    refused: Option<RefusedWrites>,
    /// The invariant that the last plan broke, so that it is logged once and not in every pass.
    broken_invariant: Option<BrokenInvariant>,
    /// From when a status that differs only in its offsets may be written.
    next_status_write: Instant,
}

/// The last writes that the API server refused, and the plan whose status says so.
struct RefusedWrites {
    at: Instant,
    writes: Writes,
    plan: Plan,
}

/// A plan, with the snapshot that it was made from and the writes that carry it out.
struct PlannedPass {
    parsed: ParsedSnapshot,
    plan: Plan,
    writes: Writes,
}

/// Why a pass has no plan. Only the status is written then.
enum PlanningError {
    Unreadable(DocumentError),
    Broken(BrokenInvariant),
}

impl<'a> Reconciler<'a> {
    pub fn new(controller: &'a Controller, identity: Identity) -> Self {
        let now = Instant::now();
        Self {
            controller,
            identity,
            started: now,
            timers: Timers::default(),
            known_ledgers: BTreeSet::new(),
            known_ledgers_since: now,
            creation_failures: BTreeMap::new(),
            creation_failures_checked: now,
            invalid_revision: None,
            refused: None,
            broken_invariant: None,
            next_status_write: now,
        }
    }

    /// Plans from the cache. If that calls for any write but the status and the offsets, it reads again from the API
    /// server and plans from that, so that a watch that has fallen behind neither promotes nor deletes anything.
    pub async fn pass(&mut self, cached: Snapshot, probes: BTreeMap<String, Probe>) -> Result<Requeue, CallError> {
        if cached.is_being_deleted() {
            return Ok(Requeue::Idle);
        }
        self.refresh_creation_failures(&cached).await;
        let resource = cached.pipeline.clone();
        let PlannedPass { parsed, plan, writes } = match self.plan(cached, &probes) {
            Ok(planned) => planned,
            Err(PlanningError::Unreadable(error)) => return self.report_unreadable(&resource, &error).await,
            Err(PlanningError::Broken(invariant)) => return self.report_broken(&resource, invariant).await,
        };
        if plan.summary.condition != Condition::Ready && self.known_ledgers_since.elapsed() >= KNOWN_LEDGERS_TTL {
            self.known_ledgers.clear();
            self.known_ledgers_since = Instant::now();
        }
        if writes.is_empty() && writes.ledgers.is_subset(&self.known_ledgers) {
            return self.update_status(&parsed, &plan).await;
        }
        if let Some(refused) = &self.refused
            && refused.writes == writes
            && refused.at.elapsed() < REFUSED_WRITES_PAUSE
        {
            let plan = refused.plan.clone();
            self.update_status(&parsed, &plan).await?;
            return Ok(Requeue::Soon);
        }
        // There may be thousands, so each takes a permit of its own. A failure shows when the plan is applied.
        for name in &writes.ledgers - &self.known_ledgers {
            let _permit = self.controller.write_permits.acquire().await;
            if self.ensure_ledger(&name).await.is_err() {
                break;
            }
        }
        self.plan_live_and_apply(&probes).await
    }

    async fn refresh_creation_failures(&mut self, cached: &Snapshot) {
        let Controller { cluster, creation_failures, .. } = self.controller;
        if self.creation_failures_checked.elapsed() >= CREATION_FAILURES_INTERVAL && cluster.is_connected() {
            self.creation_failures_checked = Instant::now();
            let events = observe::failed_creations(cluster, &self.identity.namespace);
            self.creation_failures = creation_failures.of(cached, self.creation_failures_checked, events).await;
        }
    }

    async fn plan_live_and_apply(&mut self, probes: &BTreeMap<String, Probe>) -> Result<Requeue, CallError> {
        let Controller { cluster, write_permits, .. } = self.controller;
        let _permit = write_permits.acquire().await;
        let live = observe::fetch(cluster, &self.identity).await?;
        let Some(live) = live.filter(|live| !live.is_being_deleted()) else { return Ok(Requeue::Idle) };
        let resource = live.pipeline.clone();
        match self.plan(live, probes) {
            Ok(planned) => self.apply(planned).await,
            // The cache will soon have the same document, and that pass reports it.
            Err(PlanningError::Unreadable(_)) => Err(CallError::Stale),
            Err(PlanningError::Broken(invariant)) => self.report_broken(&resource, invariant).await,
        }
    }

    fn plan(&mut self, snapshot: Snapshot, probes: &BTreeMap<String, Probe>) -> Result<PlannedPass, PlanningError> {
        let mut creation_failures = self.creation_failures.clone();
        if let Some((revision, failure)) = &self.invalid_revision {
            creation_failures.insert(*revision, failure.clone());
        }
        let context = SnapshotContext {
            now: self.started.elapsed(),
            connected: self.controller.cluster.is_connected(),
            permissions: self.controller.permissions,
            probes: probes.clone(),
            creation_failures,
        };
        let parsed = ParsedSnapshot::new(snapshot, context).map_err(PlanningError::Unreadable)?;
        let plan = plan::plan(&parsed.observed, &mut self.timers).map_err(PlanningError::Broken)?;
        let writes = Writes::new(&parsed, &plan, &self.controller.image);
        Ok(PlannedPass { parsed, plan, writes })
    }

    async fn apply(&mut self, PlannedPass { parsed, mut plan, writes }: PlannedPass) -> Result<Requeue, CallError> {
        let outcome = match self.create_prerequisites(&writes).await {
            Ok(()) => self.record_and_follow_up(&parsed, &mut plan, &writes).await,
            // That keeps new partitions from being assigned, but must not stop a failover or a suspension.
            Err(refusal @ CallError::Refused { .. }) => {
                let known = parsed.without_discoveries();
                plan = match plan::plan(&known.observed, &mut self.timers) {
                    Ok(plan) => plan,
                    Err(invariant) => return self.report_broken(&parsed.snapshot.pipeline, invariant).await,
                };
                let writes = Writes::new(&known, &plan, &self.controller.image);
                _ = self.record_and_follow_up(&parsed, &mut plan, &writes).await;
                Err(refusal)
            }
            Err(error) => return Err(error),
        };
        self.refused = None;
        match &outcome {
            Ok(()) => {}
            Err(CallError::Refused { message, .. }) => {
                let has_run = plan.state.active.as_ref().is_some_and(|active| active.phase > RevisionPhase::Unassigned);
                let phase = if has_run { Phase::Degraded } else { Phase::Failed };
                plan.summary = StatusSummary::stalled(phase, Reason::ApplyFailed, message);
                self.refused = Some(RefusedWrites { at: Instant::now(), writes, plan: plan.clone() });
            }
            Err(error) => return Err(error.clone()),
        }
        self.update_status(&parsed, &plan).await?;
        outcome?;
        Ok(Requeue::Soon)
    }

    fn applier(&self) -> Applier<'_> {
        Applier { cluster: &self.controller.cluster, metrics: &self.controller.metrics, pipeline: &self.identity }
    }

    async fn ensure_ledger(&mut self, name: &str) -> Result<(), CallError> {
        if !self.known_ledgers.contains(name) {
            self.applier().ensure_ledger(name).await?;
            self.known_ledgers.insert(name.to_owned());
        }
        Ok(())
    }

    /// Creates the ledgers and Roles that the plan's partitions need before they are assigned.
    async fn create_prerequisites(&mut self, writes: &Writes) -> Result<(), CallError> {
        for name in &writes.ledgers {
            self.ensure_ledger(name).await?;
        }
        for write in &writes.roles {
            self.applier().write(write).await?;
        }
        Ok(())
    }

    /// Records a plan's state and makes the writes that follow. If the state cannot be recorded, the plan gets the old
    /// one back, so that the status shows nothing that has not happened.
    async fn record_and_follow_up(
        &mut self,
        parsed: &ParsedSnapshot,
        plan: &mut Plan,
        writes: &Writes,
    ) -> Result<(), CallError> {
        if let Some(record) = &writes.record {
            if let Err(error) = self.applier().write(record).await {
                plan.state = parsed.observed.state.clone();
                plan.candidate_progress = None;
                return Err(error);
            }
            decision_log::recorded(&self.identity, &parsed.observed.state, plan);
        }
        self.follow_up(plan, writes).await
    }

    /// Makes the writes that follow from the plan. One that is refused does not keep the others from being tried.
    async fn follow_up(&mut self, plan: &Plan, writes: &Writes) -> Result<(), CallError> {
        let mut outcome = Ok(());
        self.invalid_revision = None;
        for write in &writes.follow_ups {
            match self.applier().write(write).await {
                Ok(()) => self.emit_if_eviction(plan, write).await,
                Err(error @ CallError::Unavailable(_)) => {
                    outcome = Err(error);
                    break;
                }
                Err(error) => {
                    if self.invalid_revision.is_none() {
                        self.invalid_revision = invalid_revision(write, &error);
                    }
                    if outcome.is_ok() {
                        outcome = Err(error);
                    }
                }
            }
        }
        for event in &plan.events {
            self.applier().emit(event, Some(&plan.state)).await;
        }
        outcome
    }

    async fn emit_if_eviction(&self, plan: &Plan, write: &Write) {
        let Write::Delete { kind: Kind::Pod, name, .. } = write else { return };
        let worker = plan.evictions.iter().find(|&&worker| self.identity.pod(worker) == *name);
        let event = Event {
            reason: Reason::PodDeleted,
            revision: worker.map(|worker| worker.revision),
            message: format!("the pod {name} does not respond, and is deleted without waiting for its node"),
        };
        self.applier().emit(&event, Some(&plan.state)).await;
    }
}

impl Drop for Reconciler<'_> {
    fn drop(&mut self) {
        self.controller.metrics.forget(&self.identity);
    }
}

/// The revision that can never run, if that is what a failed write shows.
fn invalid_revision(write: &Write, error: &CallError) -> Option<(u32, PodFailure)> {
    let Write::Create(_, object) = write else { return None };
    let CallError::Refused { message, invalid: true } = error else { return None };
    let revision = object.labels().get(REVISION_LABEL)?.parse().ok()?;
    Some((revision, PodFailure { message: message.clone(), fatal: true }))
}
