//! Tables in Parquet.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, FieldRef, Schema};
use bytes::Bytes;
use lockstep_sql_types::types;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::basic::{Compression, Type as PhysicalType};
use parquet::file::metadata::ParquetMetaDataReader;

use super::binary::MemoryBudget;
use super::{BATCH_ROWS, BatchConsumer, DecodeResult, check_count, parquet_footer, undecodable};

pub(super) fn read(bytes: &Bytes, max_bytes: usize, add: BatchConsumer) -> DecodeResult {
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let footer = parquet_footer::without_extras(bytes)?;
    let footer = Arc::new(ParquetMetaDataReader::decode_metadata(&footer).map_err(undecodable)?);
    let metadata = ArrowReaderMetadata::try_new(footer.clone(), options.clone()).map_err(undecodable)?;
    let groups = footer.row_groups();
    // One batch of long arrays or strings can be far larger than the limit, so the sizes that the file states come
    // first.
    for group in groups {
        let mut values = MemoryBudget::new(max_bytes, 1);
        let mut unpacked = MemoryBudget::new(max_bytes, 2);
        for chunk in group.columns() {
            values.take(chunk.num_values().unsigned_abs())?;
            unpacked.take(chunk.uncompressed_size().unsigned_abs())?;
            match chunk.compression() {
                Compression::BROTLI(_) => return Err("it is compressed with Brotli; save it with Snappy".into()),
                Compression::LZO => return Err("it is compressed with LZO; save it with Snappy".into()),
                _ => {}
            }
        }
    }
    let mut is_int96 =
        metadata.parquet_schema().columns().iter().map(|leaf| leaf.physical_type() == PhysicalType::INT96);
    let fields = metadata.schema().fields().iter();
    let fields: Vec<_> = fields.map(|field| with_instants(field, &mut is_int96)).collect();
    let options = options.with_schema(Arc::new(Schema::new(fields)));
    let metadata = ArrowReaderMetadata::try_new(footer.clone(), options).map_err(undecodable)?;
    add(RecordBatch::new_empty(metadata.schema().clone()))?;
    let mut count = 0;
    // A reader for each row group keeps a batch within the size that was checked.
    for group in 0..groups.len() {
        let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(bytes.clone(), metadata.clone());
        for batch in builder.with_row_groups(vec![group]).with_batch_size(BATCH_ROWS).build().map_err(undecodable)? {
            let batch = batch.map_err(undecodable)?;
            count += batch.num_rows();
            add(batch)?;
        }
    }
    check_count(count, groups.iter().fold(0, |sum, group| group.num_rows().unsigned_abs().saturating_add(sum)))
}

/// Spark writes instants as INT96, which would otherwise be read as wall-clock times in nanoseconds, and overflow
/// outside the years 1677 to 2262.
fn with_instants(field: &FieldRef, is_int96: &mut dyn Iterator<Item = bool>) -> FieldRef {
    let data_type = match field.data_type() {
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().map(|field| with_instants(field, is_int96)).collect())
        }
        DataType::List(item) => DataType::List(with_instants(item, is_int96)),
        DataType::Map(entries, sorted) => DataType::Map(with_instants(entries, is_int96), *sorted),
        _ if is_int96.next() == Some(true) => types::timestamp(),
        leaf => leaf.clone(),
    };
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}
