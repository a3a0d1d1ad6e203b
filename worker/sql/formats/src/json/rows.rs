//! Rows as JSON objects, for sinks and the command line.

use std::cell::RefCell;

use arrow::array::{RecordBatch, StructArray};
use chrono_tz::Tz;

use super::write::{Encoder, Style};
use crate::Microseconds;

/// The rows of one batch, each written as Spark's `to_json(struct(*))` would write it.
pub struct JsonRows {
    encoder: Encoder,
    style: Style,
}

impl JsonRows {
    /// Prepares a batch. Timestamps are written in `zone`, and null fields only with `keep_nulls`.
    pub fn new(batch: &RecordBatch, zone: Tz, keep_nulls: bool) -> Result<Self, String> {
        let encoder = Encoder::of_struct(&StructArray::from(batch.clone())).map_err(|error| error.to_string())?;
        Ok(Self { encoder, style: Style::plain(zone, keep_nulls) })
    }

    /// Writes timestamps in full. Spark's spelling stops at milliseconds.
    pub fn with_microseconds(mut self, when: Microseconds) -> Self {
        self.style.times.microseconds = when;
        self
    }

    /// Appends one object, with no line break.
    ///
    /// # Panics
    ///
    /// If the batch has no such row.
    pub fn write(&self, row: usize, out: &mut Vec<u8>) {
        thread_local! {
            static TEXT: RefCell<String> = const { RefCell::new(String::new()) };
        }
        TEXT.with_borrow_mut(|text| {
            self.write_text(row, text);
            out.extend_from_slice(text.as_bytes());
            text.clear();
            text.shrink_to(1 << 16);
        });
    }

    fn write_text(&self, row: usize, out: &mut String) {
        // Only a date pattern can fail, and this style has none.
        let _ = self.encoder.write(row, &self.style, 0, out);
    }
}

/// Each row as one JSON object, with its null fields.
pub fn json_lines(batch: &RecordBatch, zone: Tz) -> Result<Vec<String>, String> {
    let rows = JsonRows::new(batch, zone, true)?;
    let mut lines = vec![String::new(); batch.num_rows()];
    for (row, line) in lines.iter_mut().enumerate() {
        rows.write_text(row, line);
    }
    Ok(lines)
}
