//! Reads Avro's binary encoding straight into columns.

use lockstep_sql_types::decimal;

use super::encode::write_sized;
use super::resolve::{FieldStep, ReadStep, resolve};
use super::schema::{MAX_DEPTH, Schema, Type, TypeId};
use crate::builder::Builder;
use crate::payload::{DecodeError, Payload, utf8};

/// Reads the records of one writer's schema.
pub(super) struct Decoder {
    writer: Schema,
    step: ReadStep,
}

impl Decoder {
    pub(super) fn new(writer: Schema, reader: &Schema) -> Result<Self, String> {
        Ok(Self { step: resolve(&writer, reader)?, writer })
    }

    /// Pushes one record. As in Spark, bytes after its end are ignored.
    pub(super) fn decode(&self, bytes: &[u8], out: &mut Builder) -> Result<(), DecodeError> {
        RecordReader::new(&self.writer, bytes).read(&self.step, out)
    }

    /// As [`Decoder::decode`], for what follows the schema id of the Confluent wire format.
    pub(super) fn decode_framed(&self, bytes: &[u8], out: &mut Builder) -> Result<(), DecodeError> {
        if !self.writer.is_bytes() {
            return self.decode(bytes, out);
        }
        let mut sized = Vec::with_capacity(bytes.len() + 5);
        write_sized(bytes, &mut sized);
        self.decode(&sized, out)
    }

    /// Pushes the `count` records that make up `bytes`.
    pub(super) fn decode_block(&self, bytes: &[u8], count: u64, out: &mut Builder) -> Result<(), DecodeError> {
        let mut record_reader = RecordReader::new(&self.writer, bytes);
        record_reader.count_items(count)?;
        for _ in 0..count {
            record_reader.read(&self.step, out)?;
        }
        if record_reader.input.0.is_empty() { Ok(()) } else { Err("it has bytes after its last record".into()) }
    }
}

struct RecordReader<'a> {
    writer: &'a Schema,
    input: Payload<'a>,
    /// How many more items may be read or skipped. A null or an empty record takes no bytes, so the input's length
    /// alone would not bound the work that a few bytes can ask for.
    items_left: u64,
}

impl<'a> RecordReader<'a> {
    fn new(writer: &'a Schema, bytes: &'a [u8]) -> Self {
        Self { writer, input: Payload(bytes), items_left: 1024 + 16 * bytes.len() as u64 }
    }

    fn count_items(&mut self, items: u64) -> Result<(), DecodeError> {
        self.items_left = self.items_left.checked_sub(items).ok_or("it claims more items than its size can hold")?;
        Ok(())
    }

    #[inline]
    fn bytes(&mut self, fixed_size: Option<u64>) -> Result<&'a [u8], DecodeError> {
        let size = match fixed_size {
            Some(size) => size,
            None => u64::try_from(self.input.zigzag()?).map_err(|_| "it has a negative length")?,
        };
        self.input.take(size)
    }

    #[inline]
    fn choose<'c, T>(&mut self, choices: &'c [T]) -> Result<&'c T, DecodeError> {
        let chosen = usize::try_from(self.input.zigzag()?).ok().and_then(|index| choices.get(index));
        Ok(chosen.ok_or("it picks a branch or a symbol that its schema does not have")?)
    }

    /// Calls `item` for each item of an array or a map.
    fn each_item(&mut self, mut item: impl FnMut(&mut Self) -> Result<(), DecodeError>) -> Result<(), DecodeError> {
        loop {
            let count = self.input.zigzag()?;
            if count == 0 {
                return Ok(());
            }
            if count < 0 {
                // The block's size in bytes follows.
                self.input.zigzag()?;
            }
            self.count_items(count.unsigned_abs())?;
            for _ in 0..count.unsigned_abs() {
                item(self)?;
            }
        }
    }

    fn read(&mut self, step: &ReadStep, out: &mut Builder) -> Result<(), DecodeError> {
        match step {
            ReadStep::Null => out.push_null(),
            ReadStep::Boolean => match self.input.array()? {
                [byte @ (0 | 1)] => out.push_bool(byte == 1),
                _ => return Err("it has a boolean that is neither 0 nor 1".into()),
            },
            ReadStep::Int => {
                out.push_i32(i32::try_from(self.input.zigzag()?).map_err(|_| "it has an int that is too large")?)
            }
            ReadStep::Long { factor, divisor: 1 } => {
                out.push_i64(self.input.zigzag()?.checked_mul(*factor).ok_or("it has a time that is out of range")?);
            }
            ReadStep::Long { divisor, .. } => match self.input.zigzag()? {
                time if time % divisor == 0 => out.push_i64(time / divisor),
                _ => return Err("it has a time that is more precise than the reader's type".into()),
            },
            ReadStep::IntegerAsFloat => match self.input.zigzag()? {
                whole if whole as f32 as i128 == i128::from(whole) => out.push_f32(whole as f32),
                whole => return Err(format!("the reader's float cannot hold {whole} exactly").into()),
            },
            ReadStep::IntegerAsDouble => match self.input.zigzag()? {
                whole if whole as f64 as i128 == i128::from(whole) => out.push_f64(whole as f64),
                whole => return Err(format!("the reader's double cannot hold {whole} exactly").into()),
            },
            ReadStep::Float => out.push_f32(f32::from_le_bytes(self.input.array()?)),
            ReadStep::FloatAsDouble => out.push_f64(f32::from_le_bytes(self.input.array()?).into()),
            ReadStep::Double => out.push_f64(f64::from_le_bytes(self.input.array()?)),
            ReadStep::String => out.push_bytes(utf8(self.bytes(None)?)?),
            ReadStep::Bytes { size } => out.push_bytes(self.bytes(*size)?),
            ReadStep::Decimal { size, written_scale, precision, scale } => {
                const TOO_LARGE: &str = "it has a decimal that does not fit its precision";
                let written = unscaled(self.bytes(*size)?).ok_or(TOO_LARGE)?;
                let dropped = u32::try_from(written_scale - scale).unwrap_or(0);
                if 10_i128.checked_pow(dropped).map_or(written, |step| written % step) != 0 {
                    return Err(format!("it has a decimal with more than the reader's {scale} places").into());
                }
                out.push_i128(decimal::rescale(written, *written_scale, *precision, *scale).ok_or(TOO_LARGE)?);
            }
            ReadStep::Enum(symbols) => {
                out.push_bytes(self.choose(symbols)?.as_ref().map_err(String::clone)?.as_bytes())
            }
            ReadStep::Union(branches) => {
                let branch = self.choose(branches)?.as_ref().map_err(String::clone)?;
                self.read(branch, out)?;
            }
            ReadStep::Member(index, member) => {
                self.read(member, out.child(*index))?;
                out.close_row();
            }
            ReadStep::Array(items) => {
                self.each_item(|record_reader| record_reader.read(items, out.child(0)))?;
                out.close_row();
            }
            ReadStep::Map(values) => {
                let entries = out.child(0);
                self.each_item(|record_reader| {
                    record_reader.read(&ReadStep::String, entries.child(0))?;
                    record_reader.read(values, entries.child(1)).map(|()| entries.close_row())
                })?;
                out.close_row();
            }
            ReadStep::Record(fields) => {
                for field in fields.iter() {
                    match field {
                        FieldStep::Read(index, step) => self.read(step, out.child(*index)),
                        FieldStep::Skip(id) => self.skip(*id, 0),
                        FieldStep::Default(index, step, bytes) => {
                            RecordReader::new(self.writer, bytes).read(step, out.child(*index))
                        }
                    }?;
                }
                out.close_row();
            }
        }
        Ok(())
    }

    fn skip(&mut self, id: TypeId, depth: usize) -> Result<(), DecodeError> {
        if depth > MAX_DEPTH {
            return Err(format!("it is nested more than {MAX_DEPTH} levels deep").into());
        }
        let writer = self.writer;
        match &writer[id] {
            Type::Null => Ok(()),
            Type::Boolean => self.input.take(1).map(drop),
            Type::Float => self.input.take(4).map(drop),
            Type::Double => self.input.take(8).map(drop),
            Type::Int | Type::Date | Type::Long | Type::Timestamp { .. } | Type::Enum { .. } => {
                self.input.zigzag().map(drop)
            }
            Type::String => self.bytes(None).map(drop),
            Type::Bytes { size, .. } => self.bytes(*size).map(drop),
            Type::Array(items) => self.each_item(|record_reader| record_reader.skip(*items, depth + 1)),
            Type::Map(values) => self.each_item(|record_reader| {
                record_reader.bytes(None).and_then(|_| record_reader.skip(*values, depth + 1))
            }),
            Type::Union(branches) => self.choose(branches).and_then(|branch| self.skip(*branch, depth + 1)),
            Type::Record(fields) => {
                self.count_items(1)?;
                fields.iter().try_for_each(|field| self.skip(field.type_id, depth + 1))
            }
        }
    }
}

/// A big-endian integer in two's complement, if it fits.
fn unscaled(bytes: &[u8]) -> Option<i128> {
    let (first, rest) = bytes.split_first()?;
    rest.iter().try_fold(i128::from(*first as i8), |value, byte| Some(value.checked_mul(256)? | i128::from(*byte)))
}
