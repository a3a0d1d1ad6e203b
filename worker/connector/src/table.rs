//! The trait of a table that is read from end to end, whatever its size.

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;

use crate::{Error, Result};

/// One reading of a table. It holds only a few batches at a time, and waits for a slow caller. Dropping it ends it.
#[async_trait]
pub trait TableReader: Send {
    fn schema(&self) -> SchemaRef;

    /// The next rows, or `None` after the last. After an error the table has to be read again from its start.
    async fn next(&mut self) -> Result<Option<RecordBatch>>;
}

/// Reads a small table into one batch.
pub async fn read_whole(mut reader: Box<dyn TableReader>, max_bytes: usize) -> Result<RecordBatch> {
    let mut batches = Vec::new();
    let mut bytes = 0;
    while let Some(batch) = reader.next().await? {
        bytes += batch_bytes(&batch);
        if bytes > max_bytes {
            return Err(Error::Invalid(format!(
                "the rows are larger than the limit of {max_bytes} bytes; select fewer"
            )));
        }
        batches.push(batch);
    }
    concat_batches(&reader.schema(), &batches).map_err(|error| Error::Invalid(error.to_string()))
}

/// The memory that the rows take in a batch of their own. A row of only nulls counts as a byte.
pub fn batch_bytes(batch: &RecordBatch) -> usize {
    let columns = batch.columns().iter();
    let sizes = columns.map(|array| array.to_data().get_slice_memory_size().unwrap_or(array.get_buffer_memory_size()));
    sizes.sum::<usize>().max(batch.num_rows())
}
