//! Logs each change in who writes a partition, and each jump of its position: one line, with fields to search by.
//!
//! It only reads the ledger's replies, and decides nothing.

use std::collections::BTreeMap;
use std::sync::Arc;

use lockstep_protocol::{Change, Claim, Commit, Entries, Entry, Epoch, Partition};

use crate::status::StageStatus;

/// Logs one event, with the fields that all have, and any others.
macro_rules! log_event {
    ($event:literal, $status:expr, $partition:expr, $epoch:expr, $offset:expr, $($rest:tt)*) => {
        tracing::info!(
            event = $event,
            output = $status.output,
            stage = $status.stage,
            topic = $partition.topic,
            partition = $partition.index,
            epoch = $epoch.0,
            offset = $offset,
            $($rest)*
        )
    };
}
pub(crate) use log_event;

pub struct EventLog {
    status: Arc<StageStatus>,
    /// The claims that were logged, and have not been seen to be fenced.
    held: BTreeMap<Partition, HeldClaim>,
    /// The claims that were sent and have had no reply. One may have been stored, so the next try would find its own entry.
    unanswered: BTreeMap<Partition, UnansweredClaim>,
}

struct HeldClaim {
    epoch: Epoch,
    revision: u32,
    position: i64,
    /// The entry's origin, which only a seek changes.
    origin: i64,
}

struct UnansweredClaim {
    epoch: Epoch,
    /// The entry before the first try.
    before: Option<Entry>,
}

impl EventLog {
    pub fn new(status: Arc<StageStatus>) -> Self {
        Self { status, held: BTreeMap::new(), unanswered: BTreeMap::new() }
    }

    pub fn before_claim(&mut self, claim: &Claim) {
        let tracker = self.status.tracker();
        for partition in claim.partitions.keys() {
            let first_try = || UnansweredClaim { epoch: claim.epoch, before: tracker.entry(partition).cloned() };
            self.unanswered.entry(partition.clone()).or_insert_with(first_try).epoch = claim.epoch;
        }
    }

    pub fn after_reply(&mut self, change: &Change, reply: &Entries) {
        match change {
            Change::Claim(claim) => self.after_claim(claim, reply),
            Change::Commit(commit) => self.after_commit(commit, reply),
            _ => {}
        }
    }

    fn after_claim(&mut self, claim: &Claim, reply: &Entries) {
        for partition in claim.partitions.keys() {
            let before = self.unanswered.remove(partition).and_then(|unanswered| unanswered.before);
            match reply.get(partition) {
                Some(entry) if claim.holds(entry) => self.log_claim(claim, partition, before, entry),
                Some(entry) => self.log_if_fenced(partition, entry),
                None => {}
            }
        }
    }

    fn after_commit(&mut self, commit: &Commit, reply: &Entries) {
        for (partition, entry) in reply {
            self.log_if_fenced(partition, entry);
            match commit.partitions.get(partition) {
                Some(part) if commit.made(partition, entry) => {
                    self.log_if_rewound(partition, entry, part.range.from);
                    if part.lost {
                        log_event!(
                            "gap",
                            self.status,
                            partition,
                            entry.epoch,
                            entry.until,
                            from_offset = part.range.from,
                            "moved the position, since the log does not have it"
                        );
                    }
                }
                _ => self.log_if_rewound(partition, entry, entry.until),
            }
            if let Some(held) = self.held.get_mut(partition) {
                held.position = entry.until;
                held.origin = entry.origin;
            }
        }
    }

    /// A read of Kafka's ledger may be out of date, so it can show a fence, but not that a position has gone back.
    pub fn after_read(&mut self, entries: &Entries) {
        for (partition, entry) in entries {
            let may_be_own_claim = self.unanswered.get(partition).is_some_and(|own| own.epoch == entry.epoch);
            if !may_be_own_claim {
                self.log_if_fenced(partition, entry);
            }
        }
    }

    /// A claim is logged as a seek if it moved the position, and as a handover if it took over from another revision.
    fn log_claim(&mut self, claim: &Claim, partition: &Partition, before: Option<Entry>, entry: &Entry) {
        let status = &self.status;
        let is_repeat = self.held.get(partition).is_some_and(|held| held.epoch == entry.epoch);
        let before = before.filter(|before| before.epoch != Epoch::NONE);

        if let (Some(seek), Some(before)) = (&claim.seek, &before)
            && seek.positions.contains_key(partition)
            && !before.seeks.contains(&seek.request)
            && entry.seeks.contains(&seek.request)
        {
            log_event!(
                "seek",
                status,
                partition,
                entry.epoch,
                entry.until,
                from_offset = before.until,
                request = seek.request,
                "moved the position"
            );
        } else if let Some(before) = &before
            && before.revision != entry.revision
        {
            log_event!(
                "handover",
                status,
                partition,
                entry.epoch,
                entry.until,
                from_revision = before.revision,
                revision = entry.revision,
                "took the partition over from another revision"
            );
        } else {
            self.log_if_rewound(partition, entry, entry.until);
            // A stage claims again after each failure. That changes nothing, and would flood the log.
            if !is_repeat {
                log_event!("claim", status, partition, entry.epoch, entry.until, "claimed the partition");
            }
        }
        let held =
            HeldClaim { epoch: entry.epoch, revision: entry.revision, position: entry.until, origin: entry.origin };
        self.held.insert(partition.clone(), held);
    }

    /// Logs if the ledger had this `position`, which lies before one that it had confirmed, and no seek explains that.
    fn log_if_rewound(&self, partition: &Partition, entry: &Entry, position: i64) {
        if let Some(held) = self.held.get(partition)
            && position < held.position
            && entry.origin == held.origin
        {
            log_event!(
                "rewind",
                self.status,
                partition,
                entry.epoch,
                position,
                from_offset = held.position,
                "the ledger has gone back, as when its database is restored"
            );
        }
    }

    fn log_if_fenced(&mut self, partition: &Partition, entry: &Entry) {
        let Some(held) = self.held.get(partition) else { return };
        // A lower epoch is that of a ledger that has gone back.
        if entry.epoch < held.epoch || (entry.epoch == held.epoch && entry.revision == held.revision) {
            return;
        }
        log_event!(
            "fence",
            self.status,
            partition,
            held.epoch,
            entry.until,
            by_epoch = entry.epoch.0,
            by_revision = entry.revision,
            "another worker has claimed the partition"
        );
        self.held.remove(partition);
    }
}
