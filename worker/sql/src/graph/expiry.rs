//! When the watermark passes a row.

use arrow::array::{Array, AsArray};
use arrow::buffer::NullBuffer;
use arrow::datatypes::TimestampMicrosecondType;
use lockstep_state::NEVER;

use crate::error::RunError;
use crate::execute::RunResult;
use crate::execute::frame::Frame;
use crate::expr::{ColumnId, ColumnIds};

/// A timestamp in a row, moved by a constant.
#[derive(Clone)]
pub struct TimeColumn {
    pub column: ColumnId,
    /// The way to the timestamp through nested structs.
    pub fields: Vec<usize>,
    pub shift_micros: i64,
    /// The watermarks that must be in force for this time to mean anything.
    pub watermarks: ColumnIds,
    /// Whether an outer join makes it null in rows whose records have a time.
    pub is_null_if_unmatched: bool,
}

impl TimeColumn {
    pub fn values(&self, frame: &Frame) -> RunResult<Vec<Option<i64>>> {
        let not_a_time = || RunError::Failed("the plan has an event time that is no timestamp".to_owned());
        let mut array = frame.array(self.column)?;
        let mut nulls = array.logical_nulls();
        for &field in &self.fields {
            array = array.as_struct_opt().ok_or_else(not_a_time)?.column(field).clone();
            nulls = NullBuffer::union(nulls.as_ref(), array.logical_nulls().as_ref());
        }
        let micros = array.as_primitive_opt::<TimestampMicrosecondType>().ok_or_else(not_a_time)?.values();
        let is_null = |row| nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
        let value = |row| if is_null(row) { None } else { Some(micros[row].saturating_add(self.shift_micros)) };
        Ok((0..frame.rows).map(value).collect())
    }
}

/// The watermark has passed a row once it has reached the earliest of these times.
#[derive(Clone, Default)]
pub struct Expiry {
    pub times: Vec<TimeColumn>,
    /// Whether any watermark has passed a row with a null time, as where nulls sort first. Otherwise none has.
    pub nulls_come_first: bool,
}

impl Expiry {
    pub fn of(times: impl IntoIterator<Item = TimeColumn>) -> Self {
        Self { times: times.into_iter().collect(), nulls_come_first: false }
    }

    pub fn is_never(&self) -> bool {
        self.times.is_empty()
    }

    pub fn of_rows(&self, frame: &Frame) -> RunResult<Vec<i64>> {
        let of_null = if self.nulls_come_first { i64::MIN } else { NEVER };
        let mut earliest = vec![NEVER; frame.rows];
        for time in &self.times {
            for (earliest, value) in earliest.iter_mut().zip(time.values(frame)?) {
                *earliest = value.unwrap_or(of_null).min(*earliest);
            }
        }
        Ok(earliest)
    }
}

/// Whether a watermark has reached a time.
pub fn has_passed(watermark: Option<i64>, time: i64) -> bool {
    time != NEVER && watermark.is_some_and(|watermark| time <= watermark)
}
