//! `from_csv` and `to_csv`.

mod split;
mod write;

use arrow::datatypes::{DataType, Fields};
use lockstep_sql_types::pattern::Parser;
use lockstep_sql_types::{Bound, Call, Function, KernelError, types};

use self::split::Splitter;
use crate::builder::Builder;
use crate::kernel::{bound_arguments, first_column};
use crate::malformed::{MalformedPolicy, schema_argument};
use crate::numbers::parse_decimal;
use crate::options::Options;
use crate::times::{TimeFormats, TimestampKind};

pub(crate) fn functions() -> Vec<Function> {
    vec![
        Function::new("from_csv", "from_csv(csv, schema[, options])", "Parses a line of CSV into `schema`.", from_csv),
        Function::new("to_csv", "to_csv(struct[, options])", "Writes a struct as a line of CSV.", write::bind),
    ]
}

/// The options that reading and writing share.
struct Dialect {
    separator: String,
    quote: Option<char>,
    escape: Option<char>,
    trim_start: bool,
    trim_end: bool,
    null: String,
}

impl Dialect {
    fn new(options: &mut Options, trim_by_default: bool) -> Result<Self, String> {
        let mut separator = |name| options.parsed(name, "one or more characters, with \\\\ for a backslash", unescape);
        let separator = separator("sep")?.or(separator("delimiter")?).unwrap_or_else(|| ",".to_owned());
        let mut character = |name, default| {
            let given = options.parsed(name, "one character", |text| match text {
                "" | "\0" => Some(None),
                _ => text.parse().ok().map(Some),
            });
            given.map(|given| given.unwrap_or(Some(default)))
        };
        Ok(Self {
            separator,
            quote: character("quote", '"')?,
            escape: character("escape", '\\')?,
            trim_start: options.flag("ignoreLeadingWhiteSpace", trim_by_default)?,
            trim_end: options.flag("ignoreTrailingWhiteSpace", trim_by_default)?,
            null: options.take("nullValue").unwrap_or_default(),
        })
    }
}

/// Spark reads backslash escapes in a separator, on top of those of the SQL literal.
fn unescape(text: &str) -> Option<String> {
    let mut characters = text.chars();
    let mut separator = String::new();
    while let Some(character) = characters.next() {
        separator.push(match character {
            '\\' => match characters.next()? {
                't' => '\t',
                'r' => '\r',
                'b' => '\u{8}',
                'f' => '\u{c}',
                same @ ('"' | '\'' | '\\') => same,
                _ => return None,
            },
            plain => plain,
        });
    }
    (!separator.is_empty()).then_some(separator)
}

/// The fields of a struct that has a flat spelling for each.
fn flat_fields<'a>(call: &Call, data_type: &'a DataType) -> Result<&'a Fields, String> {
    let DataType::Struct(fields) = data_type else {
        let class = if call.name == "from_csv" { "INVALID_SCHEMA" } else { "DATATYPE_MISMATCH" };
        return Err(format!("[{class}] {} needs a STRUCT, not {}", call.name, types::sql_name(data_type)));
    };
    match fields.iter().find(|field| field.data_type().is_nested() || types::is_interval(field.data_type())) {
        Some(field) => {
            let name = field.name();
            let given = types::sql_name(field.data_type());
            Err(format!("[UNSUPPORTED_DATATYPE] {} cannot handle the field {name}, a {given}; use a STRING", call.name))
        }
        None => Ok(fields),
    }
}

fn from_csv(call: &Call) -> Result<Bound, KernelError> {
    let schema = schema_argument(call)?;
    let mut options = Options::of(call, 2)?;
    let policy = MalformedPolicy::new(&mut options, &schema)?;
    let fields = flat_fields(call, &schema)?.iter().map(|field| field.data_type().clone()).enumerate();
    let mut word = |name, default: &str| options.take(name).unwrap_or_else(|| default.to_owned());
    let reader = Reader {
        fields: fields.filter(|(index, _)| Some(*index) != policy.corrupt_field).collect(),
        quoted_empty: word("emptyValue", ""),
        non_numeric: [
            (word("nanValue", "NaN"), f32::NAN),
            (word("negativeInf", "-Inf"), f32::NEG_INFINITY),
            (word("positiveInf", "Inf"), f32::INFINITY),
        ],
        dialect: Dialect::new(&mut options, false)?,
        times: TimeFormats::new(&mut options, call.zone, Parser::new)?,
    };
    options.without_effect(&["header", "inferSchema", "multiLine", "enforceSchema", "samplingRatio"]);
    options.finish()?;
    Ok(Bound::new(bound_arguments(call, types::STRING), schema, move |columns, context| {
        let lines = first_column(columns, context)?;
        let mut buffer = String::new();
        policy.parse_all(&lines, context, |line, out| reader.read(line, &mut buffer, out))
    }))
}

struct Reader {
    /// The index and type of each field that a value fills.
    fields: Vec<(usize, DataType)>,
    dialect: Dialect,
    quoted_empty: String,
    non_numeric: [(String, f32); 3],
    times: TimeFormats<Parser>,
}

#[derive(thiserror::Error, Debug)]
enum LineError<'a> {
    #[error("the line has {0} values than the schema has fields")]
    Count(&'static str),
    #[error("value {0} of the line cannot be read as {name}", name = types::sql_name(.1))]
    Mismatch(usize, &'a DataType),
}

impl Reader {
    /// Pushes a row, with nulls for the values that are missing or do not fit.
    fn read(&self, line: &str, buffer: &mut String, out: &mut Builder) -> Result<(), LineError<'_>> {
        let mut values = Splitter::new(line, &self.dialect);
        let mut first_error = None;
        for (position, (index, data_type)) in self.fields.iter().enumerate() {
            let text = match values.next(buffer) {
                None => {
                    first_error.get_or_insert(LineError::Count("fewer"));
                    break;
                }
                Some(split::Value::Missing) => continue,
                Some(split::Value::Text("")) => &self.quoted_empty,
                Some(split::Value::Text(text)) => text,
            };
            if text != self.dialect.null && self.convert(text, data_type, out.child(*index)).is_none() {
                first_error.get_or_insert(LineError::Mismatch(position + 1, data_type));
            }
        }
        out.close_row();
        match first_error {
            Some(first_error) => Err(first_error),
            None if values.next(buffer).is_some() => Err(LineError::Count("more")),
            None => Ok(()),
        }
    }

    fn convert(&self, text: &str, data_type: &DataType, out: &mut Builder) -> Option<()> {
        let non_numeric = || self.non_numeric.iter().find(|(word, _)| word == text).map(|(_, value)| *value);
        match data_type {
            DataType::Utf8 | DataType::Binary => out.push_bytes(text.as_bytes()),
            DataType::Boolean if text.eq_ignore_ascii_case("true") => out.push_bool(true),
            DataType::Boolean if text.eq_ignore_ascii_case("false") => out.push_bool(false),
            DataType::Int8 => out.push_i8(text.parse().ok()?),
            DataType::Int16 => out.push_i16(text.parse().ok()?),
            DataType::Int32 => out.push_i32(text.parse().ok()?),
            DataType::Int64 => out.push_i64(text.parse().ok()?),
            DataType::Float32 => out.push_f32(non_numeric().or_else(|| java_float(text)?.parse().ok())?),
            DataType::Float64 => out.push_f64(non_numeric().map(f64::from).or_else(|| java_float(text)?.parse().ok())?),
            DataType::Decimal128(precision, scale) => out.push_i128(parse_decimal(text, *precision, *scale)?),
            DataType::Date32 => out.push_i32(self.times.parse_date(text)?),
            DataType::Timestamp(..) => out.push_i64(self.times.parse_timestamp(text, TimestampKind::of(data_type))?),
            DataType::Null => out.push_null(),
            _ => return None,
        }
        Some(())
    }
}

/// The part of a Java floating-point literal that Rust parses. Rust alone would take `inf` and `nan` too.
fn java_float(text: &str) -> Option<&str> {
    let text = text.trim_matches(|character| character <= ' ');
    match text.trim_start_matches(['+', '-']) {
        "NaN" | "Infinity" => Some(text),
        word if word.starts_with(char::is_alphabetic) => None,
        _ => Some(text.strip_suffix(['d', 'D', 'f', 'F']).unwrap_or(text)),
    }
}
