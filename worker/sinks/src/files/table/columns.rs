//! The columns that all of a table's files have together, with Spark's types.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, RecordBatch, StringArray, make_array, new_null_array};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Fields, Schema, SchemaRef, TimeUnit};
use arrow::error::ArrowError;
use lockstep_sql_types::{time, types};

use super::DecodeResult;

pub(super) const MAX_COLUMNS: usize = 1000;

/// The columns that a file's Hive-style folders give it.
type Folders<'a> = &'a [(String, Option<String>)];

/// Columns are matched by name, in any case. One that a file lacks is null in its rows.
#[derive(Default)]
pub(super) struct TableColumns {
    columns: Vec<Column>,
}

struct Column {
    name: String,
    lowercase_name: String,
    data_type: DataType,
    /// Its values, for as long as only folders have given it any.
    folder_values: Option<Vec<Option<String>>>,
}

pub(super) fn too_wide() -> String {
    format!("it has more than the limit of {MAX_COLUMNS} columns")
}

impl TableColumns {
    /// Adds the columns of one file.
    pub(super) fn add(&mut self, schema: &Schema, folders: Folders) -> DecodeResult {
        let mut names = BTreeSet::new();
        for field in schema.fields() {
            let name = field.name();
            if !names.insert(name.to_lowercase()) {
                return Err(format!("it has two columns named `{name}`; rename one"));
            }
            let unknown = || format!("the column `{name}` is {}, for which SQL has no type", field.data_type());
            self.column(name, spark_type(field.data_type()).ok_or_else(unknown)?)?.folder_values = None;
        }
        for (name, value) in folders.iter().filter(|(name, _)| names.insert(name.to_lowercase())) {
            if let Some(values) = &mut self.column(name, types::STRING)?.folder_values {
                values.push(value.clone());
            }
        }
        Ok(())
    }

    fn place(&self, name: &str) -> Option<usize> {
        let name = name.to_lowercase();
        self.columns.iter().position(|column| column.lowercase_name == name)
    }

    /// Finds a column, or adds it.
    fn column(&mut self, name: &str, data_type: DataType) -> DecodeResult<&mut Column> {
        let place = self.place(name).unwrap_or(self.columns.len());
        if place == MAX_COLUMNS {
            return Err(too_wide());
        }
        if place == self.columns.len() {
            self.columns.push(Column {
                name: name.to_owned(),
                lowercase_name: name.to_lowercase(),
                data_type: data_type.clone(),
                folder_values: Some(Vec::new()),
            });
        }
        let column = &mut self.columns[place];
        if column.data_type != data_type {
            let here = types::sql_name(&data_type);
            let before = types::sql_name(&column.data_type);
            return Err(format!("the column `{name}` is {here} here, and {before} in an earlier file"));
        }
        Ok(column)
    }

    /// After the last file: puts the columns of folders last, and gives them their types.
    pub(super) fn finish(mut self) -> DecodeResult<Self> {
        if self.columns.is_empty() {
            return Err("the table's files have no columns".into());
        }
        self.columns.sort_by_key(|column| column.folder_values.is_some());
        for column in &mut self.columns {
            if let Some(values) = column.folder_values.take() {
                column.data_type = folder_type(&StringArray::from(values));
            }
        }
        Ok(self)
    }

    pub(super) fn schema(&self) -> SchemaRef {
        let fields = self.columns.iter().map(|column| types::field(&column.name, column.data_type.clone()));
        Arc::new(Schema::new(fields.collect::<Vec<_>>()))
    }

    /// Gives some of a file's rows the table's columns.
    pub(super) fn fill(&self, batch: &RecordBatch, folders: Folders) -> DecodeResult<RecordBatch> {
        let changed = || "it changed while the table was being read".to_owned();
        let mut arrays = vec![None; self.columns.len()];
        for (field, array) in batch.schema_ref().fields().iter().zip(batch.columns()) {
            let name = field.name();
            let place = self.place(name).ok_or_else(changed)?;
            let data_type = &self.columns[place].data_type;
            if spark_type(field.data_type()).as_ref() != Some(data_type) {
                return Err(changed());
            }
            if has_nanoseconds(&array.to_data()) {
                return Err(format!(
                    "the column `{name}` has a time that is finer than a microsecond; save it with microseconds"
                ));
            }
            let out_of_range =
                |_| format!("the column `{name}` has a value that does not fit a {}", types::sql_name(data_type));
            arrays[place] = Some(convert(array, data_type).map_err(out_of_range)?);
        }
        for (name, value) in folders {
            let place = self.place(name).ok_or_else(changed)?;
            if arrays[place].is_none() {
                let texts = StringArray::from(vec![value.as_deref(); batch.num_rows()]);
                arrays[place] = Some(convert(&texts, &self.columns[place].data_type).map_err(|_| changed())?);
            }
        }
        let or_nulls = |(array, column): (Option<ArrayRef>, &Column)| {
            array.unwrap_or_else(|| new_null_array(&column.data_type, batch.num_rows()))
        };
        let arrays = arrays.into_iter().zip(&self.columns).map(or_nulls).collect();
        RecordBatch::try_new(self.schema(), arrays).map_err(|error| error.to_string())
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
