//! Keeps one revision's workers matched to its partitions.

use lockstep_crds::contract::PartitionSet;
use lockstep_protocol::{Epoch, Owner};

use super::placement::{Meanwhile, place};
use super::roster::Roster;
use super::{Event, Fleet, Reason, Settings, Tenure};

/// Takes in the partitions that the workers have found.
///
/// Workers look at different moments, so a partition is dropped only when every worker has looked, with nothing amiss,
/// and none has found it. Its topic is then gone, or was created again with fewer.
pub(super) fn discover(fleet: &mut Fleet, roster: &Roster) {
    let found: Vec<&PartitionSet> = roster.reports.values().filter_map(|report| report.discovered.as_ref()).collect();
    if found.is_empty() {
        return;
    }
    let known = &mut fleet.partitions.get_or_insert_default().0;
    if found.len() == roster.reports.len() && roster.reports.values().all(|report| report.problems.is_empty()) {
        known.clear();
    }
    for (topic, indexes) in found.iter().flat_map(|set| &set.0) {
        if known.get(topic) != Some(indexes) {
            known.entry(topic.clone()).or_default().extend(indexes);
        }
    }
}

/// Lets each output be claimed once its ledger has been read. Returns the least epoch that those claims need.
pub(super) fn survey(fleet: &mut Fleet, roster: &Roster, owner: &Owner, epoch: Epoch) -> Epoch {
    let mut needed = Epoch::NONE;
    for output in &fleet.content.outputs {
        if fleet.crew.cleared.contains(output) {
            continue;
        }
        let answers = roster.progress().filter(|(name, _)| name == output);
        let Some(highest) = answers.filter_map(|(_, progress)| progress.highest.as_ref()).max_by_key(|at| at.epoch)
        else {
            continue;
        };
        if highest.owner != *owner || highest.epoch > epoch || epoch == Epoch::NONE {
            needed = needed.max(highest.epoch.next_term());
        }
        fleet.crew.cleared.insert(output.clone());
    }
    needed
}

/// Adds the workers that are needed, and gives the partitions to those that are up.
pub(super) fn assign(fleet: &mut Fleet, roster: &Roster, settings: &Settings, meanwhile: Meanwhile) {
    let size = fleet.wanted_size(settings);
    fleet.size = fleet.size.max(size);
    if let Some(partitions) = &fleet.partitions {
        fleet.crew.workers = place(partitions, &fleet.crew.workers, size, |at| roster.standing(at), meanwhile);
    }
    if !fleet.crew.workers.is_empty() && !fleet.crew.cleared.is_empty() {
        fleet.tenure = fleet.tenure.max(Tenure::Assigned);
    }
}

/// Whether a revision has workers that it does not need, and that have no partitions.
pub(super) fn has_spare_workers(fleet: &Fleet, settings: &Settings) -> bool {
    let size = fleet.wanted_size(settings);
    fleet.size > size && fleet.crew.workers.keys().all(|&ordinal| ordinal < size)
}

/// Tells of each worker that has lost its partitions because it failed.
pub(super) fn failovers(before: &Fleet, after: &Fleet, roster: &Roster) -> Vec<Event> {
    let failed = |ordinal: u32| roster.has_failed(ordinal) && !after.crew.workers.contains_key(&ordinal);
    (before.crew.workers.iter().filter(|(ordinal, _)| failed(**ordinal)))
        .map(|(&ordinal, lost)| {
            let (worker, count) = (roster.worker(ordinal), lost.len());
            Event::new(Reason::FailedOver, format!("{worker} does not respond, so its {count} partitions go to others"))
        })
        .collect()
}
