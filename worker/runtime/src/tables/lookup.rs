//! Lets a query, which cannot await, ask a lookup table's database.
//!
//! One task owns the table's connection and answers the requests in turn. A query's thread blocks until its reply.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use lockstep_connector::Error;
use lockstep_connector::lookup::{Found, TableLookup};
use lockstep_crds::spec::Table;
use lockstep_sql::{LookupSource, LookupTable, RunError};
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::mpsc;

use crate::executor::Executor;

const DEFAULT_CACHE_ROWS: usize = 100_000;
/// The most bytes of rows for one batch's keys.
const MAX_FOUND_BYTES: usize = 256 << 20;

struct Request {
    keys: RecordBatch,
    reply: std::sync::mpsc::Sender<Result<Option<Vec<Found>>, Error>>,
}

struct Requests {
    table: String,
    sender: mpsc::UnboundedSender<Request>,
}

pub fn lookup_table(
    spec: &Table,
    cache_for: Duration,
    client: Box<dyn TableLookup>,
    executor: &dyn Executor,
) -> LookupTable {
    let schema = client.schema();
    let cache_rows = spec.lookup.as_ref().and_then(|lookup| usize::try_from(lookup.cache_rows?).ok());
    let source = Arc::new(Requests::start(&spec.name, client, executor));
    LookupTable::new(schema, source, cache_rows.unwrap_or(DEFAULT_CACHE_ROWS), cache_for)
}

impl Requests {
    /// Starts the table's task, which ends when this is dropped.
    fn start(table: &str, mut client: Box<dyn TableLookup>, executor: &dyn Executor) -> Self {
        let (sender, mut receiver) = mpsc::unbounded_channel::<Request>();
        executor.spawn(Box::pin(async move {
            while let Some(request) = receiver.recv().await {
                _ = request.reply.send(client.find(&request.keys, MAX_FOUND_BYTES).await);
            }
        }));
        Self { table: table.to_owned(), sender }
    }
}

impl LookupSource for Requests {
    fn find(&self, keys: RecordBatch) -> Result<Vec<(Vec<usize>, RecordBatch)>, RunError> {
        let (reply, receiver) = std::sync::mpsc::channel();
        // If the task has ended, the request is dropped, and the wait below ends at once.
        _ = self.sender.send(Request { keys, reply });
        let answer = match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
            // The runtime's other tasks, the table's among them, move to another thread meanwhile.
            Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(|| receiver.recv()),
            _ => receiver.recv(),
        };
        let failed = |cause: &str| format!("table {} could not be looked up: {cause}", self.table);
        match answer {
            Ok(Ok(Some(found))) => Ok(found.into_iter().map(|found| (found.keys, found.rows)).collect()),
            Ok(Ok(None)) => Err(RunError::TooLarge(format!(
                "the keys have over {} MiB of rows in table {}; join on more of its columns",
                MAX_FOUND_BYTES >> 20,
                self.table
            ))),
            Ok(Err(Error::Outage(cause))) => Err(RunError::Unavailable(failed(&cause))),
            Ok(Err(Error::Invalid(cause) | Error::Rejected(cause))) => Err(RunError::Failed(failed(&cause))),
            Err(_) => Err(RunError::Unavailable(failed("the worker is stopping"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use arrow::datatypes::{Schema, SchemaRef};
    use async_trait::async_trait;

    use super::*;
    use crate::executor::TokioExecutor;

    /// A stage runs its queries inside an async task on a thread of its own, and slices run on threads with no runtime.
    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn any_thread_can_wait_for_a_lookup() {
        struct Down;

        #[async_trait]
        impl TableLookup for Down {
            fn schema(&self) -> SchemaRef {
                Arc::new(Schema::empty())
            }

            async fn find(&mut self, _: &RecordBatch, _: usize) -> Result<Option<Vec<Found>>, Error> {
                tokio::task::yield_now().await;
                Err(Error::Outage("down".to_owned()))
            }
        }

        let executor: &dyn Executor = &TokioExecutor;
        let requests = Arc::new(Requests::start("t", Box::new(Down), executor));
        let ask = move || {
            let error = requests.find(RecordBatch::new_empty(Down.schema())).unwrap_err();
            assert_eq!(error, RunError::Unavailable("table t could not be looked up: down".to_owned()));
        };
        let (in_task, in_stage) = (ask.clone(), ask.clone());
        executor.start(async move { in_task() }).await.unwrap();
        executor.start_on_own_thread(async move { in_stage() }).await.unwrap();
        std::thread::spawn(ask).join().unwrap();
    }
}
