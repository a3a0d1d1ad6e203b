//! What a worker tells the operator about one output.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Epoch, OffsetRange, Owner, Partition, Problem};

/// The state of one output on one worker.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Progress {
    /// The epoch of the assignment that this answers.
    pub epoch: Epoch,
    /// The highest claim in the ledger; absent until the ledger has been read. An empty ledger has [`Epoch::NONE`].
    pub highest: Option<HighestClaim>,
    /// Whether it is a shadow. A candidate that is not one builds a new target.
    pub shadow: bool,
    /// Whether its positions were stored for another Kafka cluster than the one that it reads.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub reads_other_cluster: bool,
    /// Goes up whenever a candidate that had caught up falls behind or meets an outage, so that the operator restarts
    /// the soak even if it never sees the report in between.
    #[serde(rename = "lapses")]
    pub times_fell_behind: u64,
    /// A shadow's bad records beside the active revision's, on the same offsets.
    pub comparison: Option<BadRecordCounts>,
    /// The state that a query with state holds on this worker.
    pub state: Option<StateSize>,
    /// How far it is with loading the state of partitions that it was given; absent while it loads none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restore: Option<RestoreProgress>,
    /// Whether it can carry out the seek request that is held; absent until it can tell. A problem explains a refusal.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub accepts_seek: Option<bool>,
    /// The first few problems, worst first.
    pub problems: Vec<Problem>,
    /// The assigned partitions, and those that it still writes until the next worker claims.
    pub partitions: Vec<PartitionProgress>,
}

impl Progress {
    /// Adds to a first stage's lag the offsets that it has read, and whose effects are still in the later stages.
    /// `passed_on` has the positions up to which those have passed everything on. Without one, the lag is unknown.
    pub fn count_in_flight(&mut self, passed_on: &BTreeMap<Partition, i64>) {
        for at in &mut self.partitions {
            let Some(claimed) = &mut at.claimed else { continue };
            let Some(&position) = passed_on.get(&at.partition) else {
                at.lag = None;
                continue;
            };
            claimed.in_flight = claimed.range.until.saturating_sub(position).max(0).unsigned_abs();
            at.lag = at.lag.map(|lag| lag.saturating_add(claimed.in_flight));
        }
    }

    /// Takes in the progress of a later stage of the same output, whose partitions the operator does not know.
    ///
    /// Each source partition is then only as far along as the later stage is. The later stage's counts are added to
    /// the first source partition's. Its lag is not, since its offsets are not the source's: see [`Self::count_in_flight`].
    pub fn merge_later_stage(&mut self, later: Self) {
        let has_begun = later.highest.is_some() && later.epoch != Epoch::NONE;
        let all = |holds: fn(&PartitionProgress) -> bool| has_begun && later.partitions.iter().all(holds);
        let caught_up = later.epoch >= self.epoch && all(|at| at.caught_up && at.stopped_at.is_none());
        // The last stage of a candidate that rebuilds the state is a shadow, while the stages before it have claims.
        let is_current = later.epoch >= self.epoch;
        // A stage with no partition may be about to get one.
        let holds_all = all(|at| at.claimed.is_some()) && (is_current || !later.partitions.is_empty());
        let claimed = holds_all || (later.shadow && is_current);
        let done = all(|at| at.done);
        let stopped_at = later.partitions.iter().find_map(|at| at.stopped_at);
        for partition in &mut self.partitions {
            partition.caught_up &= caught_up;
            partition.done &= done;
            if partition.stopped_at.is_none() && stopped_at.is_some() {
                partition.stopped_at = stopped_at;
                partition.is_stopped_later = true;
            }
            if !claimed {
                partition.claimed = None;
            }
        }
        if let Some(ours) = self.partitions.first_mut().and_then(|first| first.claimed.as_mut()) {
            for theirs in later.partitions.iter().filter_map(|at| at.claimed) {
                ours.bad_records += theirs.bad_records;
                ours.late_records += theirs.late_records;
            }
        }
        self.highest = match (self.highest.take(), later.highest) {
            (Some(ours), Some(theirs)) => Some(if theirs.epoch > ours.epoch { theirs } else { ours }),
            _ => None,
        };
        self.times_fell_behind += later.times_fell_behind;
        self.reads_other_cluster |= later.reads_other_cluster;
        // Few results stand for many records, so each stage is judged by its own share, and the worst counts.
        if let (Some(ours), Some(theirs)) = (self.comparison, later.comparison)
            && theirs.share_of_new_failures() > ours.share_of_new_failures()
        {
            self.comparison = Some(theirs);
        }
        if let Some(theirs) = later.state {
            let ours = self.state.get_or_insert_default();
            ours.keys += theirs.keys;
            ours.bytes += theirs.bytes;
            ours.disk_bytes += theirs.disk_bytes;
            ours.expired_keys += theirs.expired_keys;
            ours.shared_keys += theirs.shared_keys;
        }
        self.restore = RestoreProgress::sum(self.restore.into_iter().chain(later.restore));
        self.problems.extend(later.problems);
    }
}

/// The size of a query's state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct StateSize {
    pub keys: u64,
    /// Its memory.
    pub bytes: u64,
    #[serde(default, skip_serializing_if = "is_zero")]
    pub disk_bytes: u64,
    /// The keys that `state.ttl` has forgotten, in all.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub expired_keys: u64,
    /// The sink's keys that several live rows share now.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub shared_keys: u64,
}

/// How far a restore has come, in offsets of changelogs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RestoreProgress {
    pub offsets_read: u64,
    pub offsets_left: u64,
}

impl RestoreProgress {
    /// Several restores as one; `None` if there are none.
    pub fn sum(restores: impl Iterator<Item = Self>) -> Option<Self> {
        restores.reduce(|sum, next| Self {
            offsets_read: sum.offsets_read.saturating_add(next.offsets_read),
            offsets_left: sum.offsets_left.saturating_add(next.offsets_left),
        })
    }

    pub fn percent(self) -> u64 {
        self.offsets_read.saturating_mul(100) / self.offsets_read.saturating_add(self.offsets_left).max(1)
    }
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

/// The claim with the highest epoch in a ledger.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct HighestClaim {
    pub epoch: Epoch,
    pub owner: Owner,
}

/// How many of the same records were bad for a shadow and for the active revision.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct BadRecordCounts {
    pub records: u64,
    pub bad: u64,
    pub active_bad: u64,
}

impl BadRecordCounts {
    fn share_of_new_failures(self) -> f64 {
        self.bad.saturating_sub(self.active_bad) as f64 / self.records.max(1) as f64
    }
}

/// The state of one partition.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PartitionProgress {
    #[serde(flatten)]
    pub partition: Partition,
    /// What the ledger says; present only while this worker's claim stands.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub claimed: Option<ClaimedPosition>,
    /// How many offsets are left: to the end of the log, or for a shadow to the active revision's position. It
    /// includes those in flight, and is absent while it is unknown.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lag: Option<u64>,
    /// For a candidate: whether it has reached what was the end of its backlog a few seconds ago.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub caught_up: bool,
    /// The offset at which a bad record, a gap or a re-created topic has stopped it. A shadow stops only at a record
    /// that the active revision processed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stopped_at: Option<i64>,
    /// Whether that offset is not its own, but one of a later stage's topic.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_stopped_later: bool,
    /// Whether a bounded run has reached its end.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub done: bool,
}

/// A partition's ledger entry, in short. The counts run from the entry's start, across revisions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ClaimedPosition {
    #[serde(flatten)]
    pub range: OffsetRange,
    /// The first offset that this revision wrote.
    pub switched_at: i64,
    pub records: u64,
    #[serde(rename = "bad")]
    pub bad_records: u64,
    #[serde(rename = "lost")]
    pub lost_records: u64,
    #[serde(rename = "late")]
    pub late_records: u64,
    /// How many offsets before the position have effects that the output's later stages have yet to pass on.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub in_flight: u64,
}
