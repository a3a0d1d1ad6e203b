//! Keeps one revision's workers matched to its partitions.

use lockstep_crds::contract::PartitionSet;
use lockstep_protocol::{Epoch, Owner};

use super::liveness::Liveness;
use super::placement::{UnstartedShare, place};
use super::{Event, Reason, RevisionPhase, RevisionState, Settings, Takeover};

/// Updates a revision's partitions with those that its workers have found.
///
/// Workers look at different moments, so a partition is dropped only when every worker has looked, with nothing amiss,
/// and none has found it. Its topic is then gone, or was created again with fewer.
pub(super) fn merge_discovered_partitions(revision: &mut RevisionState, liveness: &Liveness) {
    let found: Vec<&PartitionSet> = liveness.reports.values().filter_map(|report| report.discovered.as_ref()).collect();
    if found.is_empty() {
        return;
    }
    let known = &mut revision.partitions.get_or_insert_default().0;
    if found.len() == liveness.reports.len() && liveness.reports.values().all(|report| report.problems.is_empty()) {
        known.clear();
    }
    for (topic, indexes) in found.iter().flat_map(|set| &set.0) {
        if known.get(topic) != Some(indexes) {
            known.entry(topic.clone()).or_default().extend(indexes);
        }
    }
}

/// The result of letting a revision claim its outputs.
#[derive(Default)]
pub(super) struct AllowedClaims {
    /// The least epoch that the claims on the newly claimable outputs need.
    pub needed_epoch: Epoch,
    pub takeovers: Vec<Takeover>,
}

/// Lets each output be claimed once a worker has reported the highest claim in its ledger.
pub(super) fn allow_claims(
    revision: &mut RevisionState,
    liveness: &Liveness,
    owner: &Owner,
    epoch: Epoch,
) -> AllowedClaims {
    let mut allowed = AllowedClaims::default();
    for output in &revision.template.outputs {
        if revision.worker_set.claimable_outputs.contains(output) {
            continue;
        }
        let reported = liveness.progress().filter(|(name, _)| name == output);
        let claims = reported.filter_map(|(_, progress)| progress.highest.as_ref());
        let Some(highest) = claims.max_by_key(|claim| claim.epoch) else { continue };
        if highest.owner != *owner || highest.epoch > epoch || epoch == Epoch::NONE {
            allowed.needed_epoch = allowed.needed_epoch.max(highest.epoch.next_term());
        }
        if highest.owner != *owner && highest.epoch != Epoch::NONE {
            let takeover = Takeover { revision: revision.number(), output: output.clone(), previous: highest.clone() };
            allowed.takeovers.push(takeover);
        }
        revision.worker_set.claimable_outputs.insert(output.clone());
    }
    allowed
}

/// Adds the workers that are needed, and gives the partitions to those that are up.
pub(super) fn assign(
    revision: &mut RevisionState,
    liveness: &Liveness,
    settings: &Settings,
    unstarted_share: UnstartedShare,
) {
    let size = revision.desired_size(settings);
    revision.size = revision.size.max(size);
    if let Some(partitions) = &revision.partitions {
        revision.worker_set.workers =
            place(partitions, &revision.worker_set.workers, size, |at| liveness.health(at), unstarted_share);
    }
    if revision.may_claim() {
        revision.phase = revision.phase.max(RevisionPhase::Assigned);
    }
}

/// Whether a revision has workers that it does not need, and that have no partitions.
pub(super) fn has_spare_workers(revision: &RevisionState, settings: &Settings) -> bool {
    let size = revision.desired_size(settings);
    revision.size > size && revision.worker_set.workers.keys().all(|&ordinal| ordinal < size)
}

/// An event for each worker that has lost its partitions because it failed.
pub(super) fn failovers(before: &RevisionState, after: &RevisionState, liveness: &Liveness) -> Vec<Event> {
    let mut events = Vec::new();
    for (&ordinal, lost) in &before.worker_set.workers {
        if liveness.has_failed(ordinal) && !after.worker_set.workers.contains_key(&ordinal) {
            let worker = before.worker(ordinal);
            let message = format!("{worker} does not respond, so its {} partitions go to others", lost.len());
            events.push(Event::for_revision(worker.revision, Reason::FailedOver, message));
        }
    }
    events
}
