//! A copy of a table as queries get it, and how one is made of a database's or files' rows.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use lockstep_connector::Error;
use lockstep_connector::table::{TableReader, batch_bytes};
use lockstep_sql::{RunError, normalise_table};

use crate::executor::Executor;
use crate::tables::disk::map::DiskLimits;
use crate::tables::disk::table::Snapshot;
use crate::tables::disk::writer::TableWriter;

#[derive(Clone)]
pub enum TableCopy {
    InMemory(RecordBatch),
    OnDisk(Arc<Snapshot>),
}

impl TableCopy {
    pub fn schema(&self) -> SchemaRef {
        match self {
            Self::InMemory(rows) => rows.schema(),
            Self::OnDisk(snapshot) => snapshot.schema(),
        }
    }

    pub fn on_disk(&self) -> Option<Arc<Snapshot>> {
        if let Self::OnDisk(snapshot) = self { Some(snapshot.clone()) } else { None }
    }
}

/// Joins get slower when a table moves to disk, so that is logged.
pub fn log_move_to_disk(table: &str, last: Option<&TableCopy>, next: &TableCopy) {
    if next.on_disk().is_some() && last.and_then(TableCopy::on_disk).is_none() {
        tracing::info!("table {table} is larger than its maxBytes, and is kept on disk");
    }
}

/// Reads a table to its end. The copy has the columns of the last one, and on disk its indexes too.
pub async fn read_copy(
    mut reader: Box<dyn TableReader>,
    last: Option<&TableCopy>,
    limits: &DiskLimits,
    executor: &Arc<dyn Executor>,
) -> Result<TableCopy, Error> {
    let schema = normalise_table(RecordBatch::new_empty(reader.schema())).map_err(Error::Invalid)?.schema();
    let planned = last.map_or(schema.clone(), TableCopy::schema);
    // The queries go on with the columns that they were planned for, wherever those now stand.
    let places: Option<Vec<_>> = if planned == schema {
        Some((0..schema.fields().len()).collect())
    } else {
        planned.fields().iter().map(|field| schema.fields().iter().position(|now| now == field)).collect()
    };
    let changed = "its columns have changed since the queries were planned; change them back, or restart the workers";
    let places = places.ok_or_else(|| Error::Invalid(changed.to_owned()))?;
    let mut copy =
        CopyBuilder { schema: planned, places, limits: limits.clone(), batches: Vec::new(), bytes: 0, disk: None };
    while let Some(batch) = reader.next().await? {
        copy = blocking(executor, move || copy.add(batch).map(|()| copy)).await?;
    }
    drop(reader);
    let earlier = last.and_then(TableCopy::on_disk);
    blocking(executor, move || copy.finish(earlier.as_deref())).await
}

async fn blocking<T: Send + 'static>(
    executor: &Arc<dyn Executor>,
    work: impl FnOnce() -> Result<T, RunError> + Send + 'static,
) -> Result<T, Error> {
    executor.start_blocking(work).await.map_err(|panic| Error::Outage(panic.to_string()))?.map_err(load_error)
}

pub fn load_error(error: RunError) -> Error {
    match error {
        RunError::Unavailable(cause) => Error::Outage(cause),
        RunError::TooLarge(cause) | RunError::Failed(cause) => Error::Invalid(cause),
    }
}

/// Keeps rows in memory until they are too many.
struct CopyBuilder {
    schema: SchemaRef,
    /// Where each column stands among those that are read.
    places: Vec<usize>,
    limits: DiskLimits,
    batches: Vec<RecordBatch>,
    bytes: usize,
    disk: Option<TableWriter>,
}

impl CopyBuilder {
    fn add(&mut self, batch: RecordBatch) -> Result<(), RunError> {
        let batch = normalise_table(batch.project(&self.places)?).map_err(RunError::Failed)?;
        self.bytes = self.bytes.saturating_add(batch_bytes(&batch));
        self.batches.push(batch);
        if self.disk.is_none() && self.bytes > self.limits.max_bytes {
            self.disk = Some(TableWriter::new(self.schema.clone(), &self.limits)?);
        }
        if let Some(disk) = &mut self.disk {
            for batch in self.batches.drain(..) {
                disk.append(&batch)?;
            }
        }
        Ok(())
    }

    fn finish(self, earlier: Option<&Snapshot>) -> Result<TableCopy, RunError> {
        Ok(match self.disk {
            Some(disk) => TableCopy::OnDisk(disk.finish(earlier)?),
            None => TableCopy::InMemory(concat_batches(&self.schema, &self.batches)?),
        })
    }
}
