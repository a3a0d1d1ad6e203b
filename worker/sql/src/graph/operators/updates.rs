//! Turns changes into upserts and deletions, where each key of the sink has at most one row of the operator before.
//!
//! It runs the query's last steps on a key's old and new row, and sends nothing if they give the same. It needs state
//! only for a key that has a row but is not in the sink, as under `HAVING`, so that no deletion is sent for that.

use arrow::array::AsArray;
use lockstep_state::Table;

use super::context::Context;
use super::failures::{Failures, Site};
use super::remember::net_changes;
use super::{KeyedTable, Operator};
use crate::execute::RunResult;
use crate::execute::frame::Frame;
use crate::expr::ColumnId;
use crate::graph::change::{Change, Encoded, Rows};
use crate::graph::encoding::codec::{Encoder, encode};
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
    /// The keys that have a row, and none in the sink.
    pub unwritten: Table,
}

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

    fn update(
        &self,
        key: &[u8],
        old: Option<(&Change, Made)>,
        new: Option<(&Change, Made)>,
        failures: &mut Failures,
        context: &mut Context,
    ) -> RunResult<()> {
        let unwritten = self.unwritten.key(key);
        let mut written = None;
        let mut is_current = false;
        if let Some((change, made)) = &old {
            let had_failed = failures.remove(&change.body, i64::MAX, context)? > 0;
            // Unless the state says otherwise, a row was written: an edit may have changed what the steps make of it.
            let gives_none = made.as_ref().is_ok_and(Vec::is_empty);
            if context.state.get(&unwritten)?.is_none() && (self.owns_sink_key || !gives_none) {
                written = Some(*change);
                is_current = !had_failed && new.as_ref().is_some_and(|(_, now)| now == made);
            }
        }
        let Some((change, made)) = new else {
            if !self.is_single_aggregate {
                context.state.delete(&unwritten)?;
                if let Some(old) = written {
                    Self::send(old, ResultValue::deletion(&old.body), context);
                }
            }
            return Ok(());
        };
        match made {
            Ok(rows) if !rows.is_empty() => {
                context.state.delete(&unwritten)?;
                if !is_current {
                    Self::send(change, ResultValue::row(&change.body), context);
                }
                return Ok(());
            }
            // The last stage finds that the row gives none, and deletes its key.
            Ok(_) if written.is_some() && self.sink_deletes => {
                Self::send(change, ResultValue::row(&change.body), context)
            }
            Ok(_) => {}
            Err(reason) => {
                failures.add(change, &self.tail.input, &reason, context)?;
                if written.is_some() {
                    return Ok(());
                }
            }
        }
        if self.sink_deletes {
            context.state.put(&unwritten, change.info.closes_at, &[]);
        }
        Ok(())
    }
}

impl Operator for Updates {
    fn encode(&self, _: usize, rows: &Rows) -> RunResult<Encoded> {
        encode_by(&self.key, &self.tail.input, rows)
    }

    fn apply(&self, _: usize, changes: Vec<Change>, context: &mut Context) -> RunResult<()> {
        let mut failures = Failures::new(Site::Input, true, context)?;
        let by_key = net_changes(changes);
        let rows = Vec::from_iter(by_key.values().flat_map(|net| net.removed.iter().chain(&net.added)));
        let mut made = self.run_tail(&rows, context)?.into_iter();
        for (key, net) in &by_key {
            let old = net.removed.iter().zip(made.by_ref()).next();
            let new = net.added.iter().zip(made.by_ref()).next();
            self.update(key, old, new, &mut failures, context)?;
        }
        Ok(())
    }

    fn advance(&self, watermark: i64, context: &mut Context) -> RunResult<()> {
        context.delete_expired(self.unwritten, watermark)
    }

    fn tables(&self) -> Vec<KeyedTable> {
        vec![KeyedTable::OnePerKey(self.unwritten)]
    }
}
