//! Runs the query on a batch that was read ahead, while the one before it commits.
//!
//! Only a query that keeps no state can be run so early, since its rows may be thrown away.

use arrow::array::RecordBatch;
use lockstep_sql::{Budget, Input, Outcome, Query, RunError};
use tokio_util::task::AbortOnDropHandle;

use crate::inputs::Inputs;

/// What it takes to begin.
pub struct Starter {
    pub query: Query,
    pub inputs: Inputs,
    /// The bytes that the query may make of a batch.
    pub max_bytes: usize,
}

/// A run over all the records of a batch.
pub struct HeadStart {
    pub input: Input,
    run: AbortOnDropHandle<Result<Outcome, RunError>>,
}

impl Starter {
    pub fn begin(self, records: &RecordBatch) -> HeadStart {
        let input = Input { budget: Budget::of(self.max_bytes), ..input(records, &self.inputs) };
        let own = input.clone();
        HeadStart { input, run: AbortOnDropHandle::new(tokio::spawn(async move { self.query.run(&own).await })) }
    }
}

impl HeadStart {
    pub async fn outcome(self) -> Result<Outcome, RunError> {
        self.run.await.map_err(|error| RunError::Failed(format!("the query crashed: {error}")))?
    }
}

/// The records, with the time and the static tables as they are now.
pub fn input(records: &RecordBatch, inputs: &Inputs) -> Input {
    let time_micros = chrono::Utc::now().timestamp_micros();
    Input { tables: inputs.tables(), ..Input::new(records.clone(), time_micros) }
}
