//! Rows as bytes: the values of their columns, one after the other.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Field, Schema};
use chrono_tz::Tz;
use lockstep_sql_formats::json_lines;
use lockstep_wire::Reader;

use super::codec::{Decoder, Encoder};
use crate::error::RunError;
use crate::execute::RunResult;
use crate::execute::frame::Frame;
use crate::expr::ColumnId;

/// The columns of encoded rows, in order.
#[derive(Clone, Default)]
pub struct Layout(pub Vec<LayoutColumn>);

#[derive(Clone)]
pub struct LayoutColumn {
    pub id: ColumnId,
    pub data_type: DataType,
    /// What errors and dead letters call it.
    pub name: String,
}

pub fn encoders(frame: &Frame, ids: impl IntoIterator<Item = ColumnId>) -> RunResult<Vec<Encoder>> {
    Ok(Encoder::all(&frame.arrays(ids)?)?)
}

fn write_rows(
    frame: &Frame,
    ids: impl IntoIterator<Item = ColumnId>,
    write: impl Fn(usize, &Encoder, usize, &mut Vec<u8>),
) -> RunResult<Vec<Vec<u8>>> {
    let columns = encoders(frame, ids)?;
    let mut rows = Vec::with_capacity(frame.rows);
    let mut bytes = Vec::new();
    for row in 0..frame.rows {
        bytes.clear();
        for (index, column) in columns.iter().enumerate() {
            write(index, column, row, &mut bytes);
        }
        rows.push(bytes.clone());
    }
    Ok(rows)
}

/// Each row's values in these columns, as bytes that are equal where the values are.
pub fn keys(frame: &Frame, ids: &[ColumnId]) -> RunResult<Vec<Vec<u8>>> {
    write_rows(frame, ids.iter().copied(), |_, column, row, out| column.write(row, out))
}

/// Each row's values in these columns, as bytes that sort as `ORDER BY` does.
pub fn sort_keys(frame: &Frame, order: &[(ColumnId, SortOptions)]) -> RunResult<Vec<Vec<u8>>> {
    let ids = order.iter().map(|(id, _)| *id);
    write_rows(frame, ids, |index, column, row, out| column.write_sorted(row, order[index].1, out))
}

/// A frame with no columns but the number of each row.
pub fn numbered(rows: usize) -> Frame {
    let mut frame = Frame::new(rows);
    frame.insert(ColumnId::Origin, Arc::new(UInt32Array::from_iter_values(0..rows as u32)));
    frame
}

/// For each row, the number of the record or row that it was made from.
pub fn origins(frame: &Frame) -> Vec<usize> {
    frame.origins().into_iter().flat_map(|origins| origins.values()).map(|&origin| origin as usize).collect()
}

impl Layout {
    pub fn ids(&self) -> impl Iterator<Item = ColumnId> {
        self.0.iter().map(|column| column.id)
    }

    /// The layout of a row that is one of these followed by one of those.
    pub fn followed_by(&self, other: &Self) -> Self {
        Self([&self.0[..], &other.0].concat())
    }

    /// The row in which every value is null.
    pub fn nulls(&self) -> Vec<u8> {
        vec![0; self.0.len()]
    }

    pub fn encode(&self, frame: &Frame) -> RunResult<Vec<Vec<u8>>> {
        write_rows(frame, self.ids(), |_, column, row, out| column.write_exact(row, out))
    }

    /// The rows as columns, numbered as their origin.
    pub fn decode(&self, rows: impl IntoIterator<Item = impl AsRef<[u8]>>) -> RunResult<Frame> {
        let mut decoders = Vec::from_iter(self.0.iter().map(|column| Decoder::new(&column.data_type)));
        let mut count = 0;
        for row in rows {
            let mut reader = Reader(row.as_ref());
            for decoder in &mut decoders {
                decoder.read(&mut reader)?;
            }
            count += 1;
        }
        let mut frame = numbered(count);
        for (column, decoder) in self.0.iter().zip(decoders) {
            frame.insert(column.id, decoder.finish()?);
        }
        Ok(frame)
    }

    /// One row as a JSON object.
    pub fn json(&self, row: &[u8], zone: Tz) -> RunResult<String> {
        let fields = self.0.iter().map(|column| Field::new(&column.name, column.data_type.clone(), true));
        let schema = Arc::new(Schema::new(Vec::from_iter(fields)));
        let arrays = self.decode([row])?.arrays(self.ids())?;
        let one_row = RecordBatchOptions::new().with_row_count(Some(1));
        let batch = RecordBatch::try_new_with_options(schema, arrays, &one_row)?;
        Ok(json_lines(&batch, zone).map_err(RunError::Failed)?.concat())
    }
}
