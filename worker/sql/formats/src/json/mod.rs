//! The JSON functions.

mod copy;
mod cursor;
mod fast_reader;
mod infer;
mod inspect;
mod lexer;
mod path;
mod read;
mod rows;
mod scanner;
mod strings;
mod write;

use arrow::datatypes::DataType;
use lockstep_sql_types::pattern::{Formatter, Parser};
use lockstep_sql_types::{Bound, Call, Function, KernelError, types};

use self::fast_reader::FastReader;
use self::lexer::Syntax;
pub(crate) use self::read::JsonType;
use self::read::Reader;
pub use self::rows::{JsonRows, json_lines};
pub(crate) use self::write::{Encoder, Style};
use crate::builder::Builder;
use crate::kernel::{bound_arguments, first_column, write_texts};
use crate::malformed::{MalformedPolicy, schema_argument};
use crate::options::Options;
use crate::times::TimeFormats;

/// The JSON syntax that the functions without options accept.
const FIXED_SYNTAX: Syntax = Syntax { single_quotes: true, control_characters: true, ..Syntax::STANDARD };

pub(crate) fn functions() -> Vec<Function> {
    vec![
        Function::new("from_json", "from_json(json, schema[, options])", "Parses JSON into `schema`.", from_json),
        Function::new("to_json", "to_json(value[, options])", "Writes a struct, array or map as JSON.", to_json),
        Function::new(
            "get_json_object",
            "get_json_object(json, path)",
            "The part of `json` at a path such as `$.a[0].b`, as a string.",
            path::bind,
        ),
        Function::new(
            "json_tuple",
            "json_tuple(json, name, ...)",
            "The named fields of a JSON object, as one string column each.",
            inspect::bind_tuple,
        ),
        Function::new(
            "json_array_length",
            "json_array_length(json)",
            "The number of elements in a JSON array.",
            inspect::bind_array_length,
        ),
        Function::new("json_object_keys", "json_object_keys(json)", "The names in a JSON object.", inspect::bind_keys),
        Function::new(
            "schema_of_json",
            "schema_of_json(json[, options])",
            "The schema of a constant JSON string.",
            infer::bind,
        ),
    ]
}

fn syntax(options: &mut Options) -> Result<Syntax, String> {
    Ok(Syntax {
        comments: options.flag("allowComments", false)?,
        unquoted_names: options.flag("allowUnquotedFieldNames", false)?,
        single_quotes: options.flag("allowSingleQuotes", true)?,
        leading_zeros: options.flag("allowNumericLeadingZeros", false)?,
        non_numeric_numbers: options.flag("allowNonNumericNumbers", true)?,
        any_escape: options.flag("allowBackslashEscapingAnyCharacter", false)?,
        control_characters: options.flag("allowUnquotedControlChars", false)?,
    })
}

fn expect_nested(call: &Call, data_type: &DataType) -> Result<(), String> {
    if data_type.is_nested() {
        return Ok(());
    }
    let given = types::sql_name(data_type);
    Err(format!("[DATATYPE_MISMATCH.INVALID_JSON_SCHEMA] {} needs a STRUCT, ARRAY or MAP, not {given}", call.name))
}

fn from_json(call: &Call) -> Result<Bound, KernelError> {
    let schema = schema_argument(call)?;
    expect_nested(call, &schema)?;
    let mut options = Options::of(call, 2)?;
    let policy = MalformedPolicy::new(&mut options, &schema)?;
    let syntax = syntax(&mut options)?;
    let times = TimeFormats::new(&mut options, call.zone, Parser::new)?;
    options.without_effect(&["multiLine", "primitivesAsString", "prefersDecimal", "dropFieldIfAllNull"]);
    options.without_effect(&["inferTimestamp", "samplingRatio", "ignoreNullFields"]);
    options.finish()?;
    let json_type = JsonType::new(&schema, policy.corrupt_field)?;
    Ok(Bound::new(bound_arguments(call, types::STRING), schema, move |columns, context| {
        let texts = first_column(columns, context)?;
        let mut reader = Reader::new(syntax, &times);
        let read_fields = if policy.reports_mismatches() { None } else { context.read_fields.as_deref() };
        let mut fast_reader = FastReader::new(&json_type, read_fields, &times, syntax);
        policy.parse_all(&texts, context, |text, out| match fast_reader.read_document(text, out) {
            true => Ok(()),
            false => reader.read_document(text, &json_type, out),
        })
    }))
}

/// Pushes one value of standard JSON that must fit `json_type` exactly. On failure the caller truncates `out`.
pub(crate) fn read_value(text: &str, json_type: &JsonType, out: &mut Builder) -> Result<(), String> {
    let times = TimeFormats::standard(chrono_tz::UTC);
    let syntax = Syntax { non_numeric_numbers: true, ..Syntax::STANDARD };
    Reader::new(syntax, &times).read_exactly(text, json_type, out).map_err(|error| error.to_string())
}

fn to_json(call: &Call) -> Result<Bound, KernelError> {
    call.expect_count(1..=2)?;
    if !call.data_type(0).is_null() {
        expect_nested(call, call.data_type(0))?;
    }
    write::check_keys(call.data_type(0))?;
    let mut options = Options::of(call, 1)?;
    let style = Style {
        keep_nulls: !options.flag("ignoreNullFields", true)?,
        pretty: options.flag("pretty", false)?,
        times: TimeFormats::new(&mut options, call.zone, Formatter::new)?,
    };
    options.without_effect(&["mode"]);
    options.finish()?;
    Ok(Bound::new(call.data_types(), types::STRING, move |columns, context| {
        let values = first_column(columns, context)?;
        let encoder = Encoder::new(&values)?;
        write_texts(&values, context, |row, out| encoder.write(row, &style, 0, out).map_err(|error| error.to_string()))
    }))
}
