//! ORC files of one stripe, compressed with Snappy.
//!
//! The writer of `orc-rust` has no decimals, arrays, maps or structs, so only its messages are used here. Every column
//! has the plain `DIRECT` encoding, which all readers know.

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StructArray};
use arrow::buffer::OffsetBuffer;
use arrow::compute::{cast, filter, is_not_null};
use arrow::datatypes::{
    DataType, Decimal128Type, Float32Type, Float64Type, Int8Type, Int64Type, TimestampMicrosecondType,
};
use arrow::error::ArrowError;
use lockstep_connector::sink::Rejection;
use lockstep_sql_formats::varint;
use lockstep_sql_types::time::MICROS_PER_SECOND;
use orc_prost::Message;
use orc_rust::proto::stream::Kind as StreamKind;
use orc_rust::proto::r#type::Kind;
use orc_rust::proto::{self, CalendarKind, CompressionKind, column_encoding};

const MAGIC: &str = "ORC";
const BLOCK_BYTES: usize = 256 << 10;
/// The most values that one header of a run-length encoding can announce.
const RUN: usize = 128;
/// Timestamps count from 2015-01-01.
const EPOCH_SECONDS: i64 = 1_420_070_400;
/// Says that readers need none of their workarounds for faults of early writers.
const WRITER_VERSION: u32 = 6;
/// Readers take a second off a time before 1970 whose fraction is at least this, but not if its seconds are zero.
const FRACTION_THAT_BORROWS: i64 = 1000;

/// The file so far, and what its footers will say.
#[derive(Default)]
struct Stripe {
    file: Vec<u8>,
    streams: Vec<proto::Stream>,
    types: Vec<proto::Type>,
    statistics: Vec<proto::ColumnStatistics>,
}

pub(super) fn encode(batch: &RecordBatch) -> Result<Vec<u8>, ArrowError> {
    let mut stripe = Stripe { file: MAGIC.into(), ..Stripe::default() };
    let root: ArrayRef = std::sync::Arc::new(StructArray::from(batch.clone()));
    stripe.column(&root)?;
    Ok(stripe.finish(batch.num_rows() as u64))
}

/// The rows that hold a time in the last second before 1970, which every reader would take for the first one after, or
/// one that is too far off for a reader's calendar.
pub(super) fn rejections(column: &ArrayRef) -> Vec<Rejection> {
    let reason = "ORC cannot hold a time between 1969-12-31 23:59:59.001 and midnight, which can be truncated to the \
                  second, or one that is over 250,000 years away";
    unwritable_rows(column).into_iter().map(|row| Rejection { row, reason: reason.to_owned() }).collect()
}

fn is_unwritable(micros: i64) -> bool {
    const FURTHEST_MICROS: u64 = 250_000 * 31_556_952 * MICROS_PER_SECOND as u64;
    (FRACTION_THAT_BORROWS - MICROS_PER_SECOND..0).contains(&micros) || micros.unsigned_abs() > FURTHEST_MICROS
}

fn unwritable_rows(array: &dyn Array) -> Vec<usize> {
    let within = |offsets: &OffsetBuffer<i32>, items: &dyn Array| {
        let row_of = |item| lockstep_sql_types::cast::row_of_element(offsets, item);
        unwritable_rows(items).into_iter().filter_map(row_of).collect()
    };
    let mut rows: Vec<usize> = match array.data_type() {
        DataType::Timestamp(..) => (array.as_primitive::<TimestampMicrosecondType>().values().iter().enumerate())
            .filter_map(|(row, micros)| is_unwritable(*micros).then_some(row))
            .collect(),
        DataType::Struct(_) => array.as_struct().columns().iter().flat_map(|field| unwritable_rows(field)).collect(),
        DataType::List(_) => within(array.as_list::<i32>().offsets(), array.as_list::<i32>().values()),
        DataType::Map(..) => within(array.as_map().offsets(), array.as_map().entries()),
        _ => Vec::new(),
    };
    rows.retain(|&row| array.is_valid(row));
    rows
}

impl Stripe {
    /// Writes a column and those inside it, and returns its number.
    fn column(&mut self, array: &ArrayRef) -> Result<u32, ArrowError> {
        let id = self.types.len() as u32;
        self.types.push(proto::Type::default());
        self.statistics.push(proto::ColumnStatistics {
            number_of_values: Some((array.len() - array.null_count()) as u64),
            has_null: Some(array.null_count() > 0),
            ..Default::default()
        });
        // A null has no place in any other stream, nor in those of the columns inside.
        let present = is_not_null(array)?;
        if array.null_count() > 0 {
            self.stream(id, StreamKind::Present, &booleans(present.values().iter()));
        }
        self.types[id as usize] = self.values(id, &filter(array, &present)?)?;
        Ok(id)
    }

    fn values(&mut self, id: u32, array: &ArrayRef) -> Result<proto::Type, ArrowError> {
        let longs = || cast(array, &DataType::Int64).map(|longs| longs.as_primitive::<Int64Type>().values().clone());
        let whole = || longs().map(|longs| signed(longs.iter().copied()));
        let mut described = proto::Type::default();
        let (kind, data) = match array.data_type() {
            DataType::Boolean => (Kind::Boolean, booleans(array.as_boolean().values().iter())),
            DataType::Int8 => (Kind::Byte, bytes(array.as_primitive::<Int8Type>().values().inner())),
            DataType::Int16 => (Kind::Short, whole()?),
            DataType::Int32 => (Kind::Int, whole()?),
            DataType::Int64 => (Kind::Long, whole()?),
            DataType::Date32 => (Kind::Date, whole()?),
            DataType::Float32 => {
                let values = array.as_primitive::<Float32Type>().values();
                (Kind::Float, values.iter().flat_map(|value| value.to_le_bytes()).collect())
            }
            DataType::Float64 => {
                let values = array.as_primitive::<Float64Type>().values();
                (Kind::Double, values.iter().flat_map(|value| value.to_le_bytes()).collect())
            }
            DataType::Utf8 | DataType::Binary => {
                let values = cast(array, &DataType::Binary)?;
                let values = values.as_binary::<i32>();
                let (start, length) = self.lengths(id, values.offsets());
                let kind = if *array.data_type() == DataType::Utf8 { Kind::String } else { Kind::Binary };
                self.stream(id, StreamKind::Data, &values.value_data()[start..start + length]);
                return Ok(proto::Type { kind: Some(kind.into()), ..described });
            }
            &DataType::Decimal128(precision, scale) => {
                described.precision = Some(precision.into());
                described.scale = u32::try_from(scale).ok();
                self.stream(id, StreamKind::Secondary, &signed(std::iter::repeat_n(scale.into(), array.len())));
                let mut data = Vec::new();
                for &value in array.as_primitive::<Decimal128Type>().values() {
                    varint::write_i128(value, &mut data);
                }
                (Kind::Decimal, data)
            }
            DataType::Timestamp(_, zone) => {
                let micros = longs()?;
                self.stream(id, StreamKind::Secondary, &unsigned(micros.iter().map(|&micros| nanoseconds(micros))));
                if zone.is_some() {
                    // Without this attribute, Spark does not know the type of an instant.
                    described.attributes.push(proto::StringPair {
                        key: Some("spark.sql.catalyst.type".into()),
                        value: Some("timestamp".into()),
                    });
                }
                let kind = if zone.is_some() { Kind::TimestampInstant } else { Kind::Timestamp };
                (kind, signed(micros.iter().map(|&micros| seconds(micros))))
            }
            _ => return self.nested(id, array),
        };
        self.stream(id, StreamKind::Data, &data);
        Ok(proto::Type { kind: Some(kind.into()), ..described })
    }

    fn nested(&mut self, id: u32, array: &ArrayRef) -> Result<proto::Type, ArrowError> {
        let mut field_names = Vec::new();
        let (kind, inner) = match array.data_type() {
            DataType::Struct(fields) => {
                field_names.extend(fields.iter().map(|field| field.name().clone()));
                (Kind::Struct, array.as_struct().columns().to_vec())
            }
            DataType::List(_) => {
                let (start, length) = self.lengths(id, array.as_list::<i32>().offsets());
                (Kind::List, vec![array.as_list::<i32>().values().slice(start, length)])
            }
            DataType::Map(..) => {
                let (start, length) = self.lengths(id, array.as_map().offsets());
                (Kind::Map, array.as_map().entries().slice(start, length).columns().to_vec())
            }
            other => return Err(ArrowError::NotYetImplemented(format!("{other} in ORC"))),
        };
        let subtypes = inner.iter().map(|column| self.column(column)).collect::<Result<_, _>>()?;
        Ok(proto::Type { kind: Some(kind.into()), subtypes, field_names, ..Default::default() })
    }

    /// Writes each value's length, and returns where the items of all the values start and how many they are.
    fn lengths(&mut self, id: u32, offsets: &OffsetBuffer<i32>) -> (usize, usize) {
        self.stream(id, StreamKind::Length, &unsigned(offsets.lengths().map(|length| length as u64)));
        (offsets[0] as usize, offsets.lengths().sum())
    }

    fn stream(&mut self, id: u32, kind: StreamKind, bytes: &[u8]) {
        let length = self.append(bytes);
        self.streams.push(proto::Stream { kind: Some(kind.into()), column: Some(id), length: Some(length) });
    }

    /// Appends compressed blocks, and returns their length.
    fn append(&mut self, bytes: &[u8]) -> u64 {
        let start = self.file.len();
        let mut snappy = snap::raw::Encoder::new();
        for block in bytes.chunks(BLOCK_BYTES) {
            let compressed = snappy.compress_vec(block).ok().filter(|compressed| compressed.len() < block.len());
            let stored = compressed.as_deref().unwrap_or(block);
            self.file.extend(&(stored.len() << 1 | usize::from(compressed.is_none())).to_le_bytes()[..3]);
            self.file.extend(stored);
        }
        (self.file.len() - start) as u64
    }

    fn finish(mut self, rows: u64) -> Vec<u8> {
        let header_length = MAGIC.len() as u64;
        let data_length = (self.file.len() - MAGIC.len()) as u64;
        let direct = proto::ColumnEncoding { kind: Some(column_encoding::Kind::Direct.into()), ..Default::default() };
        let stripe_footer = proto::StripeFooter {
            streams: std::mem::take(&mut self.streams),
            columns: vec![direct; self.types.len()],
            writer_timezone: Some("UTC".into()),
            ..Default::default()
        };
        let stripe = proto::StripeInformation {
            offset: Some(header_length),
            index_length: Some(0),
            data_length: Some(data_length),
            footer_length: Some(self.append(&stripe_footer.encode_to_vec())),
            number_of_rows: Some(rows),
            ..Default::default()
        };
        let footer = proto::Footer {
            header_length: Some(header_length),
            content_length: Some(self.file.len() as u64),
            stripes: vec![stripe],
            types: std::mem::take(&mut self.types),
            statistics: std::mem::take(&mut self.statistics),
            number_of_rows: Some(rows),
            row_index_stride: Some(0),
            calendar: Some(CalendarKind::ProlepticGregorian.into()),
            ..Default::default()
        };
        let postscript = proto::PostScript {
            footer_length: Some(self.append(&footer.encode_to_vec())),
            compression: Some(CompressionKind::Snappy.into()),
            compression_block_size: Some(BLOCK_BYTES as u64),
            version: vec![0, 12],
            metadata_length: Some(0),
            writer_version: Some(WRITER_VERSION),
            magic: Some(MAGIC.into()),
            ..Default::default()
        };
        self.file.extend(postscript.encode_to_vec());
        self.file.push(postscript.encoded_len() as u8);
        self.file
    }
}

fn seconds(micros: i64) -> i64 {
    let borrows = micros < 0 && micros.rem_euclid(MICROS_PER_SECOND) >= FRACTION_THAT_BORROWS;
    micros.div_euclid(MICROS_PER_SECOND) + i64::from(borrows) - EPOCH_SECONDS
}

/// The low three bits are one less than the number of zeros that were left off.
fn nanoseconds(micros: i64) -> u64 {
    micros.rem_euclid(MICROS_PER_SECOND).unsigned_abs() << 3 | 2
}

/// Runs of literals, each after its negated length. Finding repeats is left to the compression.
fn literals<T>(mut values: impl ExactSizeIterator<Item = T>, write: impl Fn(T, &mut Vec<u8>)) -> Vec<u8> {
    let mut out = Vec::new();
    while let length @ 1.. = values.len().min(RUN) {
        out.push((length as u8).wrapping_neg());
        for value in values.by_ref().take(length) {
            write(value, &mut out);
        }
    }
    out
}

fn unsigned(values: impl ExactSizeIterator<Item = u64>) -> Vec<u8> {
    literals(values, varint::write_u64)
}

fn signed(values: impl ExactSizeIterator<Item = i64>) -> Vec<u8> {
    unsigned(values.map(varint::zigzag_64))
}

fn bytes(values: &[u8]) -> Vec<u8> {
    literals(values.iter(), |&value, out| out.push(value))
}

fn booleans(values: impl Iterator<Item = bool>) -> Vec<u8> {
    let pack = |eight: &[bool]| eight.iter().zip((0..8).rev()).fold(0, |byte, (&bit, at)| byte | u8::from(bit) << at);
    bytes(&values.collect::<Vec<_>>().chunks(8).map(pack).collect::<Vec<_>>())
}
