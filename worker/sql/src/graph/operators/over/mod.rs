//! Functions with `OVER`, other than a ranking with a limit.
//!
//! It keeps each key's rows in order, each with the values that it was given. A change loads the rows whose frames
//! reach it, and those that their frames reach, and gives the differences. A running total goes on from the row before,
//! so adding a row at the end costs the same however many there are.

mod functions;
mod reach;

use std::collections::BTreeMap;
use std::ops::Range;

use arrow::compute::SortOptions;
use lockstep_state::{Bytes, Direction, KeyRange, Table, Value};
use lockstep_wire::{DecodeResult, Reader, WireWriter};

pub use self::functions::Function;
pub use self::reach::Reach;
use super::context::Context;
use super::failures::{Failures, Site};
use super::{KeyedTable, Operator};
use crate::execute::RunResult;
use crate::execute::frame::Frame;
use crate::expr::ColumnId;
use crate::graph::change::{Change, Encoded, Rows};
use crate::graph::encoding::layout::{Layout, sort_keys};
use crate::graph::expiry::{Expiry, has_passed};
use crate::limits::MAX_SHUFFLED_BYTES;

/// The length of the number that tells equal rows apart, at the end of an entry's key.
const COPY_BYTES: usize = 4;

pub struct Over {
    pub key: Vec<ColumnId>,
    pub order: Vec<(ColumnId, SortOptions)>,
    /// Its rows have these columns, and then the value of each function. Rows that tie are ordered by all of them.
    pub layout: Layout,
    pub functions: Vec<Function>,
    pub reach: Reach,
    /// When a key gets no further change.
    pub key_expiry: Expiry,
    /// When no change can come before a row any more, if the rows are ordered by their event time.
    pub row_expiry: Expiry,
    /// By key, sort key, row and copy.
    pub rows: Table,
}

/// A stored row.
struct Row {
    entry: Bytes,
    expires_at: i64,
    key_closes_at: i64,
    order: Vec<u8>,
    /// The least and the greatest sort key that its `RANGE` frames reach.
    reaches_from: Vec<u8>,
    reaches_until: Vec<u8>,
    /// For each function, what it has gathered from the key's first row up to this one.
    running: Vec<Vec<u8>>,
    /// The functions' values as they were given. Empty until then, and while one fails.
    values: Vec<u8>,
}

impl Row {
    fn read((entry, stored): (Bytes, Value)) -> DecodeResult<Self> {
        let mut reader = Reader(&stored.content);
        Ok(Self {
            entry,
            expires_at: stored.expires_at,
            key_closes_at: reader.zigzag()?,
            order: reader.bytes()?.to_vec(),
            reaches_from: reader.bytes()?.to_vec(),
            reaches_until: reader.bytes()?.to_vec(),
            running: reader.list(|reader| Ok(reader.bytes()?.to_vec()))?,
            values: reader.0.to_vec(),
        })
    }

    fn put(&self, context: &mut Context) {
        let mut content = Vec::new();
        content.put_zigzag(self.key_closes_at);
        for bytes in [&self.order, &self.reaches_from, &self.reaches_until] {
            content.put_bytes(bytes);
        }
        content.put_varint(self.running.len() as u64);
        for running in &self.running {
            content.put_bytes(running);
        }
        content.extend_from_slice(&self.values);
        context.state.put(&self.entry, self.expires_at, &content);
    }
}

/// The first and the last change to one key, each as the start of its entries' keys and its sort key.
struct Changed {
    first: (Vec<u8>, Vec<u8>),
    last: (Vec<u8>, Vec<u8>),
    event_time: Option<i64>,
}

/// One key's part of the rows that are loaded.
struct Span {
    loaded: Range<usize>,
    /// The rows whose values may have changed.
    affected: Range<usize>,
}

impl Over {
    /// The input's row in the key of an entry.
    fn columns<'a>(&self, row: &'a Row) -> DecodeResult<&'a [u8]> {
        let mut reader = Reader(self.rows.rest(&row.entry));
        reader.bytes()?;
        reader.take(row.order.len())?;
        reader.take(reader.0.len().saturating_sub(COPY_BYTES))
    }

    /// The sort key that each row has in a column with a bound of a `RANGE` frame.
    fn bound_keys(&self, frame: &Frame, column: ColumnId) -> RunResult<Vec<Vec<u8>>> {
        sort_keys(frame, &[(column, self.order.first().map(|(_, options)| *options).unwrap_or_default())])
    }

    fn take_away(
        &self,
        row: &Row,
        event_time: Option<i64>,
        failures: &Failures,
        context: &mut Context,
    ) -> RunResult<()> {
        if row.values.is_empty() {
            failures.remove(self.columns(row)?, 1, context)?;
        } else {
            context.emit(Change::row([self.columns(row)?, &row.values].concat(), -1, event_time));
        }
        Ok(())
    }

    /// Adds and removes rows, and says where each key has changed. New rows have no values yet.
    fn store(
        &self,
        changes: &[Change],
        failures: &Failures,
        context: &mut Context,
    ) -> RunResult<BTreeMap<Vec<u8>, Changed>> {
        let frame = self.layout.decode(changes.iter().map(|change| &change.body))?;
        let orders = sort_keys(&frame, &self.order)?;
        let bounds = self.reach.bound_columns.iter().map(|column| self.bound_keys(&frame, *column));
        let bounds = bounds.collect::<RunResult<Vec<_>>>()?;
        let key_expiries = self.key_expiry.of_rows(&frame)?;
        let row_expiries = self.row_expiry.of_rows(&frame)?;
        let mut changed: BTreeMap<Vec<u8>, Changed> = BTreeMap::new();
        for (index, (change, order)) in changes.iter().zip(&orders).enumerate() {
            let prefix = self.rows.under(&change.key);
            let start = [&prefix[..], order, &change.body].concat();
            let copy = |number: i64| [&start[..], &(number as u32).to_be_bytes()].concat();
            let mut copies = 0;
            if let Some((last, _)) = context.state.first(&KeyRange::with_prefix(&start), Direction::Descending)? {
                copies = i64::from(u32::from_be_bytes(Reader(&last[start.len()..]).array()?)) + 1;
            }
            let after = copies.saturating_add(change.info.weight).max(0);
            for number in after..copies {
                let entry = copy(number);
                let Some(stored) = context.state.get(&entry)? else { continue };
                context.state.delete(&entry)?;
                self.take_away(&Row::read((entry.into(), stored))?, change.info.event_time, failures, context)?;
            }
            for number in copies..after {
                let reached = || bounds.iter().map(|bounds| &bounds[index]).chain([order]);
                let row = Row {
                    entry: copy(number).into(),
                    expires_at: key_expiries[index].min(row_expiries[index]),
                    key_closes_at: key_expiries[index],
                    order: order.clone(),
                    reaches_from: reached().min().unwrap_or(order).clone(),
                    reaches_until: reached().max().unwrap_or(order).clone(),
                    running: Vec::new(),
                    values: Vec::new(),
                };
                row.put(context);
            }
            let place = (start, order.clone());
            let new = || Changed { first: place.clone(), last: place.clone(), event_time: None };
            let known = changed.entry(prefix).or_insert_with(new);
            known.event_time = known.event_time.max(change.info.event_time);
            if place < known.first {
                known.first = place;
            } else if place > known.last {
                known.last = place;
            }
        }
        Ok(changed)
    }
}

impl Operator for Over {
    fn encode(&self, _: usize, rows: &Rows) -> RunResult<Encoded> {
        let mut encoded = Encoded::of_rows(rows, &self.key, &self.layout)?;
        for (row, order) in sort_keys(&rows.frame, &self.order)?.iter().enumerate() {
            let change = &encoded.changes[row];
            if change.key.len() + order.len() + change.body.len() > MAX_SHUFFLED_BYTES {
                encoded.too_large.push((row, MAX_SHUFFLED_BYTES));
            }
        }
        Ok(encoded)
    }

    fn apply(&self, _: usize, changes: Vec<Change>, context: &mut Context) -> RunResult<()> {
        let mut failures = Failures::new(Site::Operator, true, context)?;
        let changed = self.store(&changes, &failures, context)?;
        let mut rows = Vec::new();
        let mut spans = Vec::new();
        for (prefix, changed) in &changed {
            spans.push(self.reach.load(prefix, changed, &mut rows, context)?);
        }
        let frame = self.layout.decode(rows.iter().map(|row| self.columns(row)).collect::<DecodeResult<Vec<_>>>()?)?;
        let mut computed = Vec::new();
        for (index, function) in self.functions.iter().enumerate() {
            let bound_keys = |column| self.bound_keys(&frame, column);
            computed.push(function.compute(index, &frame, &rows, &spans, &bound_keys)?.into_iter());
        }
        for (span, changed) in spans.iter().zip(changed.values()) {
            for row in &mut rows[span.affected.clone()] {
                let (running, values): (Vec<_>, Vec<_>) = computed.iter_mut().filter_map(Iterator::next).unzip();
                let values = values.into_iter().collect::<Result<Vec<_>, String>>().map(|values| values.concat());
                let is_new = row.running.is_empty();
                let has_changed = is_new || values.as_deref().unwrap_or_default() != row.values;
                if !has_changed && running == row.running {
                    continue;
                }
                if has_changed {
                    if !is_new {
                        self.take_away(row, changed.event_time, &failures, context)?;
                    }
                    let mut change = Change::row(self.columns(row)?.to_vec(), 1, changed.event_time);
                    match &values {
                        Ok(values) => {
                            change.body.extend(values);
                            context.emit(change);
                        }
                        Err(reason) => failures.add(&change, &self.layout, reason, context)?,
                    }
                }
                row.running = running;
                row.values = values.unwrap_or_default();
                row.put(context);
            }
        }
        Ok(())
    }

    fn advance(&self, watermark: i64, context: &mut Context) -> RunResult<()> {
        // For each key, its last row before which no change can come any more.
        let mut last_passed = BTreeMap::new();
        for entry in context.expired(self.rows, watermark)? {
            let Some(stored) = context.state.get(&entry)? else { continue };
            let row = Row::read((entry, stored))?;
            if has_passed(Some(watermark), row.key_closes_at) {
                context.state.delete(&row.entry)?;
                continue;
            }
            let row = Row { expires_at: row.key_closes_at, ..row };
            row.put(context);
            last_passed.insert(self.rows.under(Reader(self.rows.rest(&row.entry)).bytes()?), row);
        }
        for (prefix, row) in last_passed {
            let (needed, _) = self.reach.rows_before(&prefix, &row.entry, &row.order, &row.reaches_from, context)?;
            let first = needed.first().map_or(&row.entry, |first| &first.entry);
            context.state.delete_range(&KeyRange::with_prefix(&prefix).before(first))?;
        }
        Ok(())
    }

    fn tables(&self) -> Vec<KeyedTable> {
        vec![KeyedTable::ManyPerKey(self.rows)]
    }
}
