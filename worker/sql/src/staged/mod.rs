//! A query that needs state, cut into stages that pass bytes to each other. Nothing here does I/O.
//!
//! [`PartialAggregator`] runs the query up to its aggregate and sends partial aggregates on by key. [`MergeState`] merges them.
//! [`ResultFinalizer`] finishes the totals and runs the rest of the query. Partials merge exactly, in any order and any grouping,
//! so the result depends neither on where batches are cut nor on how partitions interleave.

mod accumulator;
mod codec;
mod exact;
mod finalizer;
mod finish;
mod merge;
mod partial_aggregator;
mod preview;
mod shuffle_record;
mod sketch;
mod stage_plan;
mod state;
mod watermark;
mod wire;

use std::sync::Arc;
use std::time::Duration;

pub use finalizer::ResultFinalizer;
pub use merge::{LateRecords, MergeOutput};
pub use partial_aggregator::{PartialAggregator, PartialOutput, PartitionInput};
pub use preview::Preview;
pub(crate) use sketch::Sketch;
pub(crate) use stage_plan::StagePlan;
pub use state::{MergeState, SenderProgress};
pub use watermark::{Watermark, WatermarkJump};

use crate::execute::Slicing;
use crate::query::Program;

/// The settings of an output's spec that affect state.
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
    pub(crate) stage_plan: Arc<StagePlan>,
    pub(crate) slicing: Slicing,
}

impl StagedQuery {
    /// The keys, aggregates and settings that the state depends on, as text. An edit that keeps it keeps the state.
    pub fn fingerprint(&self) -> &str {
        &self.stage_plan.fingerprint
    }

    /// How many merges there are: two if rows are deduplicated and then aggregated, else one.
    pub fn shuffles(&self) -> usize {
        usize::from(self.stage_plan.grouping.is_some()) + usize::from(self.stage_plan.deduplicates())
    }

    /// Whether a later result replaces an earlier one with the same key.
    pub fn updates(&self) -> bool {
        self.stage_plan.updates()
    }

    /// Whether a key that has had a row can lose it, as by `HAVING`.
    pub fn retracts(&self) -> bool {
        self.updates() && self.stage_plan.grouping.as_ref().is_some_and(|grouping| grouping.drops_rows)
    }

    /// Whether it only drops repeated rows, which reach the sink in no particular order.
    pub fn only_deduplicates(&self) -> bool {
        self.stage_plan.grouping.is_none()
    }

    /// The columns that depend only on the group's keys, if together they tell the group.
    pub fn keys(&self) -> Option<Vec<usize>> {
        self.stage_plan.grouping.as_ref()?.key_columns.clone()
    }

    /// Whether some of the state is never dropped.
    pub fn grows_for_ever(&self) -> bool {
        let kept_groups = self.stage_plan.grouping.as_ref().is_some_and(|grouping| {
            grouping.event_time_key.is_none()
                && (!grouping.keys.is_empty() || grouping.calls.iter().any(|call| call.distinct))
        });
        kept_groups || (self.stage_plan.deduplicates() && self.stage_plan.watermark.is_none())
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
