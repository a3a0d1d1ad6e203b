//! The end of a pass: writes the resource's status, and the copies of the offsets.

use std::time::Instant;

use kube::api::DynamicObject;
use lockstep_crds::contract::DocumentError;
use lockstep_crds::names;
use lockstep_crds::status::{Phase, StreamPipelineStatus};
use serde::Deserialize;

use super::{Reconciler, Requeue};
use crate::apply::now;
use crate::build::{self, Positions};
use crate::cluster::CallError;
use crate::controller::Controller;
use crate::decision_log;
use crate::observe::ParsedSnapshot;
use crate::plan::{BrokenInvariant, Event, Plan, Reason, State, StatusSummary};

impl Reconciler<'_> {
    /// Writes the offsets and the status: at once after a significant change, and otherwise when the rate limiter allows.
    pub(super) async fn update_status(&mut self, parsed: &ParsedSnapshot, plan: &Plan) -> Result<Requeue, CallError> {
        let Controller { metrics, status_permits, status_rate_limiter, .. } = self.controller;
        self.broken_invariant = None;
        let resource = &parsed.snapshot.pipeline;
        let before = stored_status(resource);
        let positions = Positions::gather(parsed, &plan.state);
        let mut status = build::status(parsed, plan, &positions, &before, &now());
        let is_due = self.next_status_write <= Instant::now();
        if !is_due && !build::is_significant_change(&before, &status) {
            metrics.observe(&self.identity, &status);
            return Ok(self.soon_or(Requeue::At(self.next_status_write)));
        }
        let copies = build::offset_copies(parsed, &plan.state, &positions);
        if copies.is_empty() && status == before {
            metrics.observe(&self.identity, &status);
            return Ok(self.soon_or(Requeue::Idle));
        }
        let _permit = status_permits.acquire().await;
        if is_due {
            self.next_status_write = status_rate_limiter.reserve(Instant::now());
        }
        for write in &copies {
            match self.applier().write(write).await {
                Ok(()) => {}
                Err(CallError::Refused { message, .. }) => {
                    let summary = StatusSummary::stalled(Phase::Degraded, Reason::ApplyFailed, message);
                    status = with_summary(status, &summary, resource);
                }
                Err(error) => return Err(error),
            }
        }
        self.set_status(resource, &status, Some(&plan.state)).await?;
        Ok(self.soon_or(Requeue::Idle))
    }

    /// Shows that a stored document cannot be read, so that there is no plan.
    pub(super) async fn report_unreadable(
        &self,
        resource: &DynamicObject,
        error: &DocumentError,
    ) -> Result<Requeue, CallError> {
        let assignment = names::assignment(&self.identity.name);
        let mut message =
            format!("the workers are left as they are, because a stored document cannot be read: {error}");
        if matches!(error, DocumentError::Damaged { .. }) {
            message +=
                &format!("; delete the ConfigMap that has it ({assignment}, or a revision's), and it is made again");
        }
        self.set_stalled(resource, Reason::StateUnreadable, &message).await?;
        Ok(Requeue::Idle)
    }

    /// Shows that the planner has withheld its plan. Each later pass plans afresh, so the stall ends with its cause.
    pub(super) async fn report_broken(
        &mut self,
        resource: &DynamicObject,
        invariant: BrokenInvariant,
    ) -> Result<Requeue, CallError> {
        let message = format!(
            "the workers are left as they are, because the operator's plan is unsafe: {invariant}. This is a bug in \
             Lockstep; report it, and undo the last edit if there was one"
        );
        if self.broken_invariant.as_ref() != Some(&invariant) {
            decision_log::withheld(&self.identity, &invariant);
            self.broken_invariant = Some(invariant);
        }
        self.set_stalled(resource, Reason::InvariantBroken, &message).await?;
        Ok(self.soon_or(Requeue::Idle))
    }

    fn soon_or(&self, otherwise: Requeue) -> Requeue {
        if self.timers.are_running() { Requeue::Soon } else { otherwise }
    }

    /// Changes the phase and the conditions, and keeps the rest of the stored status.
    async fn set_stalled(&self, resource: &DynamicObject, reason: Reason, message: &str) -> Result<(), CallError> {
        let summary = StatusSummary::stalled(Phase::Degraded, reason, message);
        self.set_status(resource, &with_summary(stored_status(resource), &summary, resource), None).await
    }

    /// Writes a status that has changed, with an event if its reason is a new fault.
    async fn set_status(
        &self,
        resource: &DynamicObject,
        status: &StreamPipelineStatus,
        state: Option<&State>,
    ) -> Result<(), CallError> {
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
            self.applier().emit(&Event::new(reason, &ready.message), state).await;
        }
        Ok(())
    }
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
