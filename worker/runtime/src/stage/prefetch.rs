//! Runs the query on a batch that was read ahead, while the one before it commits.
//!
//! Only a query that keeps no state can be run so early, since its rows may be thrown away.

use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::FutureExt;
use futures::future::BoxFuture;
use lockstep_sql::{Budget, Query, QueryInput, QueryOutput, RunError};

use crate::clock::Clock;
use crate::executor::Executor;
use crate::side_inputs::SideInputs;

/// The query that a prefetched batch is run with, and what it is run on besides the records.
pub struct Prefetcher {
    pub query: Query,
    pub side_inputs: SideInputs,
    /// The bytes that the query may make of a batch.
    pub max_bytes: usize,
    pub clock: Arc<dyn Clock>,
    pub executor: Arc<dyn Executor>,
}

/// A run of the query over all the records of a batch, which may not have ended yet.
pub struct PrefetchedResult {
    pub input: QueryInput,
    pub output: BoxFuture<'static, Result<QueryOutput, RunError>>,
}

impl Prefetcher {
    pub fn start(self, records: &RecordBatch) -> PrefetchedResult {
        let mut input = self.side_inputs.query_input(records, &*self.clock);
        input.budget = Budget::of(self.max_bytes);
        let output = start_query(&self.executor, &self.query, &input);
        PrefetchedResult { input, output }
    }
}

/// Starts a query on a thread that may block.
pub fn start_query(
    executor: &Arc<dyn Executor>,
    query: &Query,
    input: &QueryInput,
) -> BoxFuture<'static, Result<QueryOutput, RunError>> {
    let query = query.clone();
    let input = input.clone();
    let running = executor.start_blocking(move || query.run_blocking(&input));
    running.map(|ended| ended.map_err(|panic| RunError::Failed(format!("the query crashed: {panic}")))?).boxed()
}
