//! `GROUP BY` and `DISTINCT` over rows that can be taken away again.
//!
//! Counts and sums subtract. Any other call keeps its values with their counts, in order: `min` and `max` read one end
//! of those, and the rest are computed again from all of them.
//!
//! A group that begins under `state.ttl` may have been there before. So it also counts the copies of each of its rows,
//! and ignores the retraction of a row that it never had.

use std::collections::BTreeMap;

use lockstep_state::{Direction, KeyRange, Table};
use lockstep_wire::{Reader, WireWriter};

use super::aggregate::{GroupRow, Grouping, distinct_key};
use super::context::Context;
use super::{KeyedTable, Operator};
use crate::execute::RunResult;
use crate::graph::accumulate::accumulator::{self, Accumulator};
use crate::graph::change::{Change, Encoded, RowInfo, Rows};
use crate::graph::encoding::codec::encode;
use crate::graph::encoding::digest;
use crate::graph::encoding::layout::keys;

/// Its groups never wait until they are final: an operator after it holds them back if they must.
pub struct ChangingAggregate {
    pub grouping: Grouping,
    /// For each group, its number of rows and its accumulators.
    pub groups: Table,
    /// For each group, call and value: how many rows have it, and its accumulator.
    pub values: Table,
}

struct Group {
    rows: i64,
    accumulators: Vec<Accumulator>,
}

impl ChangingAggregate {
    fn load(&self, key: &[u8], context: &Context) -> RunResult<Option<Group>> {
        let Some(stored) = context.state.get(&self.groups.key(key))? else { return Ok(None) };
        let mut reader = Reader(&stored.content);
        Ok(Some(Group { rows: reader.zigzag()?, accumulators: self.grouping.calls.read(reader.0)? }))
    }

    /// Applies the changes of one group, and adds its old and its new row to `rows`.
    fn update(&self, key: &[u8], changes: &[Change], rows: &mut Vec<GroupRow>, context: &mut Context) -> RunResult<()> {
        let calls = &self.grouping.calls;
        let mut info = changes.first().map_or(RowInfo::new(1, None), |change| change.info.clone());
        info.source = None;
        let mut group = Group { rows: 0, accumulators: calls.empty.clone() };
        if let Some(old) = self.load(key, context)? {
            let info = RowInfo { weight: -1, ..info.clone() };
            rows.push(GroupRow { key: key.to_vec(), accumulators: old.accumulators.clone(), info });
            group = old;
        } else if context.ttl.is_some() && !key.is_empty() {
            context.state.put(&self.row_entry(key, &[]), info.closes_at, &[]);
        }
        let counts_rows = context.state.get(&self.row_entry(key, &[]))?.is_some();
        let mut is_stale = vec![false; calls.calls.len()];
        for change in changes {
            // Only a group that state.ttl has forgotten is asked for more rows than it has.
            let mut weight = change.info.weight.max(-group.rows);
            if counts_rows {
                weight = self.count_row(key, change, context)?;
            }
            group.rows = group.rows.saturating_add(weight);
            info.include(&change.info);
            let mut reader = Reader(&change.body);
            for (call, accumulator) in group.accumulators.iter_mut().enumerate() {
                let value = reader.bytes()?;
                let mut alone = calls.empty[call].merged(reader.bytes()?)?;
                let mut times = weight;
                if !value.is_empty() {
                    let entry = distinct_key(self.values.under(key), call, value);
                    let presence = self.count_value(&entry, &alone, weight, info.closes_at, context)?;
                    if calls.is_distinct(call) {
                        times = presence;
                    }
                }
                if let Some(non_finite) = alone.non_finite() {
                    is_stale[call] |= std::mem::take(non_finite) != 0.0;
                }
                if accumulator.can_subtract() {
                    accumulator.add_times(&alone, times)?;
                } else {
                    is_stale[call] |= !value.is_empty();
                }
            }
        }
        if group.rows == 0 {
            context.state.delete(&self.groups.key(key))?;
            context.state.delete_range(&KeyRange::with_prefix(&self.values.under(key)))?;
            if !key.is_empty() {
                return Ok(());
            }
            group.accumulators = calls.empty.clone();
        }
        for (call, accumulator) in group.accumulators.iter_mut().enumerate() {
            if is_stale[call] {
                self.compute_again(key, call, accumulator, context)?;
            }
        }
        let mut content = Vec::new();
        content.put_zigzag(group.rows);
        content.extend(accumulator::write_all(&group.accumulators));
        context.state.put(&self.groups.key(key), info.closes_at, &content);
        rows.push(GroupRow {
            key: key.to_vec(),
            accumulators: group.accumulators,
            info: RowInfo { weight: 1, ..info },
        });
        Ok(())
    }

    /// The entry with the copies of one of a group's rows. That of no digest says that the group counts them.
    fn row_entry(&self, key: &[u8], digest: &[u8]) -> Vec<u8> {
        distinct_key(self.values.under(key), self.grouping.calls.calls.len(), digest)
    }

    /// Adds a change to the copies of its row, and gives as much of its weight as counts.
    fn count_row(&self, key: &[u8], change: &Change, context: &mut Context) -> RunResult<i64> {
        let entry = self.row_entry(key, &digest(&change.body));
        let before = context.state.get(&entry)?.map_or(Ok(0), |stored| Reader(&stored.content).zigzag())?;
        let after = before.saturating_add(change.info.weight).max(0);
        if after > 0 {
            let mut content = Vec::new();
            content.put_zigzag(after);
            context.state.put(&entry, change.info.closes_at, &content);
        } else {
            context.state.delete(&entry)?;
        }
        Ok(after - before)
    }

    /// Adds to the count of a value. Gives 1 if the value is new, -1 if it is gone, and otherwise 0.
    fn count_value(
        &self,
        entry: &[u8],
        alone: &Accumulator,
        weight: i64,
        closes_at: i64,
        context: &mut Context,
    ) -> RunResult<i64> {
        let before = context.state.get(entry)?.map_or(Ok(0), |stored| Reader(&stored.content).zigzag())?;
        let after = before.saturating_add(weight);
        if after > 0 {
            let mut content = Vec::new();
            content.put_zigzag(after);
            alone.write(&mut content);
            context.state.put(entry, closes_at, &content);
        } else {
            context.state.delete(entry)?;
        }
        Ok(i64::from(after > 0) - i64::from(before > 0))
    }

    fn compute_again(
        &self,
        key: &[u8],
        call: usize,
        accumulator: &mut Accumulator,
        context: &Context,
    ) -> RunResult<()> {
        let calls = &self.grouping.calls;
        let range = KeyRange::with_prefix(&distinct_key(self.values.under(key), call, &[]));
        let (direction, wanted) = match accumulator {
            Accumulator::MinMax { greatest: true, .. } => (Direction::Descending, 1),
            Accumulator::MinMax { greatest: false, .. } => (Direction::Ascending, 1),
            _ => (Direction::Ascending, usize::MAX),
        };
        let mut fresh = calls.empty[call].clone();
        for entry in context.state.scan(&range, direction).take(wanted) {
            let (_, stored) = entry?;
            let mut reader = Reader(&stored.content);
            let count = reader.zigzag()?;
            fresh.add_times(&calls.empty[call].merged(reader.0)?, if calls.is_distinct(call) { 1 } else { count })?;
        }
        match (accumulator.non_finite(), fresh.non_finite()) {
            (Some(non_finite), Some(fresh)) => *non_finite = *fresh,
            _ => *accumulator = fresh,
        }
        Ok(())
    }
}

impl Operator for ChangingAggregate {
    /// For each call the body has the value, if that is to be kept, and then the accumulator of the row alone.
    fn encode(&self, _: usize, rows: &Rows) -> RunResult<Encoded> {
        let calls = &self.grouping.calls;
        let arguments = calls.arguments(&rows.frame)?;
        let mut encoded = Encoded::default();
        for (row, key) in keys(&rows.frame, &Vec::from_iter(self.grouping.keys.ids()))?.into_iter().enumerate() {
            let mut body = Vec::new();
            for (call, arguments) in arguments.iter().enumerate() {
                let mut alone = arguments.alone(&calls.empty[call], row);
                let is_finite = alone.non_finite().is_none_or(|non_finite| *non_finite == 0.0);
                let is_kept = calls.is_distinct(call) || !alone.can_subtract() || !is_finite;
                let has_value = arguments.counts(row) && arguments.values.last().is_some_and(|last| !last.is_null(row));
                // The last argument is the one that max_by compares.
                let value = if is_kept && has_value { encode(arguments.values.iter().rev(), row) } else { Vec::new() };
                body.put_bytes(&value);
                body.put_bytes(&alone.to_bytes());
            }
            encoded.push(row, Change { key, body, info: rows.info[row].clone() });
        }
        Ok(encoded)
    }

    fn apply(&self, _: usize, changes: Vec<Change>, context: &mut Context) -> RunResult<()> {
        let mut groups: BTreeMap<Vec<u8>, Vec<Change>> = BTreeMap::new();
        for mut change in changes {
            groups.entry(std::mem::take(&mut change.key)).or_default().push(change);
        }
        let mut rows = Vec::new();
        for (key, changes) in &groups {
            self.update(key, changes, &mut rows, context)?;
        }
        self.grouping.emit(rows, context)
    }

    fn resume(&self, context: &mut Context) -> RunResult<()> {
        if !self.grouping.needs_empty_group(context) || context.state.get(&self.groups.key(&[]))?.is_some() {
            return Ok(());
        }
        let mut rows = Vec::new();
        self.update(&[], &[], &mut rows, context)?;
        self.grouping.emit(rows, context)
    }

    fn advance(&self, watermark: i64, context: &mut Context) -> RunResult<()> {
        context.delete_expired(self.groups, watermark)?;
        context.delete_expired(self.values, watermark)
    }

    fn tables(&self) -> Vec<KeyedTable> {
        vec![KeyedTable::OnePerKey(self.groups), KeyedTable::ManyPerKey(self.values)]
    }
}
