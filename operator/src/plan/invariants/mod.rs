//! What must hold of every plan, against the state before it. [`super::plan`] returns no plan that breaks one of these
//! invariants, in any build, so a bug in the planner stops one pipeline's planning before anything is written.
//!
//! A false alarm would freeze a healthy pipeline. So each check judges only what the plan changes, never what it
//! inherits from the stored state, and uses no observation that the planner was not bound to use.

#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use lockstep_crds::spec::{Promotion, Strategy};
use lockstep_protocol::{Epoch, HighestClaim, Partition};

use super::state::MAX_RETIRING;
use super::{Observed, Plan, Reason, RevisionPhase, RevisionState, State, WorkerId};

/// The invariant that a plan would have broken. It is always a bug in the planner.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BrokenInvariant {
    /// The epoch never falls.
    #[error("the epoch would fall from {before} to {after}")]
    EpochFell { before: Epoch, after: Epoch },
    /// A changed assignment has a higher epoch, or the ledgers could not fence the workers that follow the old one.
    #[error("the assignment would change, and keep the epoch {epoch}")]
    AssignmentChangedInEpoch { epoch: Epoch },
    /// Evicting a worker that keeps its partitions raises the epoch, so that its next pod fences this one.
    #[error("the pod of {worker} would be deleted with no new epoch to fence it")]
    EvictionWithoutFence { worker: WorkerId },
    /// The count of revisions never falls.
    #[error("the last revision number would fall from {before} to {after}")]
    LastRevisionFell { before: u32, after: u32 },
    /// A number names one spec for ever, and a revision only moves on: candidate, active, retiring, over.
    #[error("the revision number {revision} would be used again")]
    RevisionReused { revision: u32 },
    /// Only the candidate replaces an active revision, unless that one has written nothing or is superseded.
    #[error("the active revision {revision} would be replaced without a trial")]
    ActiveReplacedWithoutTrial { revision: u32 },
    /// Under `promotion: Manual`, only the revision that the user has approved is promoted.
    #[error("revision {revision} would be promoted without approval")]
    PromotedWithoutApproval { revision: u32 },
    /// The active revision's workers run, also into a handover. The exceptions are a suspension, a takeover by another
    /// owner, a `Recreate` upgrade and a completed run.
    #[error("the workers of the active revision {revision} would be removed")]
    ActiveWorkersRemoved { revision: u32 },
    /// No partition is given to two workers of a revision.
    #[error("{partition} would be given to two workers of revision {revision}")]
    PartitionAssignedTwice { revision: u32, partition: Partition },
    /// A worker that has partitions is within its StatefulSet's size.
    #[error("{worker} would have partitions and no pod")]
    AssignedWorkerWithoutPod { worker: WorkerId },
    /// A revision that may have claimed is never recorded as unassigned, which would let an edit replace it untried.
    #[error("revision {revision} may have claimed, and would be recorded as having written nothing")]
    ClaimForgotten { revision: u32 },
    /// An output becomes claimable only once its ledger has been read, and at an epoch above the ledger's highest. If that
    /// epoch is another owner's, the new one is in a later term.
    #[error("revision {revision} would claim output {output} at epoch {epoch}, not known to be above its ledger's")]
    ClaimAllowedTooLow { revision: u32, output: String, epoch: Epoch },
}

/// Checks a plan against the observation that it was made from.
pub(super) fn check(observed: &Observed, plan: &Plan) -> Result<(), BrokenInvariant> {
    let before = &observed.state;
    let after = &plan.state;
    check_evictions(before, plan)?;
    if after == before {
        return Ok(());
    }
    check_epoch(before, after)?;
    if after.last_revision < before.last_revision {
        return Err(BrokenInvariant::LastRevisionFell { before: before.last_revision, after: after.last_revision });
    }
    // A forged label can use the numbers up when a deleted state is recovered. They then no longer tell revisions
    // apart, which all the other checks rely on.
    if before.last_revision == u32::MAX {
        return Ok(());
    }
    check_revision_numbers(before, after)?;
    check_active_revision(observed, after)?;
    check_active_workers(before, plan)?;
    for revision in after.revisions() {
        let previous = before.revision(revision.number());
        check_partitions(previous, revision)?;
        check_phase(previous, revision)?;
        check_claimable_outputs(observed, previous, revision, after.epoch)?;
    }
    Ok(())
}

/// Whether `epoch` is higher than `other`. A forged report can drive the epoch to its limit, where it stays.
fn is_above(epoch: Epoch, other: Epoch) -> bool {
    epoch >= other.next()
}

fn check_epoch(before: &State, after: &State) -> Result<(), BrokenInvariant> {
    if after.epoch < before.epoch {
        return Err(BrokenInvariant::EpochFell { before: before.epoch, after: after.epoch });
    }
    if is_above(after.epoch, before.epoch) {
        return Ok(());
    }
    if after.assignment() != before.assignment() {
        return Err(BrokenInvariant::AssignmentChangedInEpoch { epoch: after.epoch });
    }
    Ok(())
}

fn check_evictions(before: &State, plan: &Plan) -> Result<(), BrokenInvariant> {
    for &worker in &plan.evictions {
        if plan.state.has_partitions(worker) && !is_above(plan.state.epoch, before.epoch) {
            return Err(BrokenInvariant::EvictionWithoutFence { worker });
        }
    }
    Ok(())
}

fn check_revision_numbers(before: &State, after: &State) -> Result<(), BrokenInvariant> {
    let is_new = |number: u32| before.last_revision < number && number <= after.last_revision;
    let continues = |previous: Option<&RevisionState>, revision: &RevisionState| {
        previous
            .is_some_and(|previous| (previous.number(), &previous.template) == (revision.number(), &revision.template))
    };
    if let Some(active) = &after.active
        && !is_new(active.number())
        && !continues(before.revision(active.number()), active)
    {
        return Err(BrokenInvariant::RevisionReused { revision: active.number() });
    }
    if let Some(candidate) = &after.candidate
        && !continues(before.candidate.as_ref(), candidate)
        && (!is_new(candidate.number()) || after.active_number() == Some(candidate.number()))
    {
        return Err(BrokenInvariant::RevisionReused { revision: candidate.number() });
    }
    for &revision in after.retiring.keys() {
        if !before.retiring.contains_key(&revision) && before.active_number() != Some(revision) {
            return Err(BrokenInvariant::RevisionReused { revision });
        }
    }
    Ok(())
}

/// The number of the candidate that the plan makes active, if it does.
fn promoted(before: &State, after: &State) -> Option<u32> {
    let candidate = before.candidate.as_ref()?.number();
    (after.active_number() == Some(candidate)).then_some(candidate)
}

fn check_active_revision(observed: &Observed, after: &State) -> Result<(), BrokenInvariant> {
    let before = &observed.state;
    let Some(old) = &before.active else { return Ok(()) };
    if after.active_number() == Some(old.number()) {
        return Ok(());
    }
    if let Some(revision) = promoted(before, after) {
        if after.settings.upgrade.promotion == Promotion::Manual && observed.approved != Some(revision) {
            return Err(BrokenInvariant::PromotedWithoutApproval { revision });
        }
        return Ok(());
    }
    let has_written_nothing = old.phase == RevisionPhase::Unassigned && after.active.is_some();
    if !has_written_nothing && before.superseded.is_none() {
        return Err(BrokenInvariant::ActiveReplacedWithoutTrial { revision: old.number() });
    }
    Ok(())
}

fn check_active_workers(before: &State, plan: &Plan) -> Result<(), BrokenInvariant> {
    let after = &plan.state;
    let (Some(old), Some(active)) = (&before.active, &after.active) else { return Ok(()) };
    if !old.running || after.is_halted() {
        return Ok(());
    }
    let recreates = after.settings.upgrade.strategy == Strategy::Recreate;
    let may_stop = active.phase == RevisionPhase::Completed || (recreates && after.candidate.is_some());
    if !active.running && !may_stop {
        return Err(BrokenInvariant::ActiveWorkersRemoved { revision: active.number() });
    }
    if active.number() != old.number() && promoted(before, after).is_some() {
        // A run may complete in the very pass that replaces it, and then only the event shows that.
        let has_completed =
            old.phase == RevisionPhase::Completed || plan.events.iter().any(|event| event.reason == Reason::Completed);
        let is_retiring = after.retiring.contains_key(&old.number());
        if !is_retiring && !recreates && !has_completed && after.retiring.len() < MAX_RETIRING {
            return Err(BrokenInvariant::ActiveWorkersRemoved { revision: old.number() });
        }
    }
    Ok(())
}

fn check_partitions(previous: Option<&RevisionState>, revision: &RevisionState) -> Result<(), BrokenInvariant> {
    let workers = &revision.worker_set.workers;
    let lacks_pod = |revision: &RevisionState, ordinal: u32| {
        ordinal >= revision.size && revision.worker_set.workers.contains_key(&ordinal)
    };
    for &ordinal in workers.keys() {
        if lacks_pod(revision, ordinal) && !previous.is_some_and(|previous| lacks_pod(previous, ordinal)) {
            return Err(BrokenInvariant::AssignedWorkerWithoutPod { worker: revision.worker(ordinal) });
        }
    }
    if previous.is_some_and(|previous| previous.worker_set.workers == *workers) {
        return Ok(());
    }
    let mut assigned = BTreeSet::new();
    for partition in workers.values().flat_map(|partitions| partitions.iter()) {
        if let Some(partition) = assigned.replace(partition) {
            return Err(BrokenInvariant::PartitionAssignedTwice { revision: revision.number(), partition });
        }
    }
    Ok(())
}

fn check_phase(previous: Option<&RevisionState>, revision: &RevisionState) -> Result<(), BrokenInvariant> {
    let was_assigned = previous.is_some_and(|previous| previous.phase > RevisionPhase::Unassigned);
    let is_newly_assigned = revision.may_claim() && !previous.is_some_and(RevisionState::may_claim);
    if revision.phase == RevisionPhase::Unassigned && (was_assigned || is_newly_assigned) {
        return Err(BrokenInvariant::ClaimForgotten { revision: revision.number() });
    }
    Ok(())
}

fn check_claimable_outputs(
    observed: &Observed,
    previous: Option<&RevisionState>,
    revision: &RevisionState,
    epoch: Epoch,
) -> Result<(), BrokenInvariant> {
    for output in &revision.worker_set.claimable_outputs {
        if previous.is_some_and(|previous| previous.worker_set.claimable_outputs.contains(output)) {
            continue;
        }
        let claims = reported_claims(observed, revision, output);
        let has_been_read = claims.iter().any(|(_, claim)| is_above(epoch, claim.epoch));
        // The planner listens only to the workers that the revision had when the pass began.
        let size = previous.map_or(0, |previous| previous.size);
        let heard = claims.iter().filter(|(ordinal, _)| *ordinal < size).map(|(_, claim)| claim);
        let is_high_enough = match heard.max_by_key(|claim| (claim.epoch, claim.owner == observed.owner)) {
            Some(highest) if highest.owner == observed.owner => is_above(epoch, highest.epoch),
            Some(highest) => epoch >= highest.epoch.next_term(),
            None => true,
        };
        if !has_been_read || !is_high_enough {
            return Err(BrokenInvariant::ClaimAllowedTooLow {
                revision: revision.number(),
                output: output.clone(),
                epoch,
            });
        }
    }
    Ok(())
}

/// The highest claim in an output's ledger, as each running worker of a revision reports it, with the worker's ordinal.
fn reported_claims<'a>(observed: &'a Observed, revision: &RevisionState, output: &str) -> Vec<(u32, &'a HighestClaim)> {
    let mut claims = Vec::new();
    for (ordinal, _) in observed.reports_of(revision.number()) {
        let Some(report) = observed.current_report(revision.worker(ordinal)) else { continue };
        for reported in report.outputs.iter().filter(|reported| reported.name == output) {
            if let Some(claim) = &reported.progress.highest {
                claims.push((ordinal, claim));
            }
        }
    }
    claims
}
