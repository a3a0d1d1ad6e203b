//! Gathers the batches of a table's files into one, with Spark's types and within a limit of size.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, RecordBatch, StringArray, make_array, new_null_array};
use arrow::compute::{CastOptions, cast_with_options, concat};
use arrow::datatypes::{DataType, Fields, Schema, TimeUnit};
use arrow::error::ArrowError;
use lockstep_sql_types::{time, types};

use super::DecodeResult;

pub(super) const MAX_COLUMNS: usize = 1000;

pub(super) struct TableBuilder {
    max_bytes: usize,
    bytes: usize,
    /// How many rows each batch so far had.
    lengths: Vec<usize>,
    columns: Vec<Column>,
}

struct Column {
    name: String,
    data_type: DataType,
    is_folder: bool,
    /// The column's values, in one array for each batch.
    pieces: Vec<ArrayRef>,
}

pub(super) fn too_large(max_bytes: usize) -> String {
    format!("the table is larger than the limit of {max_bytes} bytes, since every worker holds it in memory")
}

pub(super) fn too_wide() -> String {
    format!("it has more than the limit of {MAX_COLUMNS} columns")
}

impl TableBuilder {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self { max_bytes, bytes: 0, lengths: Vec::new(), columns: Vec::new() }
    }

    /// Columns are matched by name, in any case. One that a file lacks is null in its rows.
    pub(super) fn add(&mut self, batch: &RecordBatch, folders: &[(String, Option<String>)]) -> DecodeResult {
        let length = batch.num_rows();
        let mut names = BTreeSet::new();
        for (field, array) in batch.schema_ref().fields().iter().zip(batch.columns()) {
            let name = field.name();
            if !names.insert(name.to_lowercase()) {
                return Err(format!("it has two columns named `{name}`; rename one"));
            }
            let unknown = || format!("the column `{name}` is {}, for which SQL has no type", field.data_type());
            let data_type = spark_type(field.data_type()).ok_or_else(unknown)?;
            if has_nanoseconds(&array.to_data()) {
                return Err(format!(
                    "the column `{name}` has a time that is finer than a microsecond; save it with microseconds"
                ));
            }
            let out_of_range =
                |_| format!("the column `{name}` has a value that does not fit a {}", types::sql_name(&data_type));
            self.push(name, convert(array, &data_type).map_err(out_of_range)?, false)?;
        }
        for (name, value) in folders.iter().filter(|(name, _)| names.insert(name.to_lowercase())) {
            self.push(name, Arc::new(StringArray::from(vec![value.as_deref(); length])), true)?;
        }
        self.lengths.push(length);
        // Rows of no columns, or of only nulls, take no memory until a query uses them.
        if batch.columns().iter().all(|array| size(array) == 0) {
            self.bytes += length;
        }
        for column in self.columns.iter_mut().filter(|column| column.pieces.len() < self.lengths.len()) {
            column.pieces.push(new_null_array(&column.data_type, length));
            self.bytes += column.pieces.last().map_or(0, size);
        }
        if self.bytes > self.max_bytes { Err(too_large(self.max_bytes)) } else { Ok(()) }
    }

    fn push(&mut self, name: &str, piece: ArrayRef, is_folder: bool) -> DecodeResult {
        self.bytes += size(&piece);
        let data_type = piece.data_type().clone();
        let count = self.columns.len();
        match self.columns.iter_mut().find(|column| column.name.to_lowercase() == name.to_lowercase()) {
            Some(column) if column.data_type == data_type => column.pieces.push(piece),
            Some(column) => {
                let here = types::sql_name(&data_type);
                let before = types::sql_name(&column.data_type);
                return Err(format!("the column `{name}` is {here} here, and {before} in an earlier file"));
            }
            None if count == MAX_COLUMNS => return Err(too_wide()),
            None => {
                let mut pieces: Vec<_> =
                    self.lengths.iter().map(|&length| new_null_array(&data_type, length)).collect();
                self.bytes += pieces.iter().map(size).sum::<usize>();
                if self.bytes > self.max_bytes {
                    return Err(too_large(self.max_bytes));
                }
                pieces.push(piece);
                self.columns.push(Column { name: name.to_owned(), data_type, is_folder, pieces });
            }
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<RecordBatch, ArrowError> {
        self.columns.sort_by_key(|column| column.is_folder);
        let mut fields = Vec::new();
        let mut arrays = Vec::new();
        for Column { name, is_folder, pieces, .. } in self.columns {
            let mut array = concat(&pieces.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
            if is_folder && let Some(texts) = array.as_string_opt() {
                array = convert(&array, &folder_type(texts))?;
            }
            fields.push(types::field(name, array.data_type().clone()));
            arrays.push(array);
        }
        RecordBatch::try_new(Arc::new(Schema::new(fields)), arrays)
    }
}

fn has_nanoseconds(data: &ArrayData) -> bool {
    match data.data_type() {
        DataType::Timestamp(TimeUnit::Nanosecond, _) | DataType::Duration(TimeUnit::Nanosecond) => {
            let nanos = &data.buffer::<i64>(0)[..data.len()];
            nanos.iter().enumerate().any(|(row, nanos)| nanos % 1000 != 0 && data.is_valid(row))
        }
        _ => data.child_data().iter().any(has_nanoseconds),
    }
}

fn size(array: &ArrayRef) -> usize {
    array.to_data().get_slice_memory_size().unwrap_or_else(|_| array.get_buffer_memory_size())
}

/// A number or a date, if every value would be spelled the same way again. So `007` stays text.
fn folder_type(texts: &StringArray) -> DataType {
    let all = |fits: fn(&str) -> bool| texts.null_count() < texts.len() && texts.iter().flatten().all(fits);
    if all(|text| text.parse::<i32>().is_ok_and(|number| number.to_string() == text)) {
        types::INT
    } else if all(|text| text.parse::<i64>().is_ok_and(|number| number.to_string() == text)) {
        types::BIGINT
    } else if all(|text| text.len() == "2024-01-01".len() && text.matches('-').count() == 2 && is_date(text)) {
        types::DATE
    } else {
        types::STRING
    }
}

fn is_date(text: &str) -> bool {
    let Some(days) = time::parse_date(text) else { return false };
    let mut spelled = String::new();
    time::write_date(days, &mut spelled);
    spelled == text
}

/// The type that Spark would read this one as.
fn spark_type(data_type: &DataType) -> Option<DataType> {
    use DataType as T;
    let of_fields = |fields: &Fields| -> Option<Vec<_>> {
        fields.iter().map(|field| Some((field.name().clone(), spark_type(field.data_type())?))).collect()
    };
    Some(match data_type {
        T::Null | T::Boolean | T::Int8 | T::Int16 | T::Int32 | T::Int64 | T::Float32 | T::Float64 => data_type.clone(),
        T::UInt8 => types::SMALLINT,
        T::UInt16 => types::INT,
        T::UInt32 => types::BIGINT,
        T::UInt64 => types::decimal(20, 0),
        T::Float16 => types::FLOAT,
        T::Utf8 | T::LargeUtf8 | T::Utf8View => types::STRING,
        T::Binary | T::LargeBinary | T::BinaryView | T::FixedSizeBinary(_) => types::BINARY,
        T::Date32 | T::Date64 => types::DATE,
        T::Timestamp(_, None) => types::TIMESTAMP_NTZ,
        T::Timestamp(_, Some(_)) => types::timestamp(),
        T::Duration(_) => T::Duration(TimeUnit::Microsecond),
        T::Time32(_) | T::Time64(_) => types::STRING,
        &(T::Decimal32(precision, scale)
        | T::Decimal64(precision, scale)
        | T::Decimal128(precision, scale)
        | T::Decimal256(precision, scale)) => {
            (precision <= 38 && scale >= 0).then_some(types::decimal(precision, scale))?
        }
        T::Dictionary(_, values) => spark_type(values)?,
        T::List(item) | T::LargeList(item) | T::FixedSizeList(item, _) => types::array(spark_type(item.data_type())?),
        T::Struct(fields) => types::structure(of_fields(fields)?),
        _ => {
            let (key, value) = types::entry_of(data_type)?;
            types::map(spark_type(key)?, spark_type(value)?)
        }
    })
}

/// A value that does not fit is an error, never a null.
fn convert(array: &dyn Array, to: &DataType) -> Result<ArrayRef, ArrowError> {
    if array.data_type() == to {
        return Ok(make_array(array.to_data()));
    }
    cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() })
}
