//! For `outputMode: Append`: holds rows that can change until the watermark makes them final.

use lockstep_state::{NEVER, Table};
use lockstep_wire::{Reader, WireWriter};

use super::context::Context;
use super::{KeyedTable, Operator};
use crate::execute::RunResult;
use crate::graph::change::{Change, Encoded, Rows};
use crate::graph::encoding::layout::Layout;

pub struct FinalRows {
    pub layout: Layout,
    /// Each row that waits, with its weight.
    pub held: Table,
    /// The rows that the end of a bounded run has written before they were final.
    pub flushed: Table,
}

impl FinalRows {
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

    fn apply(&self, _: usize, changes: Vec<Change>, context: &mut Context) -> RunResult<()> {
        for Change { body, info, .. } in changes {
            let entry = self.held.key(&body);
            let held = context.state.get(&entry)?.map_or(Ok(0), |stored| Reader(&stored.content).zigzag())?;
            let weight = held.saturating_add(info.weight);
            if weight < 0 && context.state.get(&self.flushed.key(&body))?.is_some() {
                context.report_late(None, true);
            }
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
