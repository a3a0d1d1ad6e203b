//! Runs the query on a batch that was read ahead, while the one before it commits.
//!
//! Only a query that keeps no state can be run so early, since its rows may be thrown away.

use arrow::array::RecordBatch;
use lockstep_sql::{Budget, Query, QueryInput, QueryOutput, RunError};
use tokio_util::task::AbortOnDropHandle;

use crate::inputs::Inputs;

/// What it takes to begin.
pub struct Prefetcher {
    pub query: Query,
    pub inputs: Inputs,
    /// The bytes that the query may make of a batch.
    pub max_bytes: usize,
}

/// A run over all the records of a batch.
pub struct PrefetchedResult {
    pub input: QueryInput,
    run: AbortOnDropHandle<Result<QueryOutput, RunError>>,
}

impl Prefetcher {
    pub fn begin(self, records: &RecordBatch) -> PrefetchedResult {
        let input = QueryInput { budget: Budget::of(self.max_bytes), ..input(records, &self.inputs) };
        let own = input.clone();
        PrefetchedResult { input, run: AbortOnDropHandle::new(tokio::spawn(async move { self.query.run(&own).await })) }
    }
}

impl PrefetchedResult {
    pub async fn outcome(self) -> Result<QueryOutput, RunError> {
        self.run.await.map_err(|error| RunError::Failed(format!("the query crashed: {error}")))?
    }
}

/// The records, with the time and the static tables as they are now.
pub fn input(records: &RecordBatch, inputs: &Inputs) -> QueryInput {
    let time_micros = chrono::Utc::now().timestamp_micros();
    QueryInput { tables: inputs.tables(), ..QueryInput::new(records.clone(), time_micros) }
}
