//! Spark SQL over batches of Kafka records.
//!
//! A [`Query`] goes through four stages. `syntax` parses it. `analyze` resolves its names and types by Spark's rules and
//! binds each call to a kernel. `optimise` orders its steps. `execute` runs them on each batch, with Arrow's kernels
//! and DataFusion's grouping and accumulators, and blames each failure on its record. A query that needs state is cut
//! into stages by `graph`.

mod aggregates;
mod analyze;
mod catalog;
mod decoding;
mod error;
mod execute;
mod expr;
mod graph;
mod limits;
mod lineage;
mod lookup;
mod operators;
mod optimise;
mod plan;
mod plan_walk;
mod query;
mod reference;
mod reorder;
mod runner;
mod stream;
mod syntax;

pub use catalog::{Catalog, ViewWatermark, normalise_table, source_schema};
pub use error::{PlanError, RunError};
pub use execute::{Budget, DiskTable, IndexEntry, IndexTimes, Slicing, TableIndex};
pub use graph::{
    BranchProgress, BranchWatermark, Destination, FailedRow, FirstOutput, FirstStage, InputEnd, LastStage, LateRows,
    MergeInput, MergeOutput, MergeProgress, MergeStage, Message, OperatorDescription, Outcome, Preview, ResultOrigin,
    Retention, RowDigest, RowMatcher, SinkKind, SourcePartition, SourceRecords, StagedQuery, StreamOptions, TimeBounds,
    Watermark, WatermarkJump, common_watermark,
};
pub use lockstep_sql_formats::{Registry, RegistryAccess, UserFunction, Versions, json_lines};
pub use lookup::{LookupSource, LookupTable};
pub use query::{BadRecord, ColumnRole, Mode, Query, QueryInput, QueryOutput, TableAggregate};
pub use reference::function_reference;
