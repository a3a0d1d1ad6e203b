//! Runs steps whose result can differ for the same row, on rows that can be taken away again.
//!
//! `current_timestamp()`, a static table and a user's function may give something else by then. So this keeps what each
//! row gave, and takes exactly that away.

use lockstep_state::{NEVER, Table};
use lockstep_wire::{DecodeResult, Reader, WireWriter};

use super::context::Context;
use super::failures::{Failures, Site};
use super::{KeyedTable, Operator};
use crate::execute::RunResult;
use crate::graph::change::{Change, Encoded, Rows};
use crate::graph::encoding::digest;
use crate::graph::encoding::layout::{Layout, origins};
use crate::plan::Step;

pub struct Remember {
    pub input: Layout,
    pub steps: Vec<Step>,
    pub output: Layout,
    /// By a row's digest: how many copies of it there are, and the rows that each gave.
    pub given: Table,
}

/// All changes of one batch that have the same key.
pub struct NetChange<'a> {
    pub key: &'a [u8],
    /// The last that added a row, and the first that took one away.
    pub added: Option<&'a Change>,
    pub removed: Option<&'a Change>,
    pub weight: i64,
}

/// In the order of their keys.
pub fn net_changes(changes: &mut [Change]) -> Vec<NetChange<'_>> {
    changes.sort_by(|one, other| one.key.cmp(&other.key));
    let of_keys = changes.chunk_by(|one, next| one.key == next.key).map(|changes| NetChange {
        key: &changes[0].key,
        added: changes.iter().rfind(|change| change.info.weight > 0),
        removed: changes.iter().find(|change| change.info.weight <= 0),
        weight: changes.iter().fold(0, |sum, change| change.info.weight.saturating_add(sum)),
    });
    of_keys.collect()
}

/// How many copies of a row there are, and what was made of it.
#[derive(Default)]
pub struct Remembered {
    pub copies: i64,
    pub made: Vec<Vec<u8>>,
}

impl Remembered {
    pub fn load(entry: &[u8], context: &Context) -> DecodeResult<Option<Self>> {
        let Some(stored) = context.state.get(entry)? else { return Ok(None) };
        let mut reader = Reader(&stored.content);
        Ok(Some(Self { copies: reader.zigzag()?, made: reader.list(|reader| Ok(reader.bytes()?.to_vec()))? }))
    }

    pub fn store(&self, entry: &[u8], expires_at: i64, context: &mut Context) -> DecodeResult<()> {
        if self.copies <= 0 {
            return context.state.delete(entry);
        }
        let mut content = Vec::new();
        content.put_zigzag(self.copies);
        content.put_varint(self.made.len() as u64);
        for made in &self.made {
            content.put_bytes(made);
        }
        context.state.put(entry, expires_at, &content);
        Ok(())
    }
}

impl Remember {
    /// Only `state.ttl` forgets a row that is still there. What the row gives now is the best guess at what it gave.
    fn take_away_forgotten(&self, changes: &[Change], context: &mut Context) -> RunResult<()> {
        if changes.is_empty() {
            return Ok(());
        }
        let input = self.input.decode(changes.iter().map(|change| &change.body))?;
        let (output, _) = context.run_steps(&self.steps, &input)?;
        for (origin, body) in origins(&output).into_iter().zip(self.output.encode(&output)?) {
            context.emit(Change { key: Vec::new(), body, info: changes[origin].info.clone() });
        }
        Ok(())
    }
}

impl Operator for Remember {
    fn encode(&self, _: usize, rows: &Rows) -> RunResult<Encoded> {
        let mut encoded = Encoded::of_rows(rows, &[], &self.input)?;
        for change in &mut encoded.changes {
            change.key = digest(&change.body).to_vec();
        }
        Ok(encoded)
    }

    fn apply(&self, _: usize, mut changes: Vec<Change>, context: &mut Context) -> RunResult<()> {
        let mut failures = Failures::new(Site::Input, true, context)?;
        // Each row that is there after the batch, with how many copies it has then.
        let mut live = Vec::new();
        let mut forgotten = Vec::new();
        for net in net_changes(&mut changes) {
            let Some(change) = net.added.or(net.removed).cloned() else { continue };
            let entry = self.given.key(net.key);
            let before = Remembered::load(&entry, context)?.unwrap_or_default();
            failures.remove(&change.body, i64::MAX, context)?;
            context.state.delete(&entry)?;
            for row in before.made {
                context.emit(Change::row(row, before.copies.saturating_neg(), change.info.event_time));
            }
            let copies = before.copies.saturating_add(net.weight);
            if copies > 0 {
                live.push((change, Remembered { copies, made: Vec::new() }));
            } else if copies < 0 {
                forgotten.push(Change::row(change.body, copies, change.info.event_time));
            }
        }
        self.take_away_forgotten(&forgotten, context)?;
        let input = self.input.decode(live.iter().map(|(change, _)| &change.body))?;
        let (output, bad) = context.run_steps(&self.steps, &input)?;
        for (origin, row) in origins(&output).into_iter().zip(self.output.encode(&output)?) {
            live[origin].1.made.push(row);
        }
        for bad in bad {
            let change = &mut live[bad.record].0;
            change.info.weight = 1;
            failures.add(change, &self.input, &bad.reason, context)?;
            // A row that stands failed may be tried again after the watermark has passed it.
            if !context.skips_failed_rows {
                change.info.closes_at = NEVER;
            }
        }
        for (change, after) in live {
            after.store(&self.given.key(&change.key), change.info.closes_at, context)?;
            for row in after.made {
                context.emit(Change::row(row, after.copies, change.info.event_time));
            }
        }
        Ok(())
    }

    fn advance(&self, watermark: i64, context: &mut Context) -> RunResult<()> {
        context.delete_expired(self.given, watermark)
    }

    fn tables(&self) -> Vec<KeyedTable> {
        vec![KeyedTable::OnePerKey(self.given)]
    }
}
