//! Tables in Avro's object container files.

use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Fields};
use lockstep_sql_formats::AvroReader;

use super::binary::{ByteReader, DAMAGED, MemoryBudget};
use super::{BATCH_ROWS, DecodeResult};
use crate::files::format::AVRO_MAGIC;

const MARKER_BYTES: usize = 16;
const BATCH_BYTES: usize = 1 << 20;

pub(super) fn read(bytes: &[u8], max_bytes: usize, add: &mut dyn FnMut(RecordBatch) -> DecodeResult) -> DecodeResult {
    let mut file = ByteReader(bytes.strip_prefix(AVRO_MAGIC).ok_or(DAMAGED)?);
    let metadata = metadata(&mut file)?;
    let marker = file.take(MARKER_BYTES)?;
    let text = |key: &str| metadata.get(key.as_bytes()).map(|value| String::from_utf8_lossy(value));
    let reader = AvroReader::new(&text("avro.schema").ok_or(DAMAGED)?)?;
    let codec = text("avro.codec").unwrap_or("null".into());
    // A null takes a byte in the file, or none, and in memory as much as a value.
    let row_bytes = least_bytes(reader.columns()).max(1);
    let mut budget = MemoryBudget::new(max_bytes, 1);
    // Some writers end a block after each record, and a batch for each would take far more memory than its values.
    let mut records = Vec::new();
    let mut count = 0;
    while !file.0.is_empty() {
        let added = u64::try_from(file.zigzag()?).map_err(|_| DAMAGED)?;
        let block = sized(&mut file)?;
        if file.take(MARKER_BYTES)? != marker {
            return Err(DAMAGED.into());
        }
        budget.take(added.saturating_mul(row_bytes))?;
        records.extend(decompress(&codec, block, MemoryBudget::new(max_bytes, 1))?);
        count += added;
        if count >= BATCH_ROWS as u64 || records.len() >= BATCH_BYTES {
            add(reader.read(&std::mem::take(&mut records), std::mem::take(&mut count))?)?;
            budget = MemoryBudget::new(max_bytes, 1);
        }
    }
    add(reader.read(&records, count)?)
}

fn sized<'a>(file: &mut ByteReader<'a>) -> DecodeResult<&'a [u8]> {
    let size = file.zigzag()?;
    file.take(size)
}

fn metadata<'a>(file: &mut ByteReader<'a>) -> DecodeResult<BTreeMap<&'a [u8], &'a [u8]>> {
    let mut metadata = BTreeMap::new();
    loop {
        let count = file.zigzag()?;
        match count {
            0 => return Ok(metadata),
            // A negative count is followed by the block's size.
            ..0 => drop(file.zigzag()?),
            1.. => {}
        }
        for _ in 0..count.unsigned_abs() {
            metadata.insert(sized(file)?, sized(file)?);
        }
    }
}

/// The memory that a row of these columns takes, whatever its values.
fn least_bytes(columns: &Fields) -> u64 {
    let of_column = |data_type: &DataType| match data_type {
        DataType::Struct(fields) => least_bytes(fields),
        DataType::Null | DataType::Boolean => 0,
        other => other.primitive_width().unwrap_or(size_of::<i32>()) as u64,
    };
    columns.iter().map(|column| of_column(column.data_type())).sum()
}

fn decompress(codec: &str, block: &[u8], mut budget: MemoryBudget) -> DecodeResult<Vec<u8>> {
    match codec {
        "null" => budget.read(block),
        "deflate" => budget.deflate(block),
        "zstandard" => budget.zstandard(block),
        "snappy" => {
            let (compressed, checksum) = block.split_last_chunk().ok_or(DAMAGED)?;
            let records = budget.snappy(compressed)?;
            let mut crc = flate2::Crc::new();
            crc.update(&records);
            if crc.sum().to_be_bytes() == *checksum { Ok(records) } else { Err(DAMAGED.into()) }
        }
        _ => Err(format!("its codec is {codec:?}; save it with snappy, deflate or zstandard")),
    }
}
