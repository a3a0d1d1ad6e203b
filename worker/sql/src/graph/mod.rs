//! A query that needs state, as a graph of stages that pass bytes to each other. Nothing here does I/O.
//!
//! ```text
//! source ─▶ first stage ─┬▶ merge stage ─▶ merge stage ─▶ results ─▶ last stage ─▶ sink
//!                        └────────────────────▲
//! ```
//!
//! | Module | Job |
//! |---|---|
//! | `planner` | Turns a plan into a `topology`: operators, the edges between them, and their stages |
//! | `operators` | Each keeps the state of one kind of step, and turns a `change` of its input into changes of its output |
//! | `stages` | Runs one batch of the first stage, of a merge stage, or of the last stage |
//! | `matching` | Compares a target's rows with the query's, for a rebuild |
//! | `accumulate`, `encoding`, `expiry` | Aggregates' state, the stored formats, and when the watermark passes a row |

mod accumulate;
mod change;
mod encoding;
mod expiry;
mod matching;
mod operators;
mod planner;
mod stages;
mod topology;

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;

pub(crate) use accumulate::sketch::Sketch;
pub use change::{SourcePartition, SourceRecords};
pub use encoding::shuffle::{Destination, Message};
pub use matching::{RowDigest, RowMatcher};
pub use operators::context::{FailedRow, LateRows, Outcome};
pub(crate) use planner::{Graphs, Lowered, drop_unlimited_sorts};
pub use stages::first::{BranchProgress, FirstOutput, FirstStage};
pub use stages::last::{LastStage, ResultOrigin};
pub use stages::merge::{InputEnd, MergeInput, MergeOutput, MergeProgress, MergeStage};
pub use stages::preview::Preview;
pub use stages::watermark::{Watermark, WatermarkJump, common_watermark};
pub use topology::{BranchWatermark, OperatorDescription, Retention, TimeBounds};

use self::topology::{Graph, ResultForm};
use crate::error::RunError;
use crate::execute::Slicing;
use crate::execute::frame::Frame;
use crate::runner::Runner;

/// The settings of an output's spec that affect state.
#[derive(Clone, Debug, Default)]
pub struct StreamOptions {
    /// Whether each row is written once, when it is final.
    pub append: bool,
    /// The column that has the event time, and how far a record may be behind.
    pub watermark: Option<(String, Duration)>,
    /// The columns by which repeated rows are dropped.
    pub deduplicate: Vec<String>,
    /// How long a key is kept that nothing touches.
    pub ttl: Option<Duration>,
    pub sink: SinkKind,
    /// Whether a table keeps the first row of a key, and ignores later ones.
    pub keeps_first_row: bool,
    /// Whether the sink can merge `count`, `sum`, `min` and `max` itself.
    pub merge_in_table: bool,
}

/// How a sink tells which row a later one replaces.
#[derive(Clone, Debug, Default)]
pub enum SinkKind {
    /// It cannot: it keeps all that it is sent.
    #[default]
    Appends,
    /// By these columns, or without any by the query's own key.
    Table { keys: Vec<String> },
    /// By the column `key`, if the query has one. Unless the sink names its topic, the column `topic` does.
    Topic { is_named: bool },
}

/// The stages of a query.
#[derive(Clone)]
pub struct StagedQuery {
    /// The output's columns.
    schema: SchemaRef,
    runner: Arc<Runner>,
    graph: Arc<Graph>,
    slicing: Slicing,
}

impl StagedQuery {
    pub(crate) fn new(schema: SchemaRef, runner: Runner, graph: Arc<Graph>, slicing: Slicing) -> Self {
        Self { schema, runner: Arc::new(runner), graph, slicing }
    }

    fn for_stage(&self) -> Self {
        Self { runner: Arc::new(self.runner.fresh()), ..self.clone() }
    }

    /// The operators and settings that the state depends on, as text. An edit that keeps it keeps the state.
    pub fn fingerprint(&self) -> &str {
        &self.graph.fingerprint
    }

    pub fn time_bounds(&self) -> TimeBounds {
        self.graph.time_bounds
    }

    /// Whether the sink's keys tell when the watermark passes a row, as a window's start or end does.
    pub fn has_time_in_key(&self) -> bool {
        !self.graph.results.key_expiry.is_never()
    }

    /// When the watermark passes each of these rows of the output. Only the sink's keys are looked at.
    pub fn closing_times(&self, rows: &RecordBatch) -> Result<Vec<i64>, RunError> {
        let results = &self.graph.results;
        let mut frame = Frame::new(rows.num_rows());
        for (id, column) in results.tail.output.ids().zip(rows.columns()) {
            frame.insert(id, column.clone());
        }
        results.key_expiry.of_rows(&frame)
    }

    /// How many merge stages there are.
    pub fn merge_stages(&self) -> usize {
        self.graph.stages
    }

    /// The operators of a merge stage, in the order in which a row passes them.
    pub fn operators(&self, stage: usize) -> Vec<OperatorDescription> {
        self.graph.nodes.iter().filter(|node| node.stage == stage).map(|node| node.description.clone()).collect()
    }

    /// The stages that send to a topic: `None` for the first stage, and otherwise a merge stage's number.
    pub fn senders(&self, destination: Destination) -> Vec<Option<usize>> {
        self.graph.senders(destination)
    }

    /// The watermarks that are in force: one for each use of `source` whose event time matters.
    pub fn watermarks(&self) -> &[BranchWatermark] {
        &self.graph.watermarks
    }

    /// The records that tell the stages after a sender its watermark.
    pub fn watermark_messages(&self, sender: Option<usize>, micros: i64, partitions: i32) -> Vec<Message> {
        let receivers =
            (0..self.graph.stages).filter(|&stage| self.senders(Destination::Stage(stage)).contains(&sender));
        let number = stages::merge::sender_number(sender);
        receivers.flat_map(|stage| encoding::shuffle::watermark_messages(number, micros, stage, partitions)).collect()
    }

    /// What a user should know of these stages, such as state that grows for ever.
    pub(crate) fn warnings(&self) -> &[String] {
        &self.graph.warnings
    }

    /// Whether a later result replaces an earlier one with the same key.
    pub fn updates(&self) -> bool {
        !matches!(self.graph.results.form, ResultForm::Appended)
    }

    /// Whether a key that has had a row can lose it, as by `HAVING`.
    pub fn retracts(&self) -> bool {
        self.graph.results.retracts
    }

    /// Whether it ends by dropping repeated rows, which reach the sink in no particular order.
    pub fn only_deduplicates(&self) -> bool {
        self.graph.results.only_deduplicates
    }

    /// The output's columns that identify a row, if it has them all. With none, there is at most one row.
    pub fn keys(&self) -> Option<Vec<usize>> {
        self.graph.results.default_keys.clone()
    }

    /// The stage that reads the source, and sends to topics with this many partitions.
    pub fn first(&self, partitions: i32) -> FirstStage {
        FirstStage::new(self.for_stage(), partitions)
    }

    /// The merge stage with this number, whose topics have this many partitions.
    pub fn merge(&self, stage: usize, partitions: i32) -> MergeStage {
        MergeStage::new(self.for_stage(), stage, partitions)
    }

    /// The stage that makes the output's rows.
    pub fn last(&self) -> LastStage {
        LastStage::new(self.for_stage())
    }
}
