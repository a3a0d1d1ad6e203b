//! Checks that each record counts once in each target.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use lockstep_crds::spec::{Offsets, PartitionOffset};
use lockstep_protocol::{Entry, Partition};

use super::{Checked, require};
use crate::kafka::{Kafka, SOURCE};
use crate::sinks::Row;
use crate::spec::{QueryKind, Target, WATERMARK_DELAY_SECONDS, WINDOW_SECONDS};
use crate::time::START_OF_RUN;

/// A count and a sum, by the key of a group or the start of a window.
type Groups = BTreeMap<i64, (i64, i64)>;

pub struct RecordChecker {
    ending_offsets: Option<Offsets>,
    /// By target and source partition.
    partitions: BTreeMap<(Target, i32), PartitionHistory>,
    groups: BTreeMap<Target, Groups>,
    late_records: BTreeMap<Target, u64>,
    /// Records are in order, so only one in a partition that the workers do not know yet can be late.
    allows_late_records: bool,
}

/// What one target has had of one source partition.
#[derive(Clone, Default)]
pub struct PartitionHistory {
    /// The offset that has to come next. For a copy it follows the rows, and for a query with state the first stage's ledger.
    pub next: i64,
    /// The highest that `next` has been.
    pub furthest: i64,
    /// Whether a record has been written since the last seek.
    pub has_new_records: bool,
    /// The offsets that seeks have passed over.
    skipped: Vec<Range<i64>>,
    /// The ending that was first stored.
    ending: Option<i64>,
}

impl PartitionHistory {
    fn move_to(&mut self, next: i64, by_records: bool) {
        self.next = next;
        self.furthest = self.furthest.max(next);
        self.has_new_records = by_records;
    }
}

impl RecordChecker {
    pub fn new(ending_offsets: Option<Offsets>) -> Self {
        Self {
            ending_offsets,
            partitions: BTreeMap::new(),
            groups: BTreeMap::new(),
            late_records: BTreeMap::new(),
            allows_late_records: false,
        }
    }

    pub fn allow_late_records(&mut self) {
        self.allows_late_records = true;
    }

    pub fn history(&self, target: Target, partition: i32) -> PartitionHistory {
        self.partitions.get(&(target, partition)).cloned().unwrap_or_default()
    }

    /// The rows that the target has stay on record, so one that comes again is still a fault.
    pub fn forget_positions(&mut self, target: Target) {
        self.partitions.retain(|(each, _), _| *each != target);
        self.late_records.remove(&target);
    }

    /// The targets and partitions that have had a record.
    pub fn started_partitions(&self) -> BTreeSet<(Target, i32)> {
        self.partitions.iter().filter(|(_, history)| history.furthest > 0).map(|(&key, _)| key).collect()
    }

    /// Where a bounded run ends, as far as that is known.
    pub fn ending(&self, target: Target, partition: i32) -> Option<i64> {
        match self.ending_offsets.as_ref()?.of(SOURCE, partition)? {
            PartitionOffset::Exact(offset) => Some(offset),
            _ => self.partitions.get(&(target, partition))?.ending,
        }
    }

    /// A copy gets each record once and in order, a total only grows, and a window is written once.
    pub fn check_row(&mut self, target: Target, row: &Row) -> Checked {
        match *row {
            Row::Copy { partition, offset } => {
                let ending = self.ending(target, partition);
                let history = self.partitions.entry((target, partition)).or_default();
                let expected = history.next;
                history.move_to(offset + 1, true);
                let fault = if offset < expected { "a duplicate" } else { "a gap" };
                require(offset == expected, || {
                    format!("{fault}: {target:?} got {row:?} and expected offset {expected}")
                })?;
                require(ending.is_none_or(|ending| offset < ending), || {
                    format!("past the ending: {target:?} got {row:?}")
                })
            }
            Row::Group { key, count, sum } => {
                let Some((count_before, _)) = self.groups.entry(target).or_default().insert(key, (count, sum)) else {
                    return Ok(());
                };
                require(!target.query.has_windows(), || format!("a window twice: {target:?} got {row:?}"))?;
                require(count >= count_before, || {
                    format!("a total went back: {target:?} got {row:?} after {count_before}")
                })
            }
            Row::Message(..) => Ok(()),
        }
    }

    pub fn check_entry(
        &mut self,
        target: Target,
        partition: &Partition,
        before: Option<&Entry>,
        after: &Entry,
    ) -> Checked {
        let late = after.late_records().saturating_sub(before.map_or(0, Entry::late_records));
        *self.late_records.entry(target).or_default() += late;
        require(late == 0 || self.allows_late_records, || {
            format!("a late record: {target:?} dropped {late} in order")
        })?;
        if partition.topic != SOURCE {
            return Ok(());
        }
        let history = self.partitions.entry((target, partition.index)).or_default();
        if target.query != QueryKind::Copy && after.records > before.map_or(0, |before| before.records) {
            history.move_to(after.until, true);
        }
        let Some(ending) = &after.ending else { return Ok(()) };
        let first = *history.ending.get_or_insert(ending.offset);
        require(ending.offset == first, || {
            format!("the ending moved: {target:?} had {first}, and has {}", ending.offset)
        })
    }

    /// Follows a claim that has carried a seek out.
    pub fn check_seek(&mut self, target: Target, partition: i32, before: &Entry, after: &Entry) -> Checked {
        let history = self.partitions.entry((target, partition)).or_default();
        let from = history.next;
        history.move_to(after.until, false);
        if before.records == 0 {
            history.skipped.clear();
            history.skipped.push(0..after.until);
            return Ok(());
        }
        history.skipped.push(from..after.until);
        require(target.query == QueryKind::Copy || after.until >= from, || {
            format!("an aggregate went back: {target:?} partition {partition}, from {from} to {}", after.until)
        })
    }

    /// How a target differs from what it must hold once it has had every record.
    pub fn what_is_missing(&self, target: Target, kafka: &Kafka) -> Option<String> {
        let mut expected = Groups::new();
        let mut latest_time = 0;
        for (partition, log) in (0..).zip(kafka.source()) {
            let history = self.history(target, partition);
            let end = self.ending(target, partition).unwrap_or(log.end());
            if history.next < end {
                return Some(format!("{target:?} has partition {partition} only up to {} of {end}", history.next));
            }
            for offset in (0..end).filter(|offset| !history.skipped.iter().any(|skipped| skipped.contains(offset))) {
                let time = START_OF_RUN + log.records[offset as usize].written_at as i64;
                latest_time = latest_time.max(time);
                let key = if target.query.has_windows() { time - time % WINDOW_SECONDS } else { offset % 5 };
                let (count, sum) = expected.entry(key).or_default();
                *count += 1;
                *sum += offset * 8 + i64::from(partition);
            }
        }
        if target.query == QueryKind::Copy {
            return None;
        }
        // The end of a bounded run writes the open windows too.
        if target.query.has_windows() && self.ending_offsets.is_none() {
            expected.retain(|start, _| start + WINDOW_SECONDS <= latest_time - WATERMARK_DELAY_SECONDS);
        }
        let written = self.groups.get(&target).cloned().unwrap_or_default();
        let late = self.late_records.get(&target).copied().unwrap_or(0) as i64;
        let is_right =
            if late == 0 { written == expected } else { lacks_only(late, target.query, &written, &expected) };
        if is_right { None } else { Some(format!("wrong totals: {target:?} has {written:?}, and not {expected:?}")) }
    }
}

/// Whether the windows lack just as many records as were counted as late.
fn lacks_only(late: i64, query: QueryKind, written: &Groups, expected: &Groups) -> bool {
    let records = |groups: &Groups| groups.values().map(|(count, _)| count).sum::<i64>();
    let has_no_more =
        written.iter().all(|(start, (count, _))| expected.get(start).is_some_and(|(most, _)| count <= most));
    // A record may be late for each side of a join.
    let least = if query == QueryKind::JoinedWindows { (late + 1) / 2 } else { late };
    has_no_more && (least..=late).contains(&(records(expected) - records(written)))
}
