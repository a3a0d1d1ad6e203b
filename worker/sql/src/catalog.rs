//! The catalog: the tables, views, functions and settings that a query is planned with.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, IntervalUnit, Schema, SchemaRef};
use chrono_tz::Tz;
use lockstep_sql_formats::{Registry, UserFunction};
use lockstep_sql_types::{Function, decimal, types};

/// The name of the table that holds the records.
pub const SOURCE: &str = "source";

/// A pipeline's settings, views, tables and functions.
#[derive(Clone)]
pub struct Catalog {
    /// The session's time zone.
    pub time_zone: Tz,
    /// Whether `source` has the column `headers`.
    pub include_headers: bool,
    /// Each view's name and SQL. A view may use those before it.
    pub views: Vec<(String, String)>,
    /// The watermarks of the views that have one, by the view's name.
    pub watermarks: Vec<(String, ViewWatermark)>,
    /// Each static table's name and columns, in any Arrow types that [`normalise_table`] takes.
    pub tables: Vec<(String, SchemaRef)>,
    /// The names of those among `tables` that are asked by key, and so can only be joined.
    pub lookup_tables: Vec<String>,
    /// The user's own functions.
    pub functions: Vec<UserFunction>,
    /// The schema registry, for `from_avro`, `to_avro` and `from_protobuf`.
    pub registry: Option<Registry>,
}

/// A view's event time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ViewWatermark {
    /// The view's column that has the event time.
    pub column: String,
    /// How far a record may be behind.
    pub delay: Duration,
    /// How long a partition may be quiet before it stops holding the watermark back.
    pub idle_after: Option<Duration>,
}

impl Default for Catalog {
    fn default() -> Self {
        Self {
            time_zone: Tz::UTC,
            include_headers: false,
            views: Vec::new(),
            watermarks: Vec::new(),
            tables: Vec::new(),
            lookup_tables: Vec::new(),
            functions: Vec::new(),
            registry: None,
        }
    }
}

impl Catalog {
    /// Every scalar function. Of two with one name the later counts, so a new built-in one never hides a user's.
    pub(crate) fn scalar_functions(&self) -> Vec<Function> {
        let mut functions = lockstep_sql_functions::all();
        functions.extend(lockstep_sql_formats::all(self.registry.as_ref()));
        functions.extend(crate::operators::all());
        functions.extend(self.functions.iter().map(UserFunction::function));
        functions
    }
}

/// The columns of `source`.
pub fn source_schema(include_headers: bool) -> SchemaRef {
    let mut columns = vec![
        ("key", types::BINARY),
        ("value", types::BINARY),
        ("topic", types::STRING),
        ("partition", types::INT),
        ("offset", types::BIGINT),
        ("timestamp", types::timestamp()),
        ("timestampType", types::INT),
    ];
    if include_headers {
        columns.push(("headers", types::array(types::structure([("key", types::STRING), ("value", types::BINARY)]))));
    }
    Arc::new(Schema::new(
        columns.into_iter().map(|(name, data_type)| types::field(name, data_type)).collect::<Vec<_>>(),
    ))
}

/// Converts a static table to the one Arrow type that stands for each Spark type. Doing so once, when the table is
/// loaded, saves doing it in queries.
pub fn normalise_table(table: RecordBatch) -> Result<RecordBatch, String> {
    let mut fields = Vec::new();
    let mut arrays = Vec::new();
    for (field, array) in table.schema().fields().iter().zip(table.columns()) {
        let array = normalise_column(array).map_err(|problem| format!("the column `{}` {problem}", field.name()))?;
        fields.push(types::field(field.name(), array.data_type().clone()));
        arrays.push(array);
    }
    let options = RecordBatchOptions::new().with_row_count(Some(table.num_rows()));
    RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), arrays, &options)
        .map_err(|error| error.to_string())
}

pub(crate) fn normalise_column(array: &ArrayRef) -> Result<ArrayRef, String> {
    let to = normalise_type(array.data_type())?;
    let nulls = array.nulls().cloned();
    // Arrow's cast pairs the fields of structs by name, which fails where two fields share one.
    let result = match array.data_type() {
        same if *same == to => return Ok(array.clone()),
        DataType::Struct(fields) => {
            let columns = array.as_struct().columns().iter().map(normalise_column).collect::<Result<Vec<_>, _>>()?;
            types::struct_array(fields.iter().map(|field| field.name()).zip(columns), nulls, array.len())
        }
        DataType::Map(..) => {
            let map = array.as_map();
            types::map_array(
                map.offsets().clone(),
                normalise_column(map.keys())?,
                normalise_column(map.values())?,
                nulls,
            )
        }
        _ => cast_with_options(array, &to, &CastOptions { safe: false, ..CastOptions::default() }),
    };
    result.map_err(|error| format!("cannot be read as {}: {error}", types::sql_name(&to)))
}

pub(crate) fn normalise_type(data_type: &DataType) -> Result<DataType, String> {
    use DataType as Arrow;
    if let Some((key, value)) = types::entry_of(data_type) {
        return Ok(types::map(normalise_type(key)?, normalise_type(value)?));
    }
    Ok(match data_type {
        Arrow::UInt8 => types::SMALLINT,
        Arrow::UInt16 => types::INT,
        Arrow::UInt32 => types::BIGINT,
        Arrow::UInt64 => types::decimal(20, 0),
        Arrow::Float16 => types::FLOAT,
        Arrow::Decimal32(precision, scale)
        | Arrow::Decimal64(precision, scale)
        | Arrow::Decimal128(precision, scale)
        | Arrow::Decimal256(precision, scale) => {
            decimal::bounded(i32::from(*precision) - i32::from(*scale).min(0), (*scale).into())
        }
        Arrow::Utf8 | Arrow::LargeUtf8 | Arrow::Utf8View | Arrow::Time32(_) | Arrow::Time64(_) => types::STRING,
        Arrow::Binary | Arrow::LargeBinary | Arrow::BinaryView | Arrow::FixedSizeBinary(_) => types::BINARY,
        Arrow::Date32 | Arrow::Date64 => types::DATE,
        Arrow::Timestamp(_, Some(_)) => types::timestamp(),
        Arrow::Timestamp(_, None) => types::TIMESTAMP_NTZ,
        Arrow::Duration(_) => types::DAY_TIME,
        Arrow::Dictionary(_, values) => normalise_type(values)?,
        Arrow::RunEndEncoded(_, values) => normalise_type(values.data_type())?,
        Arrow::List(element)
        | Arrow::LargeList(element)
        | Arrow::ListView(element)
        | Arrow::LargeListView(element)
        | Arrow::FixedSizeList(element, _) => types::array(normalise_type(element.data_type())?),
        Arrow::Struct(fields) => {
            let fields = fields.iter().map(|field| Ok((field.name(), normalise_type(field.data_type())?)));
            types::structure(fields.collect::<Result<Vec<_>, String>>()?)
        }
        Arrow::Null | Arrow::Boolean | Arrow::Interval(IntervalUnit::YearMonth) => data_type.clone(),
        number if number.is_numeric() => number.clone(),
        other => return Err(format!("is of the type {other}, which Spark SQL does not have")),
    })
}
