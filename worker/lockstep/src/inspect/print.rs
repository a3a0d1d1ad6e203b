//! Results on standard output, and notes on standard error.

use std::io::{BufWriter, ErrorKind, Write};

use arrow::array::{Array, AsArray, RecordBatch};
use chrono_tz::Tz;
use comfy_table::{Cell, CellAlignment, ContentArrangement, Table, presets};
use lockstep_sql::Query;
use lockstep_sql_types::text;

use crate::exit::Failure;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    /// A table for people
    Table,
    /// One object a line, spelled as Spark's to_json spells it
    Json,
}

pub fn lines(lines: impl IntoIterator<Item = String>) -> Result<(), Failure> {
    let mut out = BufWriter::new(std::io::stdout().lock());
    match lines.into_iter().try_for_each(|line| writeln!(out, "{line}")).and_then(|()| out.flush()) {
        // A reader such as `head` has seen enough.
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => Ok(result?),
    }
}

pub fn note(message: &str) {
    // A note that cannot be shown is no reason to fail.
    let _ = writeln!(std::io::stderr(), "{}", printable(message));
}

/// Prints a query's result.
pub fn rows(query: &Query, rows: &RecordBatch, zone: Tz, format: Format) -> Result<(), Failure> {
    let rows = query.spell_intervals(rows)?;
    if format == Format::Json {
        return lines(lockstep_sql::json_lines(&rows, zone).map_err(Failure::Failed)?);
    }
    let mut table = table(rows.schema().fields().iter().map(|field| field.name().as_str()));
    for row in 0..rows.num_rows() {
        table.add_row(rows.columns().iter().map(|column| cell(column, row, zone)));
    }
    lines([table.to_string()])
}

/// An empty table. On a terminal, its cells are wrapped to fit the width.
pub fn table<'a>(header: impl IntoIterator<Item = &'a str>) -> Table {
    let mut table = Table::new();
    table.load_style(presets::ASCII_FULL_CONDENSED).set_content_arrangement(ContentArrangement::Dynamic);
    // A terminal that does not know its width says 0.
    if table.width().is_some_and(|width| width < 40) {
        table.set_content_arrangement(ContentArrangement::Disabled);
    }
    table.set_header(header.into_iter().map(printable));
    table
}

fn cell(column: &dyn Array, row: usize, zone: Tz) -> Cell {
    let mut value = String::new();
    match column.as_binary_opt::<i32>().map(|bytes| bytes.value(row)) {
        _ if column.is_null(row) || column.data_type().is_null() => value.push_str("NULL"),
        Some(bytes) if std::str::from_utf8(bytes).is_err() => value = format!("X'{}'", hex::encode_upper(bytes)),
        _ => text::write_value(column, row, zone, &mut value),
    }
    let alignment = if column.data_type().is_numeric() { CellAlignment::Right } else { CellAlignment::Left };
    Cell::new(printable(&value)).set_alignment(alignment)
}

/// Escapes control characters, so that a record cannot break the table or steer the terminal.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown
}
