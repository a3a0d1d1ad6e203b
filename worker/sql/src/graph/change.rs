//! Rows with weights: what operators pass to each other.
//!
//! An update is the old row with the weight -1 and the new one with +1. Weights add up in any order, so workers need
//! not agree on one. A row is taken away by the same partition that added it, and Kafka keeps their order, so at no
//! point has more of a row been taken away than was added.

use std::sync::Arc;

use foldhash::{HashMap, HashMapExt};
use lockstep_state::NEVER;

use crate::execute::RunResult;
use crate::execute::frame::Frame;
use crate::expr::ColumnId;
use crate::graph::encoding::layout::{Layout, keys};
use crate::limits::MAX_SHUFFLED_BYTES;

/// A partition of the source: its topic and its index.
pub type SourcePartition = (String, i32);

/// The source records behind a row or a partial aggregate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SourceRecords {
    pub partition: Arc<SourcePartition>,
    pub first_offset: i64,
    pub records: u64,
}

/// What goes with a row besides its values.
#[derive(Clone, Debug)]
pub struct RowInfo {
    /// How many copies of the row are added, or if negative taken away.
    pub weight: i64,
    /// The event time of the record that caused it. Only `state.ttl` needs it.
    pub event_time: Option<i64>,
    /// The row is late once the watermark has reached this time.
    pub closes_at: i64,
    /// Known only until the row is combined with others.
    pub source: Option<SourceRecords>,
}

impl RowInfo {
    pub fn new(weight: i64, event_time: Option<i64>) -> Self {
        Self { weight, event_time, closes_at: NEVER, source: None }
    }

    pub fn source_partition(&self) -> Option<&SourcePartition> {
        self.source.as_ref().map(|source| &*source.partition)
    }

    /// Takes in a later row of the same source partition that is summed up with this one.
    pub fn include(&mut self, other: &Self) {
        self.event_time = self.event_time.max(other.event_time);
        self.closes_at = self.closes_at.min(other.closes_at);
        if let (Some(own), Some(other)) = (&mut self.source, &other.source) {
            own.first_offset = own.first_offset.min(other.first_offset);
            own.records += other.records;
        }
    }
}

/// Rows as columns.
pub struct Rows {
    pub frame: Frame,
    pub info: Vec<RowInfo>,
}

/// A row or a partial aggregate, as bytes.
#[derive(Clone, Debug)]
pub struct Change {
    /// The key of the operator that it is for, which also picks the partition.
    pub key: Vec<u8>,
    pub body: Vec<u8>,
    pub info: RowInfo,
}

impl Change {
    /// A row that an operator gives, whose next key is not known yet.
    pub fn row(body: Vec<u8>, weight: i64, event_time: Option<i64>) -> Self {
        Self { key: Vec::new(), body, info: RowInfo::new(weight, event_time) }
    }

    pub fn is_too_large(&self) -> bool {
        self.key.len() + self.body.len() > MAX_SHUFFLED_BYTES
    }
}

/// Rows as an operator takes them. If any is too large, the changes are of no use.
#[derive(Default)]
pub struct Encoded {
    pub changes: Vec<Change>,
    /// The indexes of the rows that are too large, and the limit in bytes.
    pub too_large: Vec<(usize, usize)>,
}

impl Encoded {
    /// Each row whole, under its values in the columns of `key`.
    pub fn of_rows(rows: &Rows, key: &[ColumnId], layout: &Layout) -> RunResult<Self> {
        let mut encoded = Self::default();
        let parts = keys(&rows.frame, key)?.into_iter().zip(layout.encode(&rows.frame)?).zip(&rows.info);
        for (row, ((key, body), info)) in parts.enumerate() {
            encoded.push(row, Change { key, body, info: info.clone() });
        }
        Ok(encoded)
    }

    pub fn push(&mut self, row: usize, change: Change) {
        if change.is_too_large() {
            self.too_large.push((row, MAX_SHUFFLED_BYTES));
        }
        self.changes.push(change);
    }
}

pub fn too_large_reason(limit: usize) -> String {
    format!("its keys or values are larger than the {} KiB that state can hold", limit >> 10)
}

/// Adds up the weights of equal changes, and drops those that cancel.
pub fn consolidate(mut changes: Vec<Change>) -> Vec<Change> {
    if changes.iter().all(|change| change.info.weight > 0) {
        return changes;
    }
    let mut first_of = HashMap::with_capacity(changes.len());
    let mut firsts = Vec::with_capacity(changes.len());
    for (index, change) in changes.iter().enumerate() {
        firsts.push(*first_of.entry((&change.key, &change.body)).or_insert(index));
    }
    for (index, first) in firsts.into_iter().enumerate() {
        if first != index {
            let weight = std::mem::take(&mut changes[index].info.weight);
            let event_time = changes[index].info.event_time;
            let sum = &mut changes[first].info;
            sum.weight = sum.weight.saturating_add(weight);
            sum.event_time = sum.event_time.max(event_time);
        }
    }
    changes.retain(|change| change.info.weight != 0);
    changes
}
