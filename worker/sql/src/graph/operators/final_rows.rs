//! For `outputMode: Append`: holds rows that can change until the watermark makes them final.
//!
//! The end of a bounded run writes them early. If a later run replaces such a row, the row that takes its place is not
//! written, and the change counts as late.

use std::collections::BTreeMap;

use lockstep_state::{NEVER, Table};
use lockstep_wire::{Reader, WireWriter};

use super::context::Context;
use super::{KeyedTable, Operator};
use crate::execute::RunResult;
use crate::expr::ColumnId;
use crate::graph::change::{Change, Encoded, Rows};
use crate::graph::encoding::layout::{Layout, keys};

/// Which of a batch's new rows take the place of one that it takes away.
pub enum Successor {
    /// All with the same values in these columns.
    SameIn(Vec<ColumnId>),
    /// Of the sessions with this key, the first that ends no earlier.
    Session(Vec<ColumnId>),
}

pub struct FinalRows {
    pub layout: Layout,
    pub successor: Successor,
    /// Each row that waits, with its weight.
    pub held: Table,
    /// The rows that the end of a bounded run has written before they were final.
    pub flushed: Table,
}

impl FinalRows {
    /// The indexes of the changes that add the successor of a flushed row, given those that take such a row away.
    fn successors(&self, changes: &[Change], replaced: &[usize]) -> RunResult<Vec<usize>> {
        let (Successor::SameIn(columns) | Successor::Session(columns)) = &self.successor;
        let keys = keys(&self.layout.decode(changes.iter().map(|change| &change.body))?, columns)?;
        let mut added: BTreeMap<&[u8], Vec<usize>> = BTreeMap::new();
        for index in (0..changes.len()).filter(|&index| changes[index].info.weight > 0) {
            added.entry(&keys[index]).or_default().push(index);
        }
        let closes_at = |index: usize| changes[index].info.closes_at;
        let mut successors = Vec::new();
        for &old in replaced {
            if let Successor::Session(_) = self.successor {
                let sessions = added.get(&keys[old][..]).into_iter().flatten().copied();
                successors
                    .extend(sessions.filter(|&new| closes_at(new) >= closes_at(old)).min_by_key(|&new| closes_at(new)));
            } else {
                successors.extend(added.remove(&keys[old][..]).unwrap_or_default());
            }
        }
        Ok(successors)
    }

    fn held_copies(&self, row: &[u8], context: &Context) -> RunResult<i64> {
        let Some(stored) = context.state.get(&self.held.key(row))? else { return Ok(0) };
        Ok(Reader(&stored.content).zigzag()?)
    }

    /// Reports the changes that replace a flushed row, and treats the successors as flushed too.
    fn drop_late(&self, changes: &mut [Change], context: &mut Context) -> RunResult<()> {
        let mut replaced = Vec::new();
        for (index, Change { body, info, .. }) in changes.iter().enumerate() {
            let is_flushed = info.weight < 0 && context.state.get(&self.flushed.key(body))?.is_some();
            if is_flushed && self.held_copies(body, context)?.saturating_add(info.weight) < 0 {
                context.report_late(None, true);
                replaced.push(index);
            }
        }
        if replaced.is_empty() {
            return Ok(());
        }
        for index in self.successors(changes, &replaced)? {
            let Change { body, info, .. } = &mut changes[index];
            context.state.put(&self.flushed.key(body), info.closes_at.min(NEVER - 1), &[]);
            info.weight = 0;
        }
        Ok(())
    }

    fn release(&self, time: i64, is_flush: bool, context: &mut Context) -> RunResult<()> {
        for entry in context.expired(self.held, time)? {
            let Some(stored) = context.state.get(&entry)? else { continue };
            context.state.delete(&entry)?;
            let row = self.held.rest(&entry);
            if is_flush {
                context.state.put(&self.flushed.key(row), stored.expires_at, &[]);
            }
            context.emit(Change::row(row.to_vec(), Reader(&stored.content).zigzag()?, Some(stored.expires_at)));
        }
        Ok(())
    }
}

impl Operator for FinalRows {
    fn encode(&self, _: usize, rows: &Rows) -> RunResult<Encoded> {
        Encoded::of_rows(rows, &[], &self.layout)
    }

    fn apply(&self, _: usize, mut changes: Vec<Change>, context: &mut Context) -> RunResult<()> {
        self.drop_late(&mut changes, context)?;
        for Change { body, info, .. } in changes {
            let entry = self.held.key(&body);
            let weight = self.held_copies(&body, context)?.saturating_add(info.weight);
            if weight > 0 {
                let mut content = Vec::new();
                content.put_zigzag(weight);
                // A row with no time is never final, but the end of a bounded run writes it too.
                context.state.put(&entry, info.closes_at.min(NEVER - 1), &content);
            } else {
                context.state.delete(&entry)?;
            }
        }
        Ok(())
    }

    fn advance(&self, watermark: i64, context: &mut Context) -> RunResult<()> {
        self.release(watermark, false, context)?;
        context.delete_expired(self.flushed, watermark)
    }

    fn flush(&self, context: &mut Context) -> RunResult<()> {
        self.release(NEVER, true, context)
    }

    fn tables(&self) -> Vec<KeyedTable> {
        vec![KeyedTable::OnePerKey(self.held)]
    }
}
