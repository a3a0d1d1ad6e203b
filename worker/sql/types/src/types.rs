//! The one Arrow type that stands for each Spark type.
//!
//! Every field is nullable, so two values of one Spark type always have equal Arrow types. Build nested types and
//! arrays only with the constructors here.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ListArray, MapArray, StructArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, Field, FieldRef, Fields, IntervalUnit, TimeUnit};
use arrow::error::ArrowError;

/// The type of an untyped `NULL`.
pub const VOID: DataType = DataType::Null;
/// `BOOLEAN`.
pub const BOOLEAN: DataType = DataType::Boolean;
/// `TINYINT`.
pub const TINYINT: DataType = DataType::Int8;
/// `SMALLINT`.
pub const SMALLINT: DataType = DataType::Int16;
/// `INT`.
pub const INT: DataType = DataType::Int32;
/// `BIGINT`.
pub const BIGINT: DataType = DataType::Int64;
/// `FLOAT`.
pub const FLOAT: DataType = DataType::Float32;
/// `DOUBLE`.
pub const DOUBLE: DataType = DataType::Float64;
/// `STRING`.
pub const STRING: DataType = DataType::Utf8;
/// `BINARY`.
pub const BINARY: DataType = DataType::Binary;
/// `DATE`, in days since 1970.
pub const DATE: DataType = DataType::Date32;
/// `TIMESTAMP_NTZ`: a wall-clock time, in microseconds since 1970.
pub const TIMESTAMP_NTZ: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);
/// `INTERVAL DAY TO SECOND`, in microseconds.
pub const DAY_TIME: DataType = DataType::Duration(TimeUnit::Microsecond);
/// `INTERVAL YEAR TO MONTH`, in months.
pub const YEAR_MONTH: DataType = DataType::Interval(IntervalUnit::YearMonth);

/// The zone in the Arrow type of every `TIMESTAMP`, whatever the session's zone is.
pub const UTC: &str = "UTC";

/// `TIMESTAMP`: an instant, in microseconds since 1970.
pub fn timestamp() -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, Some(UTC.into()))
}

/// `DECIMAL(precision, scale)`.
pub const fn decimal(precision: u8, scale: i8) -> DataType {
    DataType::Decimal128(precision, scale)
}

/// A column or a field of a struct.
pub fn field(name: impl Into<String>, data_type: DataType) -> FieldRef {
    Arc::new(Field::new(name, data_type, true))
}

/// The field inside `ARRAY<element>`.
pub fn element_field(element: DataType) -> FieldRef {
    field("element", element)
}

/// `ARRAY<element>`.
pub fn array(element: DataType) -> DataType {
    DataType::List(element_field(element))
}

fn entry_fields(key: DataType, value: DataType) -> Fields {
    // Arrow insists that keys and entries are not nullable.
    Fields::from(vec![Field::new("key", key, false), Field::new("value", value, true)])
}

fn entries_field(fields: Fields) -> FieldRef {
    Arc::new(Field::new("entries", DataType::Struct(fields), false))
}

/// `MAP<key, value>`.
pub fn map(key: DataType, value: DataType) -> DataType {
    DataType::Map(entries_field(entry_fields(key, value)), false)
}

/// `STRUCT<name: type, ...>`.
pub fn structure<N: Into<String>>(fields: impl IntoIterator<Item = (N, DataType)>) -> DataType {
    DataType::Struct(fields.into_iter().map(|(name, data_type)| field(name, data_type)).collect())
}

/// The element type, if this is an array type.
pub fn element_of(data_type: &DataType) -> Option<&DataType> {
    match data_type {
        DataType::List(element) => Some(element.data_type()),
        _ => None,
    }
}

/// The key and value types, if this is a map type.
pub fn entry_of(data_type: &DataType) -> Option<(&DataType, &DataType)> {
    let DataType::Map(entries, _) = data_type else { return None };
    let DataType::Struct(fields) = entries.data_type() else { return None };
    Some((fields.first()?.data_type(), fields.get(1)?.data_type()))
}

/// Builds a column of arrays.
pub fn list_array(
    offsets: OffsetBuffer<i32>,
    values: ArrayRef,
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef, ArrowError> {
    Ok(Arc::new(ListArray::try_new(element_field(values.data_type().clone()), offsets, values, nulls)?))
}

/// Builds a column of maps. No key may be null, and the caller has dealt with duplicates.
pub fn map_array(
    offsets: OffsetBuffer<i32>,
    keys: ArrayRef,
    values: ArrayRef,
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef, ArrowError> {
    let fields = entry_fields(keys.data_type().clone(), values.data_type().clone());
    let entries = StructArray::try_new(fields.clone(), vec![keys, values], None)?;
    Ok(Arc::new(MapArray::try_new(entries_field(fields), offsets, entries, nulls, false)?))
}

/// Builds a column of `rows` structs.
pub fn struct_array<N: Into<String>>(
    columns: impl IntoIterator<Item = (N, ArrayRef)>,
    nulls: Option<NullBuffer>,
    rows: usize,
) -> Result<ArrayRef, ArrowError> {
    let (fields, arrays): (Vec<_>, Vec<_>) =
        columns.into_iter().map(|(name, array)| (field(name, array.data_type().clone()), array)).unzip();
    Ok(Arc::new(StructArray::try_new_with_length(fields.into(), arrays, nulls, rows)?))
}

/// Whether this is `TINYINT`, `SMALLINT`, `INT` or `BIGINT`.
pub fn is_integral(data_type: &DataType) -> bool {
    data_type.is_signed_integer()
}

/// Whether this is `DATE`, `TIMESTAMP` or `TIMESTAMP_NTZ`.
pub fn is_datetime(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Date32 | DataType::Timestamp(..))
}

/// Whether this is either kind of interval.
pub fn is_interval(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Duration(_) | DataType::Interval(_))
}

/// Whether values can be compared and sorted: everything that holds no map.
pub fn is_orderable(data_type: &DataType) -> bool {
    match data_type {
        DataType::Map(..) => false,
        DataType::List(element) => is_orderable(element.data_type()),
        DataType::Struct(fields) => fields.iter().all(|field| is_orderable(field.data_type())),
        _ => true,
    }
}

/// The name that `typeof` gives, such as `array<struct<a:int>>`.
pub fn name(data_type: &DataType) -> String {
    format_name(data_type, false)
}

/// The name in error messages and DDL, such as `ARRAY<STRUCT<a: INT>>`.
pub fn sql_name(data_type: &DataType) -> String {
    format_name(data_type, true)
}

fn format_name(data_type: &DataType, sql: bool) -> String {
    let word = |word: &str| if sql { word.to_ascii_uppercase() } else { word.to_owned() };
    let (comma, colon) = if sql { (", ", ": ") } else { (",", ":") };
    if let Some((key, value)) = entry_of(data_type) {
        return format!("{}<{}{comma}{}>", word("map"), format_name(key, sql), format_name(value, sql));
    }
    match data_type {
        DataType::Null => word("void"),
        DataType::Boolean => word("boolean"),
        DataType::Int8 => word("tinyint"),
        DataType::Int16 => word("smallint"),
        DataType::Int32 => word("int"),
        DataType::Int64 => word("bigint"),
        DataType::Float32 => word("float"),
        DataType::Float64 => word("double"),
        DataType::Decimal128(precision, scale) => word(&format!("decimal({precision},{scale})")),
        DataType::Utf8 => word("string"),
        DataType::Binary => word("binary"),
        DataType::Date32 => word("date"),
        DataType::Timestamp(_, Some(_)) => word("timestamp"),
        DataType::Timestamp(_, None) => word("timestamp_ntz"),
        DataType::Duration(_) => word("interval day to second"),
        DataType::Interval(_) => word("interval year to month"),
        DataType::List(element) => format!("{}<{}>", word("array"), format_name(element.data_type(), sql)),
        DataType::Struct(fields) => {
            let format_field = |field: &FieldRef| {
                let name = if sql { quote_if_needed(field.name()) } else { field.name().clone() };
                format!("{name}{colon}{}", format_name(field.data_type(), sql))
            };
            format!("{}<{}>", word("struct"), fields.iter().map(format_field).collect::<Vec<_>>().join(comma))
        }
        other => other.to_string(),
    }
}

/// Puts a name in backticks unless it is a plain identifier.
pub fn quote_if_needed(name: &str) -> String {
    let starts_well = name.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_');
    if starts_well && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
        name.to_owned()
    } else {
        format!("`{}`", name.replace('`', "``"))
    }
}
