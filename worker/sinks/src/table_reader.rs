//! Runs the loader of a static table as a task, which stays a batch ahead of its reader.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use lockstep_connector::table::TableReader;
use lockstep_connector::{Error, Result};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

/// Takes a table's rows. The first batch gives the columns, so a table with no rows sends an empty one.
pub type BatchSender = mpsc::Sender<RecordBatch>;

struct TaskReader {
    schema: SchemaRef,
    first: Option<RecordBatch>,
    rest: Loading,
}

struct Loading {
    batches: mpsc::Receiver<RecordBatch>,
    /// `None` once its result has been taken.
    task: Option<AbortOnDropHandle<Result<()>>>,
}

/// Starts a loader, and waits until the table's columns are known.
pub async fn start<F>(load: impl FnOnce(BatchSender) -> F) -> Result<Box<dyn TableReader>>
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let (sender, batches) = mpsc::channel(1);
    let mut rest = Loading { batches, task: Some(AbortOnDropHandle::new(tokio::spawn(load(sender)))) };
    let first = rest.next().await?.ok_or_else(|| Error::Invalid("the table has no columns".to_owned()))?;
    Ok(Box::new(TaskReader { schema: first.schema(), first: Some(first), rest }))
}

impl Loading {
    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        if let Some(batch) = self.batches.recv().await {
            return Ok(Some(batch));
        }
        // Only the task's result tells the table's end from a failure.
        let Some(task) = &mut self.task else { return Ok(None) };
        let result = task.await;
        self.task = None;
        result.map_err(|error| Error::Outage(format!("the table was not read to its end: {error}")))??;
        Ok(None)
    }
}

#[async_trait]
impl TableReader for TaskReader {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        match self.first.take().filter(|first| first.num_rows() > 0) {
            Some(first) => Ok(Some(first)),
            None => self.rest.next().await,
        }
    }
}
