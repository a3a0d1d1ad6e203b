//! Between text and time, with Java's date patterns.

use arrow::datatypes::DataType;
use lockstep_sql_types::pattern::{Formatter, Parser, PatternError};
use lockstep_sql_types::time::{MICROS_PER_SECOND, Zone};
use lockstep_sql_types::{
    Bound, Call, Column, Date, Function, KernelError, Optional, Str, Timestamp, TimestampNtz, cast, types,
};

use super::{calendar, in_range, make};
use crate::compiled::Compiled;
use crate::limits::excerpt;
use crate::retype::Retype;
use crate::{BindResult, function};

const DEFAULT_PATTERN: &str = "yyyy-MM-dd HH:mm:ss";

pub fn all() -> Vec<Function> {
    vec![
        function("date_format(timestamp, pattern)", "A timestamp as text, in a Java date pattern.", |call| {
            let formatter = compile(call, Formatter::new)?;
            let zone = call.zone;
            call.text::<(Timestamp, Str)>(move |(micros, pattern), out| {
                formatter.get(pattern)?.timestamp(micros, zone, out).map(|()| true).map_err(|error| error.to_string())
            })
        }),
        function("from_unixtime(seconds[, pattern])", "Seconds since 1970 as text.", |call| {
            let formatter = compile(call, Formatter::new)?;
            let zone = call.zone;
            call.text::<(i64, Optional<Str>)>(move |(seconds, pattern), out| {
                let formatter = formatter.get(pattern.unwrap_or(DEFAULT_PATTERN))?;
                let written = formatter.timestamp(seconds.saturating_mul(MICROS_PER_SECOND), zone, out);
                written.map(|()| true).map_err(|error| error.to_string())
            })
        }),
        function("to_timestamp(str[, pattern])", "Reads a timestamp; as `CAST` does if there is no pattern.", |call| {
            convert(call, types::timestamp())
        })
        .aliases(&["to_timestamp_ltz"]),
        function(
            "try_to_timestamp(str[, pattern])",
            "As `to_timestamp`, but null for text that does not fit.",
            |call| convert(call, types::timestamp()).map(Bound::lenient),
        ),
        function("to_timestamp_ntz(str[, pattern])", "Reads a `TIMESTAMP_NTZ`.", |call| {
            convert(call, types::TIMESTAMP_NTZ)
        }),
        function("to_date(str[, pattern])", "Reads a date; as `CAST` does if there is no pattern.", |call| {
            convert(call, types::DATE)
        }),
        function("to_unix_timestamp(str[, pattern])", "Reads a time as seconds since 1970.", to_seconds),
        function(
            "unix_timestamp([str[, pattern]])",
            "As `to_unix_timestamp`; by default of the batch's time.",
            |call| {
                if call.arguments.is_empty() {
                    return make::now::<i64>(call, |micros, _| micros.div_euclid(MICROS_PER_SECOND));
                }
                to_seconds(call)
            },
        ),
    ]
}

/// Compiles the second argument, or the default pattern if there is none.
fn compile<T: 'static>(call: &Call, new: fn(&str) -> Result<T, PatternError>) -> Result<Compiled<T>, KernelError> {
    let for_ntz = call.name == "to_timestamp_ntz";
    let new = move |pattern: &str| new(pattern).map_err(|error| format!("[{}] {error}", error.class(for_ntz)));
    if call.arguments.len() < 2 {
        return Ok(Compiled::Constant(new(DEFAULT_PATTERN)?.into()));
    }
    Compiled::new(call, 1, new)
}

fn convert(call: &Call, returns: DataType) -> BindResult {
    call.expect_count(1..=2)?;
    if call.arguments.len() == 2 {
        return Ok(match returns {
            types::TIMESTAMP_NTZ => read(call, None)?.with_return_type(returns),
            _ => read(call, Some(call.zone.into()))?.cast_to(returns),
        });
    }
    let given = call.data_type(0);
    let as_given = types::is_datetime(given) || given.is_numeric() && returns == types::timestamp();
    if !as_given {
        call.expect_type(0, &types::STRING)?;
    }
    let argument = if as_given { given.clone() } else { types::STRING };
    Ok(Bound::new(vec![argument], returns.clone(), move |columns, context| {
        cast::cast(&columns[0].expand(context.rows)?, &returns, context)
    }))
}

/// Reads the first argument as microseconds: of an instant if there is a zone, and of a local time if not. The pattern
/// is ignored for a value that is a time already.
fn read(call: &Call, zone: Option<Zone>) -> BindResult {
    match call.data_type(0) {
        DataType::Date32 => {
            // Spark takes the session's midnight even for a local time.
            let session = Zone::from(call.zone);
            call.rows::<(Date, Optional<Str>), Timestamp>(move |(days, _)| {
                in_range(calendar::midnight(days).map(|local| session.to_instant(local)))
            })
        }
        given @ DataType::Timestamp(..) => {
            let bound = call.rows::<(TimestampNtz, Optional<Str>), Timestamp>(|(micros, _)| Ok(Some(micros)));
            Ok(bound?.with_argument_type(0, given.clone()))
        }
        _ => {
            let parser = compile(call, Parser::new)?;
            call.rows::<(Str, Optional<Str>), Timestamp>(move |(text, pattern)| {
                let pattern = pattern.unwrap_or(DEFAULT_PATTERN);
                let parser = parser.get(pattern)?;
                let micros = zone.map_or_else(|| parser.timestamp_ntz(text), |zone| parser.timestamp(text, zone));
                micros.map(Some).ok_or_else(|| {
                    let text = excerpt(text);
                    let pattern = excerpt(pattern);
                    format!(
                        "[CANNOT_PARSE_TIMESTAMP] {text} does not fit {pattern}; try_to_timestamp gives null instead"
                    )
                })
            })
        }
    }
}

fn to_seconds(call: &Call) -> BindResult {
    let bound = read(call, Some(call.zone.into()))?;
    Ok(Bound::new(bound.arguments, types::BIGINT, move |columns, context| {
        let instants = [Column::varying((bound.kernel)(columns, context)?)];
        // Unlike `unix_seconds`, this rounds towards 1970.
        context.map::<(Timestamp,), i64>(&instants, |(micros,)| Ok(Some(micros / MICROS_PER_SECOND)))
    }))
}
