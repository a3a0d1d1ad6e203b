//! Keeps one revision's workers matched to its partitions.

use lockstep_crds::contract::PartitionSet;
use lockstep_protocol::{Epoch, Owner};

use super::liveness::Liveness;
use super::placement::{UnstartedShare, place};
use super::{Event, Reason, RevisionPhase, RevisionState, Settings};

/// Takes in the partitions that the workers have found.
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

/// Lets each output be claimed once its ledger has been read. Returns the least epoch that those claims need.
pub(super) fn clear_outputs(revision: &mut RevisionState, liveness: &Liveness, owner: &Owner, epoch: Epoch) -> Epoch {
    let mut needed = Epoch::NONE;
    for output in &revision.template.outputs {
        if revision.worker_set.cleared.contains(output) {
            continue;
        }
        let answers = liveness.progress().filter(|(name, _)| name == output);
        let Some(highest) = answers.filter_map(|(_, progress)| progress.highest.as_ref()).max_by_key(|at| at.epoch)
        else {
            continue;
        };
        if highest.owner != *owner || highest.epoch > epoch || epoch == Epoch::NONE {
            needed = needed.max(highest.epoch.next_term());
        }
        revision.worker_set.cleared.insert(output.clone());
    }
    needed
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
    if !revision.worker_set.workers.is_empty() && !revision.worker_set.cleared.is_empty() {
        revision.phase = revision.phase.max(RevisionPhase::Assigned);
    }
}

/// Whether a revision has workers that it does not need, and that have no partitions.
pub(super) fn has_spare_workers(revision: &RevisionState, settings: &Settings) -> bool {
    let size = revision.desired_size(settings);
    revision.size > size && revision.worker_set.workers.keys().all(|&ordinal| ordinal < size)
}

/// Tells of each worker that has lost its partitions because it failed.
pub(super) fn failovers(before: &RevisionState, after: &RevisionState, liveness: &Liveness) -> Vec<Event> {
    let failed = |ordinal: u32| liveness.has_failed(ordinal) && !after.worker_set.workers.contains_key(&ordinal);
    (before.worker_set.workers.iter().filter(|(ordinal, _)| failed(**ordinal)))
        .map(|(&ordinal, lost)| {
            let (worker, count) = (liveness.worker(ordinal), lost.len());
            Event::new(Reason::FailedOver, format!("{worker} does not respond, so its {count} partitions go to others"))
        })
        .collect()
}
