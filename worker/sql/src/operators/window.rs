//! The windows of time that hold a row, aligned as Spark aligns them.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, TimestampMicrosecondArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, DurationMicrosecondType, TimestampMicrosecondType};
use lockstep_sql_types::time::{MICROS_PER_DAY, Zone};
use lockstep_sql_types::{Bound, Call, KernelError, Str, Timestamp, TimestampNtz, text, types};

use super::temporal::{add_months, adjust_local_time, checked};
use crate::limits::MAX_WINDOWS_PER_ROW;
use crate::syntax::{CalendarInterval, duration_micros};

fn duration(call: &Call, index: usize) -> Result<Option<i64>, KernelError> {
    let Some(argument) = call.arguments.get(index) else { return Ok(None) };
    let micros = match argument.constant.as_ref().and_then(|value| value.as_primitive_opt::<DurationMicrosecondType>())
    {
        Some(interval) => interval.iter().next().flatten(),
        None => call.constant_str(index).and_then(|text| duration_micros(&text)),
    };
    let wanted = "a constant duration in weeks or less, such as '10 minutes'";
    micros.map(Some).ok_or_else(|| match call.constant_str(index) {
        Some(text) => format!("[CANNOT_PARSE_INTERVAL] window needs {wanted}, not '{}'", text::excerpt(&text)).into(),
        None => call.mismatch(index, wanted),
    })
}

/// Binds `window(time, size[, slide[, start]])` to a kernel that gives the array of each row's windows.
pub fn bind(call: &Call) -> Result<Bound, KernelError> {
    call.expect_count(2..=4)?;
    let time = if *call.data_type(0) == types::TIMESTAMP_NTZ { types::TIMESTAMP_NTZ } else { types::timestamp() };
    call.expect_type(0, &time)?;
    let size = duration(call, 1)?.unwrap_or_default();
    let slide = duration(call, 2)?.unwrap_or(size);
    let origin = duration(call, 3)?.unwrap_or_default();
    if slide <= 0 || slide > size || origin.unsigned_abs() >= slide.unsigned_abs() {
        return Err("[DATATYPE_MISMATCH] a window needs a positive slide no longer than its size, and a start shorter than its slide".to_owned().into());
    }
    if size / slide > MAX_WINDOWS_PER_ROW {
        return Err(format!("each row would be in more than {MAX_WINDOWS_PER_ROW} windows; use a longer slide").into());
    }
    let mut arguments = call.data_types();
    arguments[0] = time.clone();
    let returns = types::array(window_type(&time));
    Ok(Bound::new(arguments, returns, move |columns, context| {
        let mut lengths = Vec::with_capacity(context.rows);
        let mut starts = Vec::with_capacity(context.rows);
        for (row, at) in columns[0].expand(context.rows)?.as_primitive::<TimestampMicrosecondType>().iter().enumerate()
        {
            let known = starts.len();
            match at {
                Some(at)
                    if at.checked_add(size).and(at.checked_sub(size).and_then(|at| at.checked_sub(size))).is_none() =>
                {
                    context.fail(row, "[DATETIME_OVERFLOW] the time is too far out to have a window");
                }
                Some(at) => {
                    let latest = at - (at - origin).rem_euclid(slide);
                    starts.extend((0..).map(|earlier| latest - earlier * slide).take_while(|start| start + size > at));
                }
                None => {}
            }
            lengths.push(starts.len() - known);
        }
        let edge = |shift: i64| times(starts.iter().map(|start| start + shift), &time);
        let windows = types::struct_array([("start", edge(0)), ("end", edge(size))], None, starts.len())?;
        Ok(types::list_array(OffsetBuffer::from_lengths(lengths), windows, None)?)
    }))
}

pub fn window_type(time: &DataType) -> DataType {
    types::structure([("start", time.clone()), ("end", time.clone())])
}

/// The type of a window's start and end, if this is the type of a window.
pub fn time_type(window: &DataType) -> Option<DataType> {
    [types::timestamp(), types::TIMESTAMP_NTZ].into_iter().find(|time| *window == window_type(time))
}

/// Binds `window_time(window)`.
pub fn time(call: &Call) -> Result<Bound, KernelError> {
    call.expect_count(1..=1)?;
    let time = time_type(call.data_type(0)).ok_or_else(|| call.mismatch(0, "a window or a session"))?;
    Ok(Bound::new(call.data_types(), time.clone(), move |columns, context| {
        let windows = columns[0].expand(context.rows)?;
        let ends = windows.as_struct().column(1).as_primitive::<TimestampMicrosecondType>();
        let last = ends.values().iter().map(|end| end.saturating_sub(1)).collect();
        let nulls = NullBuffer::union(windows.nulls(), ends.nulls());
        Ok(Arc::new(TimestampMicrosecondArray::new(last, nulls).with_data_type(time.clone())))
    }))
}

/// Binds the sum of a time and a session's gap, which is text. As in Spark, it is null where the text is no interval.
pub fn session_end(call: &Call) -> Result<Bound, KernelError> {
    if let Some(gap) = call.constant_str(1).filter(|gap| CalendarInterval::parse(gap).is_none()) {
        let gap = text::excerpt(&gap);
        return Err(
            format!("[CANNOT_PARSE_INTERVAL] session_window needs a gap such as '5 minutes', not '{gap}'").into()
        );
    }
    let constant = call.constant_str(1).and_then(|gap| CalendarInterval::parse(&gap));
    let is_local = *call.data_type(0) == types::TIMESTAMP_NTZ;
    let zone = Zone::from(if is_local { chrono_tz::UTC } else { call.zone });
    let end = move |(at, gap): (i64, &str)| match constant.or_else(|| CalendarInterval::parse(gap)) {
        Some(gap) => checked(add_interval(zone, at, gap)),
        None => Ok(None),
    };
    if is_local {
        call.rows::<(TimestampNtz, Str), TimestampNtz>(end)
    } else {
        call.rows::<(Timestamp, Str), Timestamp>(end)
    }
}

fn add_interval(zone: Zone, mut at: i64, CalendarInterval { months, days, micros }: CalendarInterval) -> Option<i64> {
    if months != 0 || days != 0 {
        at = adjust_local_time(zone, at, |local| {
            add_months(local, months)?.checked_add(days.checked_mul(MICROS_PER_DAY)?)
        })?;
    }
    at.checked_add(micros)
}

fn times(micros: impl Iterator<Item = i64>, data_type: &DataType) -> ArrayRef {
    Arc::new(TimestampMicrosecondArray::from_iter_values(micros).with_data_type(data_type.clone()))
}
