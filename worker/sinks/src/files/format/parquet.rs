//! Parquet files, compressed with Snappy, in the encodings that every reader knows.

use std::collections::HashSet;
use std::io;

use arrow::array::{Array, ArrayRef, RecordBatch, UInt64Array};
use arrow::compute::take;
use arrow::row::{RowConverter, SortField};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::{ArrowColumnChunk, ArrowColumnWriter, compute_leaves};
use parquet::basic::Compression;
use parquet::errors::{ParquetError, Result};
use parquet::file::properties::WriterProperties;
use parquet::schema::types::ColumnPath;

use super::{parallel, unwritable};
use crate::files::disk::FileOutput;

/// The rows of a row group, as in the library's default.
const GROUP_ROWS: usize = 1 << 20;
/// How many values of a column are compared, to learn whether they repeat.
const SAMPLE: usize = 1024;
/// A dictionary pays for itself where a value comes about this often.
const USES_PER_ENTRY: usize = 8;

pub(super) fn encode(batch: &RecordBatch, threads: usize, out: FileOutput) -> io::Result<()> {
    write(batch, threads, out).map_err(|error| match error {
        ParquetError::External(cause) => cause.downcast::<io::Error>().map_or_else(unwritable, |cause| *cause),
        other => unwritable(other),
    })
}

fn write(batch: &RecordBatch, threads: usize, out: FileOutput) -> Result<()> {
    // Coercing gives the parts of lists and maps the names that Parquet's specification asks for.
    let mut properties = WriterProperties::builder().set_compression(Compression::SNAPPY).set_coerce_types(true);
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        if seldom_repeats(column)? {
            properties = properties.set_column_dictionary_enabled(ColumnPath::new(vec![field.name().clone()]), false);
        }
    }
    let (mut file, factory) =
        ArrowWriter::try_new(out, batch.schema(), Some(properties.build()))?.into_serialized_writer()?;
    for (number, start) in (0..batch.num_rows()).step_by(GROUP_ROWS).enumerate() {
        let blocks = parallel::blocks(&batch.slice(start, GROUP_ROWS.min(batch.num_rows() - start)));
        // A nested column has a writer for each of its leaves.
        let mut columns: Vec<_> = (0..batch.num_columns()).map(|column| (column, Vec::new())).collect();
        for (leaf, writer) in factory.create_column_writers(number)?.into_iter().enumerate() {
            columns[file.schema_descr().get_column_root_idx(leaf)].1.push(writer);
        }
        // The largest come first, so that the threads end together.
        columns.sort_by_key(|(column, _)| std::cmp::Reverse(batch.column(*column).get_buffer_memory_size()));
        let mut encoded =
            parallel::map(columns, threads, |(column, writers)| (column, chunks(&blocks, column, writers)));
        encoded.sort_by_key(|(column, _)| *column);
        let mut group = file.next_row_group()?;
        for (_, chunks) in encoded {
            for chunk in chunks? {
                chunk.append_to_row_group(&mut group)?;
            }
        }
        group.close()?;
    }
    file.close().map(drop)
}

fn chunks(blocks: &[RecordBatch], column: usize, mut writers: Vec<ArrowColumnWriter>) -> Result<Vec<ArrowColumnChunk>> {
    for block in blocks {
        let leaves = compute_leaves(block.schema_ref().field(column), block.column(column))?;
        for (writer, leaf) in writers.iter_mut().zip(&leaves) {
            writer.write(leaf)?;
        }
    }
    writers.into_iter().map(ArrowColumnWriter::close).collect()
}

/// Left to itself, the library fills a dictionary of 1 MiB before it gives up, which is most of the work for a column
/// of ids or times, and makes the file larger.
fn seldom_repeats(column: &ArrayRef) -> Result<bool> {
    if column.data_type().is_nested() || column.len() < SAMPLE * 4 {
        return Ok(false);
    }
    // One row of each stretch, at a place that varies, so that values which come in a cycle are not met in step.
    let stretch = column.len() / SAMPLE;
    let rows = (0..SAMPLE).map(|n| n * stretch + rand::random_range(0..stretch)).filter(|&row| column.is_valid(row));
    let sample = take(column, &UInt64Array::from_iter_values(rows.map(|row| row as u64)), None)?;
    let values = RowConverter::new(vec![SortField::new(column.data_type().clone())])?.convert_columns(&[sample])?;
    let count = values.num_rows();
    let distinct = values.iter().collect::<HashSet<_>>().len();
    // Among `count` draws from `d` values, about `count² / 2d` repeat an earlier one.
    let entries_that_pay = (column.len() - column.null_count()) / USES_PER_ENTRY;
    Ok(2 * (count - distinct) * entries_that_pay < count * count)
}
