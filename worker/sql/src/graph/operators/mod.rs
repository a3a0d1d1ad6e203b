//! The operators that keep state. Each is one file, and one implementation of [`Operator`].
//!
//! An operator does no I/O. It reads and writes its state through its [`Context`], and leaves its output there.

pub mod aggregate;
pub mod changing_aggregate;
pub mod context;
pub mod deduplicate;
pub mod failures;
pub mod final_rows;
pub mod join;
pub mod over;
pub mod remember;
pub mod session;
pub mod sink_keys;
pub mod top_n;
pub mod ttl;
pub mod updates;

use lockstep_state::Table;

use self::context::Context;
use crate::execute::RunResult;
use crate::graph::change::{Change, Encoded, Rows};

pub trait Operator: Send + Sync {
    /// Turns rows into the changes that [`Operator::apply`] takes. This runs in the stage that has the rows, so it is
    /// where they are summed up before a shuffle.
    fn encode(&self, input: usize, rows: &Rows) -> RunResult<Encoded>;

    /// Takes in changes to one of its inputs. None of them is late.
    fn apply(&self, input: usize, changes: Vec<Change>, context: &mut Context) -> RunResult<()>;

    /// Does what is due without input. It runs in every batch, after [`Operator::apply`].
    fn resume(&self, _context: &mut Context) -> RunResult<()> {
        Ok(())
    }

    /// Drops what the watermark proves useless, and gives the rows that waited for it.
    fn advance(&self, watermark: i64, context: &mut Context) -> RunResult<()>;

    /// Gives the rows that wait for the watermark, since a bounded run has ended.
    fn flush(&self, _context: &mut Context) -> RunResult<()> {
        Ok(())
    }

    /// Takes note that `state.ttl` is about to drop the entries of a key.
    fn forget(&self, _key: &[u8], _context: &mut Context) {}

    /// The tables that hold its state. The status counts their entries as its keys.
    fn tables(&self) -> Vec<KeyedTable>;
}

/// A table, and how its entries are found from the key of a change.
#[derive(Clone, Copy)]
pub enum KeyedTable {
    /// One entry, at [`Table::key`].
    OnePerKey(Table),
    /// Any number, at [`Table::under`].
    ManyPerKey(Table),
}

impl KeyedTable {
    pub fn table(self) -> Table {
        match self {
            Self::OnePerKey(table) | Self::ManyPerKey(table) => table,
        }
    }
}
