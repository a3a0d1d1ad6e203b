//! The windows of time that hold a row, aligned as Spark aligns them.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, TimestampMicrosecondArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, DurationMicrosecondType, TimestampMicrosecondType};
use lockstep_sql_types::{Bound, Call, KernelError, text, types};

use crate::limits::MAX_WINDOWS_PER_ROW;
use crate::syntax::duration_micros;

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
    let returns = types::array(types::structure([("start", time.clone()), ("end", time.clone())]));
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

fn times(micros: impl Iterator<Item = i64>, data_type: &DataType) -> ArrayRef {
    Arc::new(TimestampMicrosecondArray::from_iter_values(micros).with_data_type(data_type.clone()))
}
