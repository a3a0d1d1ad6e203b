//! Checks that each record counts once in each target.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Range, RangeInclusive};

use lockstep_crds::spec::{Offsets, PartitionOffset};
use lockstep_protocol::{Entry, Partition};

use super::{Checked, require};
use crate::kafka::{Kafka, SOURCE};
use crate::sinks::{Group, Row, StateId};
use crate::spec::{QueryKind, Shape, Target, WATERMARK_DELAY_SECONDS, WINDOW_SECONDS};
use crate::time::START_OF_RUN;

/// A count and a sum, by the key of a group or the start of a window.
pub type Groups = BTreeMap<i64, (i64, i64)>;

pub struct RecordChecker {
    ending_offsets: Option<Offsets>,
    /// By state and source partition.
    partitions: BTreeMap<(StateId, i32), PartitionHistory>,
    /// By target and key.
    groups: BTreeMap<Target, BTreeMap<i64, WrittenGroup>>,
    late_records: BTreeMap<StateId, u64>,
    /// For each target that has been rebuilt, the state that it is written from.
    rebuilt_states: BTreeMap<Target, StateId>,
    /// The states that a target was once written from.
    replaced_states: BTreeSet<StateId>,
    /// Records are in order, so only one in a partition that the workers do not know yet can be late.
    allows_late_records: bool,
}

#[derive(Clone, Copy, Debug)]
struct WrittenGroup {
    count: i64,
    sum: i64,
    state: StateId,
    shape: Shape,
}

/// What one state has had of one source partition.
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
            rebuilt_states: BTreeMap::new(),
            replaced_states: BTreeSet::new(),
            allows_late_records: false,
        }
    }

    pub fn allow_late_records(&mut self) {
        self.allows_late_records = true;
    }

    pub fn state_in_use(&self, target: Target) -> StateId {
        self.rebuilt_states.get(&target).copied().unwrap_or(StateId { target, generation: None })
    }

    /// Takes note that a rebuilt state has taken its target over.
    pub fn switch_to(&mut self, state: StateId) {
        self.replaced_states.insert(self.state_in_use(state.target));
        self.rebuilt_states.insert(state.target, state);
    }

    pub fn has_several_states(&self, target: Target) -> bool {
        self.partitions.keys().any(|(state, _)| state.target == target && state.generation.is_some())
    }

    /// That of the state which the target is written from.
    pub fn history(&self, target: Target, partition: i32) -> PartitionHistory {
        self.history_of(self.state_in_use(target), partition)
    }

    pub fn history_of(&self, state: StateId, partition: i32) -> PartitionHistory {
        self.partitions.get(&(state, partition)).cloned().unwrap_or_default()
    }

    /// The highest offset that any state of the target has reached.
    pub fn furthest(&self, target: Target, partition: i32) -> i64 {
        let all = self.partitions.iter().filter(|((state, index), _)| state.target == target && *index == partition);
        all.map(|(_, history)| history.furthest).max().unwrap_or(0)
    }

    /// The rows that the target has stay on record, so one that comes again is still a fault.
    pub fn forget_positions(&mut self, state: StateId) {
        // The windows that a replaced state has written are still judged by what it read.
        if !self.replaced_states.contains(&state) {
            self.partitions.retain(|(each, _), _| *each != state);
            self.late_records.remove(&state);
        }
    }

    /// The states and partitions that have had a record.
    pub fn started_partitions(&self) -> BTreeSet<(StateId, i32)> {
        self.partitions.iter().filter(|(_, history)| history.furthest > 0).map(|(&key, _)| key).collect()
    }

    /// Where a bounded run ends, as far as that is known.
    pub fn ending(&self, target: Target, partition: i32) -> Option<i64> {
        match self.ending_offsets.as_ref()?.of(SOURCE, partition)? {
            PartitionOffset::Exact(offset) => Some(offset),
            _ => self.history(target, partition).ending,
        }
    }

    /// A copy gets each record once and in order, a total only grows, a window is written once, and no table is emptied.
    pub fn check_row(&mut self, state: StateId, shape: Shape, row: &Row) -> Checked {
        let target = state.target;
        match *row {
            Row::Copy { partition, offset } => {
                let ending = self.ending(target, partition);
                let history = self.partitions.entry((state, partition)).or_default();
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
            Row::Group(Group { key, count, sum, .. }) => {
                let written = WrittenGroup { count, sum, state, shape };
                let Some(before) = self.groups.entry(target).or_default().insert(key, written) else { return Ok(()) };
                require(!target.query.has_windows(), || format!("a window twice: {target:?} got {row:?}"))?;
                require(count >= before.count || state != before.state, || {
                    format!("a total went back: {target:?} got {row:?} after {}", before.count)
                })
            }
            Row::Deletion(key) => {
                let groups = self.groups.entry(target).or_default();
                let is_emptied = groups.remove(&key).is_some() && groups.is_empty();
                require(!is_emptied, || format!("an empty table: {target:?} lost its last key, {key}"))
            }
            Row::Message(..) => Ok(()),
        }
    }

    pub fn check_entry(
        &mut self,
        state: StateId,
        partition: &Partition,
        before: Option<&Entry>,
        after: &Entry,
    ) -> Checked {
        let target = state.target;
        let late = after.late_records().saturating_sub(before.map_or(0, Entry::late_records));
        *self.late_records.entry(state).or_default() += late;
        require(late == 0 || self.allows_late_records, || {
            format!("a late record: {target:?} dropped {late} in order")
        })?;
        if partition.topic != SOURCE {
            return Ok(());
        }
        let history = self.partitions.entry((state, partition.index)).or_default();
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
    pub fn check_seek(&mut self, state: StateId, partition: i32, before: &Entry, after: &Entry) -> Checked {
        let target = state.target;
        let history = self.partitions.entry((state, partition)).or_default();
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

    /// The groups of a state's records before an offset in each partition.
    pub fn answer(&self, state: StateId, shape: Shape, ends: &[i64], kafka: &Kafka) -> Groups {
        let mut groups = Groups::new();
        for (partition, offset, time) in self.counted_records(state, ends, kafka) {
            let key = if state.target.query.has_windows() { time - time % WINDOW_SECONDS } else { offset % shape.keys };
            let (count, sum) = groups.entry(key).or_default();
            *count += 1;
            *sum += offset * 8 + i64::from(partition);
        }
        groups
    }

    /// The partition, the offset and the time of each record that no seek has passed over.
    fn counted_records(&self, state: StateId, ends: &[i64], kafka: &Kafka) -> Vec<(i32, i64, i64)> {
        let mut records = Vec::new();
        for ((partition, log), &end) in (0..).zip(kafka.source()).zip(ends) {
            let skipped = self.history_of(state, partition).skipped;
            for offset in (0..end).filter(|offset| !skipped.iter().any(|skipped| skipped.contains(offset))) {
                records.push((partition, offset, START_OF_RUN + log.records[offset as usize].written_at as i64));
            }
        }
        records
    }

    /// How a target differs from what it must hold once a query of this shape has had every record.
    pub fn what_is_missing(&self, target: Target, shape: Shape, kafka: &Kafka) -> Option<String> {
        let state = self.state_in_use(target);
        let mut ends = Vec::new();
        for (partition, log) in (0..).zip(kafka.source()) {
            let next = self.history(target, partition).next;
            let end = self.ending(target, partition).unwrap_or(log.end());
            if next < end {
                return Some(format!("{target:?} has partition {partition} only up to {next} of {end}"));
            }
            ends.push(end);
        }
        if target.query == QueryKind::Copy {
            return None;
        }
        let rows = self.groups.get(&target).cloned().unwrap_or_default();
        let mut expected = self.answer(state, shape, &ends, kafka);
        let mut late = self.late_records.get(&state).copied().unwrap_or(0) as i64;
        // A record may be late for each side of a join.
        let mut least_late = if target.query == QueryKind::JoinedWindows { (late + 1) / 2 } else { late };
        if target.query.has_windows() {
            // A window lacks what was passed over or late for the query that wrote it, or that would have.
            for &old in self.replaced_states.iter().filter(|old| old.target == target) {
                let of_old = self.answer(old, shape, &ends, kafka);
                expected.retain(|start, _| rows.contains_key(start) || of_old.contains_key(start));
                expected
                    .extend(of_old.into_iter().filter(|(start, _)| rows.get(start).is_some_and(|it| it.state == old)));
                late += self.late_records.get(&old).copied().unwrap_or(0) as i64;
                least_late = 0;
            }
            // The end of a bounded run writes the open windows too.
            if self.ending_offsets.is_none() {
                let latest = self.counted_records(state, &ends, kafka).iter().map(|&(.., time)| time).max();
                expected.retain(|start, _| start + WINDOW_SECONDS <= latest.unwrap_or(0) - WATERMARK_DELAY_SECONDS);
            }
        } else if let Some(row) = rows.values().find(|row| row.shape != shape) {
            return Some(format!("wrong totals: {target:?} has {row:?}, which is not of the last query"));
        }
        let written = Groups::from_iter(rows.iter().map(|(&key, row)| (key, (row.count, row.sum))));
        let is_right = if late == 0 { written == expected } else { lacks_only(least_late..=late, &written, &expected) };
        if is_right { None } else { Some(format!("wrong totals: {target:?} has {written:?}, and not {expected:?}")) }
    }
}

/// Whether the windows lack only as many records as may have been late.
fn lacks_only(late: RangeInclusive<i64>, written: &Groups, expected: &Groups) -> bool {
    let records = |groups: &Groups| groups.values().map(|(count, _)| count).sum::<i64>();
    let has_no_more =
        written.iter().all(|(start, (count, _))| expected.get(start).is_some_and(|(most, _)| count <= most));
    has_no_more && late.contains(&(records(expected) - records(written)))
}
