//! A query that needs state, cut into stages that pass bytes to each other. Nothing here does I/O.
//!
//! [`PartialAggregator`] runs the query up to its aggregate and sends partial aggregates on by key. [`MergeState`] merges them.
//! [`ResultFinalizer`] finishes the totals and runs the rest of the query. Partials merge exactly, in any order and any grouping,
//! so the result depends neither on where batches are cut nor on how partitions interleave.

mod cell;
mod codec;
mod exact;
mod finish;
mod first;
mod item;
mod last;
mod merge;
mod preview;
mod shape;
mod sketch;
mod state;
mod watermark;
mod wire;

use std::sync::Arc;
use std::time::Duration;

pub use first::{PartialAggregator, PartialOutput, PartitionInput};
pub use last::ResultFinalizer;
pub use merge::{LateRecords, MergeOutput};
pub use preview::Preview;
pub(crate) use shape::Shape;
pub(crate) use sketch::Sketch;
pub use state::{MergeState, SenderProgress};
pub use watermark::{Watermark, WatermarkJump};

use crate::execute::Slicing;
use crate::query::Program;

/// What an output's spec says about state.
#[derive(Clone, Debug, Default)]
pub struct StreamOptions {
    /// Whether each window is written once, when it is final.
    pub append: bool,
    /// The column that has the event time, and how far a record may be behind.
    pub watermark: Option<(String, Duration)>,
    /// The columns by which repeated rows are dropped.
    pub deduplicate: Vec<String>,
    /// Whether the sink can merge `count`, `sum`, `min` and `max` itself.
    pub merge_in_table: bool,
}

/// A partition that sends to a stage: its topic and its index.
pub type SenderId = (String, i32);

/// A Kafka record that one stage writes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub partition: i32,
    pub key: Vec<u8>,
    /// `None` removes the key from a changelog.
    pub value: Option<Vec<u8>>,
}

/// The stages of a query.
#[derive(Clone)]
pub struct StagedQuery {
    pub(crate) program: Arc<Program>,
    pub(crate) shape: Arc<Shape>,
    pub(crate) slicing: Slicing,
}

impl StagedQuery {
    /// All that gives the state its meaning. An edit that keeps it keeps the state.
    pub fn fingerprint(&self) -> &str {
        &self.shape.fingerprint
    }

    /// How many merges there are: two if rows are deduplicated and then aggregated, else one.
    pub fn shuffles(&self) -> usize {
        usize::from(self.shape.grouping.is_some()) + usize::from(self.shape.deduplicates())
    }

    /// Whether a later result replaces an earlier one with the same key.
    pub fn updates(&self) -> bool {
        self.shape.updates()
    }

    /// Whether a key that has had a row can lose it, as by `HAVING`.
    pub fn retracts(&self) -> bool {
        self.updates() && self.shape.grouping.as_ref().is_some_and(|grouping| grouping.drops_rows)
    }

    /// Whether it only drops repeated rows, which reach the sink in no particular order.
    pub fn only_deduplicates(&self) -> bool {
        self.shape.grouping.is_none()
    }

    /// The columns that depend only on the group's keys, if together they tell the group.
    pub fn keys(&self) -> Option<Vec<usize>> {
        self.shape.grouping.as_ref()?.key_columns.clone()
    }

    /// Whether some of the state is never dropped.
    pub fn grows_for_ever(&self) -> bool {
        let kept_groups = self.shape.grouping.as_ref().is_some_and(|grouping| {
            grouping.closer.is_none() && (!grouping.keys.is_empty() || grouping.calls.iter().any(|call| call.distinct))
        });
        kept_groups || (self.shape.deduplicates() && self.shape.watermark.is_none())
    }

    /// The stage that reads the source, and sends to a topic with this many partitions.
    pub fn first(&self, partitions: i32) -> PartialAggregator {
        PartialAggregator::new(self.clone(), partitions)
    }

    /// The empty state of one partition of one merge.
    pub fn state(&self, shuffle: usize, partition: i32, partitions: i32) -> MergeState {
        MergeState::new(self.clone(), shuffle, partition, partitions)
    }

    /// The stage that makes the output's rows.
    pub fn last(&self) -> ResultFinalizer {
        ResultFinalizer::new(self.clone())
    }
}
