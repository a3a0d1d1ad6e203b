//! Turns changes into upserts and deletions, where each key of the sink has at most one row of the operator before.
//!
//! It runs the query's last steps on a key's old and new row, and sends nothing if they give the same. It needs state
//! only for a key that has a row but is not in the sink, as under `HAVING`, so that no deletion is sent for that.
//!
//! Once those steps are edited, the old row no longer tells what the sink has. A key whose old and new row give the same
//! is then sent once more, and from there on a digest of its row is kept.

use arrow::array::AsArray;
use lockstep_state::{NEVER, Table};

use super::context::Context;
use super::failures::{Failures, Site};
use super::remember::net_changes;
use super::{KeyedTable, Operator};
use crate::execute::RunResult;
use crate::execute::frame::Frame;
use crate::expr::ColumnId;
use crate::graph::change::{Change, Encoded, Rows};
use crate::graph::encoding::codec::{Encoder, encode};
use crate::graph::encoding::digest;
use crate::graph::encoding::layout::{Layout, origins};
use crate::graph::encoding::result::{KEY_PREFIX, ResultValue};
use crate::plan::Step;

/// The steps after a query's last operator with state. The last stage runs them again, on the results.
#[derive(Clone)]
pub struct Tail {
    pub input: Layout,
    pub steps: Vec<Step>,
    /// The query's columns.
    pub output: Layout,
}

/// A column, or one end of a window.
#[derive(Clone, Copy, PartialEq)]
pub struct KeyPart {
    pub column: ColumnId,
    pub field: Option<usize>,
}

/// Rows whole, each under its values in these parts.
pub fn encode_by(key: &[KeyPart], layout: &Layout, rows: &Rows) -> RunResult<Encoded> {
    let parts = key.iter().map(|part| part.encoder(&rows.frame)).collect::<RunResult<Vec<_>>>()?;
    let mut encoded = Encoded::default();
    for (row, body) in layout.encode(&rows.frame)?.into_iter().enumerate() {
        encoded.push(row, Change { key: encode(&parts, row), body, info: rows.info[row].clone() });
    }
    Ok(encoded)
}

impl KeyPart {
    pub fn encoder(&self, frame: &Frame) -> RunResult<Encoder> {
        let array = frame.array(self.column)?;
        let field = self.field.zip(array.as_struct_opt()).map(|(field, window)| window.column(field));
        Ok(Encoder::new(field.unwrap_or(&array))?)
    }
}

pub struct Updates {
    pub key: Vec<KeyPart>,
    pub tail: Tail,
    /// Whether the rows are those of a single aggregate, which loses one only while a total overflows. The sink then
    /// keeps the last good total.
    pub is_single_aggregate: bool,
    pub sink_deletes: bool,
    /// Whether no other row can have the same key in the sink. Only an output that began without a stage for the
    /// sink's keys can lack this.
    pub owns_sink_key: bool,
    /// What the sink has of a key, where the key's row does not tell: nothing if it has no row, and otherwise a digest.
    pub in_sink: Table,
    /// A hash of the output's columns.
    pub tail_meaning: u64,
    /// One entry: `tail_meaning` if that has never changed, and otherwise nothing.
    pub first_tail: Table,
}

/// Stands for the digest of a row that is in the sink, and is not known.
const UNKNOWN_ROW: [u8; 1] = [0];

/// What the last steps make of a row: the output's rows as bytes, which are empty if there are none, or why they fail.
type Made = Result<Vec<u8>, String>;

impl Updates {
    fn run_tail(&self, rows: &[&Change], context: &Context) -> RunResult<Vec<Made>> {
        let input = self.tail.input.decode(rows.iter().map(|change| &change.body))?;
        let (output, bad) = context.run_steps(&self.tail.steps, &input)?;
        let mut made = vec![Vec::new(); rows.len()];
        for (origin, row) in origins(&output).into_iter().zip(self.tail.output.encode(&output)?) {
            made[origin].extend(row);
        }
        let mut made = Vec::from_iter(made.into_iter().map(Ok));
        for bad in bad {
            made[bad.record] = Err(bad.reason);
        }
        Ok(made)
    }

    fn send(change: &Change, value: ResultValue, context: &mut Context) {
        let key = [&KEY_PREFIX, &change.key[..]].concat();
        context.emit(Change { key, body: value.encode(), info: change.info.clone() });
    }

    /// Whether the last steps differ from what they were at any earlier batch.
    fn was_edited(&self, context: &mut Context) -> RunResult<bool> {
        let entry = self.first_tail.key(&[]);
        let meaning = self.tail_meaning.to_be_bytes();
        let was_edited = context.state.get(&entry)?.is_some_and(|first| *first.content != meaning);
        context.state.put(&entry, NEVER, if was_edited { &[] } else { &meaning });
        Ok(was_edited)
    }

    fn update(
        &self,
        key: &[u8],
        [old, new]: [Option<(&Change, Made)>; 2],
        was_edited: bool,
        failures: &mut Failures,
        context: &mut Context,
    ) -> RunResult<()> {
        let entry = self.in_sink.key(key);
        let known = context.state.get(&entry)?.map(|stored| stored.content);
        let has_digest = known.as_ref().is_some_and(|digest| !digest.is_empty());
        let mut is_written = has_digest;
        let mut is_unchanged = false;
        if let Some((change, made)) = &old {
            let had_failed = failures.remove(&change.body, i64::MAX, context)? > 0;
            // Unless the state says otherwise, a row was written: an edit may have changed what the steps make of it.
            let gives_none = made.as_ref().is_ok_and(Vec::is_empty);
            is_written |= known.is_none() && (self.owns_sink_key || !gives_none);
            is_unchanged = is_written && !had_failed && new.as_ref().is_some_and(|(_, now)| now == made);
        }
        let Some((change, made)) = new else {
            let Some((old, _)) = old else { return Ok(()) };
            if !self.is_single_aggregate {
                context.state.delete(&entry)?;
                if is_written {
                    Self::send(old, ResultValue::deletion(&old.body), context);
                }
            } else if is_written && self.sink_deletes {
                context.state.put(&entry, old.info.closes_at, &UNKNOWN_ROW);
            }
            return Ok(());
        };
        let closes_at = change.info.closes_at;
        match made {
            Ok(rows) if !rows.is_empty() => {
                if was_edited && (is_unchanged || has_digest) {
                    let digest = digest(&rows);
                    is_unchanged = known.as_deref() == Some(&digest);
                    context.state.put(&entry, closes_at, &digest);
                } else {
                    context.state.delete(&entry)?;
                }
                if !is_unchanged {
                    Self::send(change, ResultValue::row(&change.body), context);
                }
            }
            Ok(_) if self.sink_deletes => {
                context.state.put(&entry, closes_at, &[]);
                // The last stage finds that the row gives none, and deletes its key.
                if is_written {
                    Self::send(change, ResultValue::row(&change.body), context);
                }
            }
            Ok(_) => context.state.delete(&entry)?,
            Err(reason) => {
                failures.add(change, &self.tail.input, &reason, context)?;
                if !is_written {
                    context.state.put(&entry, closes_at, &[]);
                }
            }
        }
        Ok(())
    }
}

impl Operator for Updates {
    fn encode(&self, _: usize, rows: &Rows) -> RunResult<Encoded> {
        encode_by(&self.key, &self.tail.input, rows)
    }

    fn apply(&self, _: usize, mut changes: Vec<Change>, context: &mut Context) -> RunResult<()> {
        let mut failures = Failures::new(Site::Input, true, context)?;
        let was_edited = self.was_edited(context)?;
        let by_key = net_changes(&mut changes);
        let rows = Vec::from_iter(by_key.iter().flat_map(|net| net.removed.into_iter().chain(net.added)));
        let mut made = self.run_tail(&rows, context)?.into_iter();
        for net in &by_key {
            let old = net.removed.into_iter().zip(made.by_ref()).next();
            let new = net.added.into_iter().zip(made.by_ref()).next();
            self.update(net.key, [old, new], was_edited, &mut failures, context)?;
        }
        Ok(())
    }

    fn advance(&self, watermark: i64, context: &mut Context) -> RunResult<()> {
        context.delete_expired(self.in_sink, watermark)
    }

    fn tables(&self) -> Vec<KeyedTable> {
        vec![KeyedTable::OnePerKey(self.in_sink)]
    }
}
