//! Tables in Parquet and ORC.

use std::error::Error;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::datatypes::{DataType, FieldRef, Schema};
use arrow::ipc::reader::StreamReader;
use bytes::Bytes;
use lockstep_sql_types::types;
use orc_rust::{ArrowReaderBuilder, TimestampPrecision};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::basic::Type as PhysicalType;

use super::binary::Room;
use super::{BATCH_ROWS, Decoded, orc_bounds};

type Add<'a> = &'a mut dyn FnMut(RecordBatch) -> Decoded;

pub(super) fn read_parquet(bytes: &Bytes, max_bytes: usize, add: Add) -> Decoded {
    parquet(bytes, max_bytes, add).map_err(|error| error.to_string())
}

pub(super) fn read_orc(bytes: &Bytes, max_bytes: usize, add: Add) -> Decoded {
    orc_bounds::check(bytes, max_bytes)?;
    orc(bytes, add).map_err(|error| error.to_string())
}

fn parquet(bytes: &Bytes, max_bytes: usize, add: Add) -> Result<(), Box<dyn Error>> {
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let metadata = ArrowReaderMetadata::load(bytes, options.clone())?;
    // One batch of long arrays or strings can be far larger than the limit, so the sizes that the file states come first.
    let (mut values, mut unpacked) = (Room::new(max_bytes, 1), Room::new(max_bytes, 2));
    for chunk in metadata.metadata().row_groups().iter().flat_map(|group| group.columns()) {
        values.take(chunk.num_values().unsigned_abs())?;
        unpacked.take(chunk.uncompressed_size().unsigned_abs())?;
    }
    let mut is_int96 =
        metadata.parquet_schema().columns().iter().map(|leaf| leaf.physical_type() == PhysicalType::INT96);
    let fields = metadata.schema().fields().iter();
    let fields: Vec<_> = fields.map(|field| with_instants(field, &mut is_int96)).collect();
    let options = options.with_schema(Arc::new(Schema::new(fields)));
    let builder = ParquetRecordBatchReaderBuilder::try_new_with_options(bytes.clone(), options)?;
    let reader = builder.with_batch_size(BATCH_ROWS).build()?;
    add(RecordBatch::new_empty(reader.schema()))?;
    reader.into_iter().try_for_each(|batch| Ok(add(batch?)?))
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

/// `orc-rust` is on another version of Arrow, so its batches come over as IPC.
fn orc(bytes: &Bytes, add: Add) -> Result<(), Box<dyn Error>> {
    let builder = ArrowReaderBuilder::try_new(bytes.clone())?.with_timestamp_precision(TimestampPrecision::Microsecond);
    let schema = builder.schema();
    for batch in std::iter::once(None).chain(builder.with_batch_size(BATCH_ROWS).build().map(Some)) {
        let mut writer = orc_arrow_ipc::writer::StreamWriter::try_new(Vec::new(), &schema)?;
        if let Some(batch) = batch {
            writer.write(&batch?)?;
        }
        let stream = writer.into_inner()?;
        let mut reader = StreamReader::try_new(stream.as_slice(), None)?;
        add(reader.next().transpose()?.unwrap_or_else(|| RecordBatch::new_empty(reader.schema())))?;
    }
    Ok(())
}
