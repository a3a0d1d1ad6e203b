//! Writes columns in Avro's binary encoding.

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, BooleanArray, NullArray, StringArray};
use arrow::buffer::{NullBuffer, OffsetBuffer, ScalarBuffer};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Decimal128Type, Float32Type, Float64Type, Int64Type};
use lockstep_sql_types::{decimal, types};

use super::schema::{Field, Schema, Type, TypeId, UnionForm};
use crate::varint;

pub(super) fn write_sized(bytes: &[u8], out: &mut Vec<u8>) {
    varint::write_i64(bytes.len() as i64, out);
    out.extend_from_slice(bytes);
}

/// Why a value cannot be written.
pub(super) struct EncodeError {
    /// Spark's error class, where it has one.
    pub(super) class: Option<&'static str>,
    pub(super) message: String,
}

impl EncodeError {
    fn null() -> Self {
        Self { class: Some("AVRO_CANNOT_WRITE_NULL_FIELD"), message: "the Avro schema allows no null".to_owned() }
    }
}

impl<T: Into<String>> From<T> for EncodeError {
    fn from(message: T) -> Self {
        Self { class: None, message: message.into() }
    }
}

/// One column, matched with the Avro type that it is written as.
pub(super) struct Encoder<'s> {
    nulls: Option<NullBuffer>,
    values: Values<'s>,
}

enum Values<'s> {
    Null,
    Boolean(BooleanArray),
    Long {
        values: ScalarBuffer<i64>,
        divisor: i64,
    },
    /// Microseconds, to be written as nanoseconds.
    Nanos(ScalarBuffer<i64>),
    Float(ScalarBuffer<f32>),
    Double(ScalarBuffer<f64>),
    Bytes(BinaryArray, Option<u64>),
    Decimal {
        values: ScalarBuffer<i128>,
        given_scale: i8,
        precision: u8,
        scale: i8,
        size: Option<u64>,
    },
    Enum(StringArray, &'s [String]),
    /// A map is an array of records of a key and a value.
    Array(OffsetBuffer<i32>, Box<Encoder<'s>>),
    Record(Vec<(&'s str, Encoder<'s>)>),
    /// The index of the null branch, and each branch that has a column with its index.
    Union(Option<usize>, Vec<(usize, Encoder<'s>)>),
}

impl<'s> Encoder<'s> {
    /// Fails if the column's type does not fit. The recursion follows that type, so a schema may hold itself.
    pub(super) fn new(array: &ArrayRef, schema: &'s Schema, id: TypeId) -> Result<Self, String> {
        use DataType::{Binary, Date32, Float32, Float64, Int8, Int16, Int32, Int64, Utf8};
        let convert = |to: DataType| cast(array, &to).map_err(|error| error.to_string());
        let longs = |divisor| {
            convert(Int64)
                .map(|longs| Values::Long { values: longs.as_primitive::<Int64Type>().values().clone(), divisor })
        };
        let logical_type = schema.logical_type(id).map(|logical_type| logical_type.name);
        let values = match (&schema[id], array.data_type()) {
            (Type::Union(branches), _) => Self::union(array, schema, branches)?,
            (Type::Null, DataType::Null) => return Ok(Self { nulls: None, values: Values::Null }),
            (Type::Boolean, DataType::Boolean) => Values::Boolean(array.as_boolean().clone()),
            (Type::Int | Type::Date, Int8 | Int16 | Int32) | (Type::Date, Date32) => longs(1)?,
            (Type::Int, Date32) if logical_type.is_none() => longs(1)?,
            (Type::Long, Int8 | Int16 | Int32 | Int64) | (Type::Timestamp { .. }, Int64) => longs(1)?,
            // Spark writes milliseconds where the schema names no unit.
            (Type::Long, DataType::Timestamp(..)) if logical_type.is_none() => longs(1000)?,
            // The timestamps in other units are a `Type::Timestamp`.
            (Type::Long, DataType::Timestamp(_, zone))
                if matches!((logical_type, zone), (Some("timestamp"), Some(_)) | (Some("local-timestamp"), None)) =>
            {
                Values::Nanos(convert(Int64)?.as_primitive::<Int64Type>().values().clone())
            }
            (Type::Timestamp { micros_per_unit, local }, DataType::Timestamp(_, zone)) if *local == zone.is_none() => {
                longs(*micros_per_unit)?
            }
            (Type::Float, Float32) => Values::Float(array.as_primitive::<Float32Type>().values().clone()),
            (Type::Double, Float32 | Float64) => {
                Values::Double(convert(Float64)?.as_primitive::<Float64Type>().values().clone())
            }
            (Type::String, Utf8) => Values::Bytes(convert(Binary)?.as_binary().clone(), None),
            (Type::Bytes { size, .. }, Binary) => Values::Bytes(array.as_binary().clone(), *size),
            (
                &Type::Bytes { size, decimal: Some((precision @ ..=38, scale)) },
                &DataType::Decimal128(_, given_scale),
            ) if given_scale <= scale && size.is_none_or(|size| size <= 64) => {
                let values = array.as_primitive::<Decimal128Type>().values().clone();
                Values::Decimal { values, given_scale, precision, scale, size }
            }
            (Type::Enum { symbols, .. }, Utf8) => Values::Enum(array.as_string().clone(), symbols),
            (Type::Array(items), DataType::List(_)) => {
                let list = array.as_list::<i32>();
                Values::Array(list.offsets().clone(), Box::new(Self::new(list.values(), schema, *items)?))
            }
            (Type::Map(values), DataType::Map(..)) if array.as_map().key_type() == &Utf8 => {
                let map = array.as_map();
                let keys =
                    Self { nulls: None, values: Values::Bytes(map.keys().as_string::<i32>().clone().into(), None) };
                let entry = Values::Record(vec![("key", keys), ("value", Self::new(map.values(), schema, *values)?)]);
                Values::Array(map.offsets().clone(), Box::new(Self { nulls: None, values: entry }))
            }
            (Type::Record(fields), DataType::Struct(_)) => Self::record(array, schema, fields)?,
            (_, given) => {
                return Err(format!("{} cannot be written as Avro {}", types::sql_name(given), schema.describe(id)));
            }
        };
        Ok(Self { nulls: array.logical_nulls(), values })
    }

    fn record(array: &ArrayRef, schema: &'s Schema, fields: &'s [Field]) -> Result<Values<'s>, String> {
        let mut unused: Vec<_> = array.as_struct().fields().iter().zip(array.as_struct().columns()).collect();
        let absent: ArrayRef = std::sync::Arc::new(NullArray::new(array.len()));
        let mut encoders = Vec::new();
        for Field { name, type_id, .. } in fields {
            let position = unused.iter().position(|(given, _)| given.name().eq_ignore_ascii_case(name));
            let encoder = Self::new(position.map_or(&absent, |position| unused.remove(position).1), schema, *type_id);
            encoders.push((
                name.as_str(),
                encoder.map_err(|why| match position {
                    Some(_) => format!("in the field {name}, {why}"),
                    None => format!("the struct has no field {name}, and the Avro schema does not let it be null"),
                })?,
            ));
        }
        match unused.first() {
            Some((extra, _)) => Err(format!("the Avro schema has no field {}", extra.name())),
            None => Ok(Values::Record(encoders)),
        }
    }

    fn union(array: &ArrayRef, schema: &'s Schema, branches: &[TypeId]) -> Result<Values<'s>, String> {
        let null = branches.iter().position(|&branch| matches!(schema[branch], Type::Null));
        let branch = |array: &ArrayRef, id: TypeId| {
            Ok::<_, String>((
                branches.iter().take_while(|&&branch| branch != id).count(),
                Self::new(array, schema, id)?,
            ))
        };
        let members = array.as_struct_opt().filter(|members| members.column_by_name("member0").is_some());
        let columns = match (schema.union_form(branches), members) {
            _ if array.data_type().is_null() && null.is_some() => Vec::new(),
            (Some(UnionForm::Single(id)), _) => vec![branch(array, id)?],
            (Some(UnionForm::Members(ids)), Some(members)) if members.num_columns() == ids.len() => {
                members.columns().iter().zip(ids).map(|(member, id)| branch(member, id)).collect::<Result<_, _>>()?
            }
            _ => {
                let fitting = branches.iter().find_map(|&id| branch(array, id).ok());
                vec![
                    fitting
                        .ok_or_else(|| format!("{} fits no branch of the union", types::sql_name(array.data_type())))?,
                ]
            }
        };
        Ok(Values::Union(null, columns))
    }

    fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    pub(super) fn write(&self, row: usize, out: &mut Vec<u8>) -> Result<(), EncodeError> {
        match &self.values {
            Values::Union(null, branches) => {
                let mut present = branches.iter().filter(|(_, branch)| !self.is_null(row) && !branch.is_null(row));
                match (present.next(), present.next()) {
                    (None, _) => varint::write_i64(null.ok_or_else(EncodeError::null)? as i64, out),
                    (Some((index, branch)), None) => {
                        varint::write_i64(*index as i64, out);
                        branch.write(row, out)?;
                    }
                    _ => return Err("more than one member of a union has a value".into()),
                }
            }
            _ if self.is_null(row) => return Err(EncodeError::null()),
            Values::Null => {}
            Values::Boolean(values) => out.push(values.value(row).into()),
            Values::Long { values, divisor } => varint::write_i64(values[row].div_euclid(*divisor), out),
            Values::Nanos(micros) => {
                let nanos = micros[row].checked_mul(1000).ok_or("nanoseconds reach only from 1677 to 2262")?;
                varint::write_i64(nanos, out);
            }
            Values::Float(values) => out.extend(values[row].to_le_bytes()),
            Values::Double(values) => out.extend(values[row].to_le_bytes()),
            Values::Bytes(values, None) => write_sized(values.value(row), out),
            Values::Bytes(values, Some(size)) if values.value(row).len() as u64 == *size => {
                out.extend(values.value(row))
            }
            Values::Bytes(_, Some(size)) => return Err(format!("the Avro schema wants exactly {size} bytes").into()),
            Values::Decimal { values, given_scale, precision, scale, size } => {
                let value = decimal::rescale(values[row], *given_scale, *precision, *scale);
                value.and_then(|value| write_unscaled(value, *size, out)).ok_or("a decimal has too many digits")?;
            }
            Values::Enum(values, symbols) => {
                let value = values.value(row);
                let index = symbols.iter().position(|symbol| symbol == value);
                let index = index.ok_or_else(|| format!("'{value:.100}' is not a symbol of the Avro enum"))?;
                varint::write_i64(index as i64, out);
            }
            Values::Array(offsets, items) => {
                let range = offsets[row] as usize..offsets[row + 1] as usize;
                if !range.is_empty() {
                    varint::write_i64(range.len() as i64, out);
                    for item in range {
                        items.write(item, out)?;
                    }
                }
                varint::write_i64(0, out);
            }
            Values::Record(fields) => {
                for (name, field) in fields {
                    field.write(row, out).map_err(|error| EncodeError {
                        message: format!("in the field {name}, {}", error.message),
                        ..error
                    })?;
                }
            }
        }
        Ok(())
    }
}

/// Writes an integer in two's complement: in as few bytes as it needs, or in `size` if it fits.
fn write_unscaled(value: i128, size: Option<u64>, out: &mut Vec<u8>) -> Option<()> {
    let sign_bits = if value < 0 { value.leading_ones() } else { value.leading_zeros() };
    let bytes = &value.to_be_bytes()[(sign_bits as usize - 1) / 8..];
    match size {
        None => write_sized(bytes, out),
        Some(size) => {
            out.extend(std::iter::repeat_n((value >> 127) as u8, (size as usize).checked_sub(bytes.len())?));
            out.extend(bytes);
        }
    }
    Some(())
}
