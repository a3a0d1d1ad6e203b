//! One pass over one pipeline: observe, plan, apply.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::DynamicObject;
use lockstep_crds::contract::DocumentError;
use lockstep_crds::names::{self, REVISION_LABEL};
use lockstep_crds::status::{Phase, StreamPipelineStatus};
use serde::Deserialize;

use crate::apply::Applier;
use crate::build::{self, Positions, Write, Writes};
use crate::cluster::CallError;
use crate::controller::Controller;
use crate::object::{Kind, Snapshot};
use crate::observe::{self, Identity, ParsedSnapshot, SnapshotContext};
use crate::plan::{self, Condition, Event, Plan, PodFailure, Probe, Reason, RevisionPhase, StatusSummary, Timers};

/// The least time between two looks at why pods are missing.
const REJECTIONS_INTERVAL: Duration = Duration::from_secs(5);
/// How long a ledger is believed to exist while the pipeline is not ready, as it would not be without one.
const LEDGER_TRUST: Duration = Duration::from_secs(30);
/// How long writes that were refused are not sent again.
const REFUSAL_PAUSE: Duration = Duration::from_secs(20);

/// How soon the next pass is needed if nothing changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Requeue {
    Busy,
    Idle,
    /// It has offsets to copy at this turn, and nothing else to wait for.
    Until(Instant),
}

/// What the operator keeps in memory for one pipeline. None of it is needed after a restart.
pub(crate) struct Reconciler<'a> {
    controller: &'a Controller,
    identity: Identity,
    started: Instant,
    timers: Timers,
    /// The ledgers that have been seen to exist.
    ledgers: BTreeSet<String>,
    ledgers_checked: Instant,
    /// Why StatefulSets lack pods.
    creation_failures: BTreeMap<u32, PodFailure>,
    rejections_checked: Instant,
    /// The last revision for which the API server found an object invalid.
    invalid: Option<(u32, PodFailure)>,
    refusal: Option<Refused>,
    /// From when it may next write offsets that are no news.
    turn: Instant,
}

/// The last writes that the API server refused, and the plan that tells of it.
struct Refused {
    at: Instant,
    writes: Writes,
    plan: Plan,
}

impl Refused {
    fn stands_for(&self, writes: &Writes) -> bool {
        self.writes == *writes && self.at.elapsed() < REFUSAL_PAUSE
    }
}

struct Decision {
    parsed: ParsedSnapshot,
    plan: Plan,
    writes: Writes,
}

impl<'a> Reconciler<'a> {
    pub fn new(controller: &'a Controller, identity: Identity) -> Self {
        let now = Instant::now();
        Self {
            controller,
            identity,
            started: now,
            timers: Timers::default(),
            ledgers: BTreeSet::new(),
            ledgers_checked: now,
            creation_failures: BTreeMap::new(),
            rejections_checked: now,
            invalid: None,
            refusal: None,
            turn: now,
        }
    }

    /// Plans from the cache. If that calls for any write but a copy, it reads again from the API server and plans
    /// from that, so that a watch that has fallen behind neither promotes nor deletes anything.
    pub async fn pass(&mut self, cached: Snapshot, probes: BTreeMap<String, Probe>) -> Result<Requeue, CallError> {
        let Controller { cluster, writers, creation_failures, .. } = self.controller;
        if cached.pipeline.metadata.deletion_timestamp.is_some() {
            return Ok(Requeue::Idle);
        }
        if self.rejections_checked.elapsed() >= REJECTIONS_INTERVAL && cluster.is_connected() {
            self.rejections_checked = Instant::now();
            let events = observe::failed_creations(cluster, &self.identity.namespace);
            self.creation_failures = creation_failures.of(&cached, self.rejections_checked, events).await;
        }
        let resource = cached.pipeline.clone();
        let decision = match self.decide(cached, &probes) {
            Ok(decision) => decision,
            Err(error) => return self.show_unreadable(&resource, &error).await,
        };
        if decision.plan.summary.condition != Condition::Ready && self.ledgers_checked.elapsed() >= LEDGER_TRUST {
            (self.ledgers, self.ledgers_checked) = (BTreeSet::new(), Instant::now());
        }
        if decision.writes.is_empty() && decision.writes.ledgers.is_subset(&self.ledgers) {
            return self.show(&decision.parsed, &decision.plan).await;
        }
        if let Some(refusal) = self.refusal.as_ref().filter(|refusal| refusal.stands_for(&decision.writes)) {
            let plan = refusal.plan.clone();
            return self.show(&decision.parsed, &plan).await.map(|_| Requeue::Busy);
        }
        // There may be thousands, so each takes a turn of its own. A failure shows when the plan is carried out.
        for name in &decision.writes.ledgers - &self.ledgers {
            let _turn = writers.acquire().await;
            if self.ensure_ledger(&name).await.is_err() {
                break;
            }
        }
        let _turn = writers.acquire().await;
        let live = observe::fetch(cluster, &self.identity).await?;
        let Some(live) = live.filter(|live| live.pipeline.metadata.deletion_timestamp.is_none()) else {
            return Ok(Requeue::Idle);
        };
        let decision = self.decide(live, &probes).map_err(|_| CallError::Stale)?;
        self.carry_out(decision).await
    }

    async fn carry_out(&mut self, Decision { parsed, mut plan, writes }: Decision) -> Result<Requeue, CallError> {
        let outcome = match self.provide(&writes).await {
            Ok(()) => self.enact(&parsed, &mut plan, &writes).await,
            // That keeps new partitions from being assigned, but must not stop a failover or a suspension.
            Err(refusal @ CallError::Refused { .. }) => {
                let known = parsed.without_discoveries();
                plan = plan::plan(&known.observed, &mut self.timers);
                let writes = Writes::new(&known, &plan, &self.controller.image);
                _ = self.enact(&parsed, &mut plan, &writes).await;
                Err(refusal)
            }
            Err(error) => return Err(error),
        };
        self.refusal = None;
        match &outcome {
            Ok(()) => {}
            Err(CallError::Refused { message, .. }) => {
                let has_run = plan.state.active.as_ref().is_some_and(|active| active.phase > RevisionPhase::Unassigned);
                let phase = if has_run { Phase::Degraded } else { Phase::Failed };
                plan.summary = StatusSummary::new(phase, Condition::Stalled, Reason::ApplyFailed, message);
                self.refusal = Some(Refused { at: Instant::now(), writes, plan: plan.clone() });
            }
            Err(error) => return Err(error.clone()),
        }
        self.show(&parsed, &plan).await?;
        outcome.map(|()| Requeue::Busy)
    }

    fn applier(&self) -> Applier<'_> {
        Applier { cluster: &self.controller.cluster, metrics: &self.controller.metrics, pipeline: &self.identity }
    }

    fn decide(&mut self, snapshot: Snapshot, probes: &BTreeMap<String, Probe>) -> Result<Decision, DocumentError> {
        let context = SnapshotContext {
            now: self.started.elapsed(),
            connected: self.controller.cluster.is_connected(),
            permissions: self.controller.permissions,
            probes: probes.clone(),
            creation_failures: self.creation_failures.clone().into_iter().chain(self.invalid.clone()).collect(),
        };
        let parsed = ParsedSnapshot::new(snapshot, context)?;
        let plan = plan::plan(&parsed.observed, &mut self.timers);
        let writes = Writes::new(&parsed, &plan, &self.controller.image);
        Ok(Decision { parsed, plan, writes })
    }

    async fn ensure_ledger(&mut self, name: &str) -> Result<(), CallError> {
        if !self.ledgers.contains(name) {
            self.applier().ensure_ledger(name).await?;
            self.ledgers.insert(name.to_owned());
        }
        Ok(())
    }

    /// Makes what the plan's partitions need before they are assigned.
    async fn provide(&mut self, writes: &Writes) -> Result<(), CallError> {
        for name in &writes.ledgers {
            self.ensure_ledger(name).await?;
        }
        for write in &writes.rights {
            self.applier().write(write).await?;
        }
        Ok(())
    }

    /// Records a plan and follows it up. One that cannot be recorded is taken back.
    async fn enact(&mut self, parsed: &ParsedSnapshot, plan: &mut Plan, writes: &Writes) -> Result<(), CallError> {
        if let Some(record) = &writes.record
            && let Err(error) = self.applier().write(record).await
        {
            (plan.state, plan.candidate_progress) = (parsed.observed.state.clone(), None);
            return Err(error);
        }
        self.follow_up(plan, writes).await
    }

    /// Makes the writes that follow from the plan. One that is refused does not keep the others from being tried.
    async fn follow_up(&mut self, plan: &Plan, writes: &Writes) -> Result<(), CallError> {
        let mut outcome = Ok(());
        self.invalid = None;
        for write in &writes.consequences {
            match (self.applier().write(write).await, write) {
                (Ok(()), Write::Delete { kind: Kind::Pod, name, .. }) => {
                    let message =
                        format!("the pod {name} does not respond, and is deleted without waiting for its node");
                    self.applier().emit(&Event::new(Reason::PodDeleted, message), &now()).await;
                }
                (Ok(()), _) => {}
                (Err(error @ CallError::Unavailable(_)), _) => {
                    outcome = Err(error);
                    break;
                }
                (Err(error), _) => {
                    self.invalid = self.invalid.take().or_else(|| invalid_revision(write, &error));
                    outcome = outcome.and(Err(error));
                }
            }
        }
        for event in &plan.events {
            self.applier().emit(event, &now()).await;
        }
        outcome
    }

    /// Writes the copies and the status: at once if there is news, and otherwise at the pipeline's turn.
    async fn show(&mut self, parsed: &ParsedSnapshot, plan: &Plan) -> Result<Requeue, CallError> {
        let before = stored_status(&parsed.snapshot.pipeline);
        let positions = Positions::gather(parsed, &plan.state);
        let mut status = build::status(parsed, plan, &positions, &before, &now());
        let Controller { metrics, copiers, status_rate_limiter, .. } = self.controller;
        let requeue = |otherwise| if self.timers.are_running() { Requeue::Busy } else { otherwise };
        let (is_due, until_due, idle) =
            (self.turn <= Instant::now(), requeue(Requeue::Until(self.turn)), requeue(Requeue::Idle));
        if !is_due && !build::is_significant_change(&before, &status) {
            metrics.observe(&self.identity, &status);
            return Ok(until_due);
        }
        let copies = build::copies(parsed, &plan.state, &positions);
        if copies.is_empty() && status == before {
            metrics.observe(&self.identity, &status);
            return Ok(idle);
        }
        let _permit = copiers.acquire().await;
        if is_due {
            self.turn = status_rate_limiter.book(Instant::now());
        }
        for write in &copies {
            match self.applier().write(write).await {
                Ok(()) => {}
                Err(CallError::Refused { message, .. }) => {
                    let summary = StatusSummary::new(Phase::Degraded, Condition::Stalled, Reason::ApplyFailed, message);
                    status = with_summary(status, &summary, &parsed.snapshot.pipeline);
                }
                Err(error) => return Err(error),
            }
        }
        self.set_status(&parsed.snapshot.pipeline, &status).await?;
        Ok(idle)
    }

    async fn show_unreadable(&mut self, resource: &DynamicObject, error: &DocumentError) -> Result<Requeue, CallError> {
        let assignment = names::assignment(&self.identity.name);
        let mut message =
            format!("the workers are left as they are, because a stored document cannot be read: {error}");
        if matches!(error, DocumentError::Damaged { .. }) {
            message +=
                &format!("; delete the ConfigMap that has it ({assignment}, or a revision's), and it is made again");
        }
        let summary = StatusSummary::new(Phase::Degraded, Condition::Stalled, Reason::StateUnreadable, message);
        self.set_status(resource, &with_summary(stored_status(resource), &summary, resource)).await?;
        Ok(Requeue::Idle)
    }

    async fn set_status(&self, resource: &DynamicObject, status: &StreamPipelineStatus) -> Result<(), CallError> {
        self.controller.metrics.observe(&self.identity, status);
        let before = stored_status(resource);
        if *status == before {
            return Ok(());
        }
        self.applier().set_status(resource, status).await?;
        if let Some(ready) = status.conditions.first()
            && before.conditions.first().is_none_or(|old| old.reason != ready.reason)
            && let Some(reason) = Reason::FAULTS.into_iter().find(|fault| fault.to_string() == ready.reason)
        {
            self.applier().emit(&Event::new(reason, &ready.message), &now()).await;
        }
        Ok(())
    }
}

impl Drop for Reconciler<'_> {
    fn drop(&mut self) {
        self.controller.metrics.forget(&self.identity);
    }
}

fn now() -> Time {
    Time(Timestamp::now())
}

fn stored_status(resource: &DynamicObject) -> StreamPipelineStatus {
    StreamPipelineStatus::deserialize(&resource.data["status"]).unwrap_or_default()
}

fn with_summary(
    status: StreamPipelineStatus,
    summary: &StatusSummary,
    resource: &DynamicObject,
) -> StreamPipelineStatus {
    let observed_generation = resource.metadata.generation.unwrap_or_default();
    let conditions = build::conditions(summary, observed_generation, &stored_status(resource).conditions, &now());
    StreamPipelineStatus { observed_generation, phase: summary.phase, conditions, ..status }
}

/// The revision that can never run, if that is what a failed write shows.
fn invalid_revision(write: &Write, error: &CallError) -> Option<(u32, PodFailure)> {
    let (Write::Create(_, object), CallError::Refused { message, invalid: true }) = (write, error) else { return None };
    Some((object.labels().get(REVISION_LABEL)?.parse().ok()?, PodFailure { message: message.clone(), fatal: true }))
}
