//! The memory budget for a batch's rows, and estimates of the size of arrays.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow::array::{Array, AsArray, UInt32Array};
use arrow::datatypes::DataType;
use lockstep_sql_types::Column;

use super::RunResult;
use super::frame::Frame;
use crate::error::RunError;
use crate::limits::MAX_BATCH_BYTES;

/// The overhead of a row besides its columns: its entry in the index lists of a join, a generator or a sink.
pub const ROW_BYTES: usize = 32;

/// The memory that the rows of a stream's batch may take. Its clones share what the last run has spent.
#[derive(Clone, Debug)]
pub struct Budget {
    bytes: Option<usize>,
    spent: Arc<AtomicUsize>,
}

impl Budget {
    /// For a batch that can be cut short. Past these bytes, or after a minute, its run fails as [`RunError::TooLarge`].
    pub fn of(bytes: usize) -> Self {
        Self { bytes: Some(bytes.min(MAX_BATCH_BYTES)), spent: Arc::default() }
    }

    /// For a batch that must be run whole.
    pub fn unlimited() -> Self {
        Self { bytes: None, spent: Arc::default() }
    }

    /// The bytes of the rows that the last run made.
    pub fn bytes_spent(&self) -> usize {
        self.spent.load(Relaxed)
    }

    pub(super) fn is_limited(&self) -> bool {
        self.bytes.is_some()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes.unwrap_or(MAX_BATCH_BYTES)
    }

    pub(super) fn reset(&self) {
        self.spent.store(0, Relaxed);
    }

    pub(super) fn spend(&self, bytes: usize) -> RunResult<()> {
        if self.spent.fetch_add(bytes, Relaxed) + bytes > self.bytes() {
            return Err(RunError::TooLarge(format!("one batch makes over {} MiB of rows", self.bytes() >> 20)));
        }
        Ok(())
    }
}

/// The bytes of a frame, once its constants are written out.
pub fn frame_bytes(frame: &Frame) -> usize {
    frame.rows * ROW_BYTES + frame.columns.values().map(|column| column_bytes(column, frame.rows)).sum::<usize>()
}

pub fn column_bytes(column: &Column, rows: usize) -> usize {
    let bytes = array_bytes(&column.array);
    if column.constant { bytes.saturating_mul(rows) } else { bytes }
}

/// The bytes of an array's own rows, without what it shares with the array that it was sliced from.
fn array_bytes(array: &dyn Array) -> usize {
    if let Some(fields) = array.as_struct_opt() {
        return fields.columns().iter().map(|field| array_bytes(field)).sum();
    }
    let Some((offsets, items)) = parts(array) else { return array.len() * width(array) };
    let first = offsets[0] as usize;
    let count = (offsets[array.len()] - offsets[0]) as usize;
    array.len() * width(array) + items.map_or(count, |items| array_bytes(&items.slice(first, count)))
}

/// The bytes that taking these rows of an array would make. The elements of arrays count at their mean size.
pub fn taken_bytes(array: &dyn Array, rows: &UInt32Array) -> usize {
    if let Some(fields) = array.as_struct_opt() {
        return fields.columns().iter().map(|field| taken_bytes(field, rows)).sum();
    }
    let Some((offsets, items)) = parts(array) else { return rows.len() * width(array) };
    let count: usize =
        rows.iter().flatten().map(|row| (offsets[row as usize + 1] - offsets[row as usize]) as usize).sum();
    let each = items.map_or(1, |items| array_bytes(items).div_ceil(items.len().max(1)));
    rows.len() * width(array) + count.saturating_mul(each)
}

/// For values that differ in length: where each starts, and the array of their items unless those are bytes.
fn parts(array: &dyn Array) -> Option<(&[i32], Option<&dyn Array>)> {
    Some(match array.data_type() {
        DataType::Utf8 => (array.as_string::<i32>().value_offsets(), None),
        DataType::Binary => (array.as_binary::<i32>().value_offsets(), None),
        DataType::List(_) => (array.as_list::<i32>().value_offsets(), Some(array.as_list::<i32>().values().as_ref())),
        DataType::Map(..) => (array.as_map().value_offsets(), Some(array.as_map().entries())),
        _ => return None,
    })
}

/// The bytes of a value of fixed length, or of an offset.
fn width(array: &dyn Array) -> usize {
    match array.data_type() {
        DataType::Null | DataType::Boolean => 1,
        other => other.primitive_width().unwrap_or(size_of::<i32>()),
    }
}
