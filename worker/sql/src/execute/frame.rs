//! Rows on their way through a plan.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, GenericByteArray, NullBufferBuilder, UInt32Array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::{FilterBuilder, concat, take};
use arrow::datatypes::{BinaryType, ByteArrayType, UInt32Type, Utf8Type};
use lockstep_sql_types::{Column, types};

use super::RunResult;
use crate::error::RunError;
use crate::expr::{ColumnId, ColumnIds};

#[derive(Clone)]
pub struct Frame {
    pub rows: usize,
    pub columns: BTreeMap<ColumnId, Column>,
}

impl Frame {
    pub fn new(rows: usize) -> Self {
        Self { rows, columns: BTreeMap::new() }
    }

    pub fn insert(&mut self, id: ColumnId, array: ArrayRef) {
        self.columns.insert(id, Column::varying(array));
    }

    pub fn column(&self, id: ColumnId) -> RunResult<&Column> {
        self.columns.get(&id).ok_or_else(|| RunError::Failed(format!("the plan has lost its column {id:?}")))
    }

    /// A column with one value per row.
    pub fn array(&self, id: ColumnId) -> RunResult<ArrayRef> {
        Ok(self.column(id)?.expand(self.rows)?)
    }

    pub fn arrays(&self, ids: impl IntoIterator<Item = ColumnId>) -> RunResult<Vec<ArrayRef>> {
        ids.into_iter().map(|id| self.array(id)).collect()
    }

    /// Each row's record, unless the rows are static data or an aggregate's.
    pub fn origins(&self) -> Option<&UInt32Array> {
        self.columns.get(&ColumnId::Origin)?.array.as_primitive_opt::<UInt32Type>()
    }

    /// The same rows with only those of these columns that it has.
    pub fn only(&self, ids: &ColumnIds) -> Self {
        let columns = ids.iter().filter_map(|id| Some((*id, self.columns.get(id)?.clone())));
        Self { rows: self.rows, columns: columns.collect() }
    }

    fn map(&self, rows: usize, change: impl Fn(&Column) -> RunResult<Column>) -> RunResult<Self> {
        let columns = self.columns.iter().map(|(id, column)| Ok((*id, change(column)?)));
        Ok(Self { rows, columns: columns.collect::<RunResult<_>>()? })
    }

    pub fn filter(&self, mask: &BooleanArray) -> RunResult<Self> {
        let filter = FilterBuilder::new(mask).optimize().build();
        self.map(filter.count(), |column| {
            Ok(if column.constant { column.clone() } else { Column::varying(filter.filter(&column.array)?) })
        })
    }

    /// The rows at these indices. A null index gives a row of nulls.
    pub fn take(&self, indices: &UInt32Array) -> RunResult<Self> {
        self.map(indices.len(), |column| match column.constant {
            true if indices.null_count() == 0 => Ok(column.clone()),
            true => Ok(Column::varying(take(&column.array, &indices.unary::<_, UInt32Type>(|_| 0), None)?)),
            false => Ok(Column::varying(take(&column.array, indices, None)?)),
        })
    }

    pub fn slice(&self, skip: usize, count: usize) -> RunResult<Self> {
        let skip = skip.min(self.rows);
        let count = count.min(self.rows - skip);
        self.map(count, |column| Ok(slice(column, skip, count)))
    }

    /// The rows of all frames, with the columns that all of them have. Each column's parts are freed once it is whole.
    pub fn concat(mut frames: Vec<Self>) -> RunResult<Self> {
        let mut whole = Self::new(frames.iter().map(|frame| frame.rows).sum());
        let mut ids: Vec<_> = frames.first().into_iter().flat_map(|frame| frame.columns.keys()).copied().collect();
        ids.retain(|id| frames.iter().all(|frame| frame.columns.contains_key(id)));
        for id in ids {
            let parts = frames.iter().map(|frame| frame.array(id)).collect::<RunResult<Vec<_>>>()?;
            for frame in &mut frames {
                frame.columns.remove(&id);
            }
            whole.insert(id, concat_arrays(&parts)?);
        }
        Ok(whole)
    }
}

pub fn slice(column: &Column, skip: usize, count: usize) -> Column {
    if column.constant { column.clone() } else { Column::varying(column.array.slice(skip, count)) }
}

/// Some rows of a column. A list keeps only their elements, since many kernels work on all that it holds.
pub fn slice_and_compact(array: &ArrayRef, rows: Range<usize>) -> RunResult<ArrayRef> {
    let array = array.slice(rows.start, rows.len());
    let Some(list) = array.as_list_opt::<i32>() else { return Ok(array) };
    let first = list.offsets()[0] as usize;
    let end = list.offsets()[list.len()] as usize;
    let offsets = OffsetBuffer::from_lengths(list.offsets().lengths());
    Ok(types::list_array(offsets, list.values().slice(first, end - first), list.nulls().cloned())?)
}

pub fn concat_arrays(parts: &[ArrayRef]) -> RunResult<ArrayRef> {
    if let Some(whole) = concat_adjacent::<BinaryType>(parts).or_else(|| concat_adjacent::<Utf8Type>(parts)) {
        return Ok(whole);
    }
    Ok(concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())?)
}

/// Joins parts that lie one after another in the same buffer, as a value that is passed through does, with no copy.
fn concat_adjacent<T: ByteArrayType<Offset = i32>>(parts: &[ArrayRef]) -> Option<ArrayRef> {
    let parts = parts.iter().map(|part| part.as_bytes_opt::<T>()).collect::<Option<Vec<_>>>()?;
    let follows = |pair: &[&GenericByteArray<T>]| {
        pair[0].values().ptr_eq(pair[1].values()) && pair[0].offsets()[pair[0].len()] == pair[1].offsets()[0]
    };
    if parts.len() < 2 || !parts.windows(2).all(follows) {
        return None;
    }
    let mut offsets = vec![parts[0].offsets()[0]];
    let mut nulls = NullBufferBuilder::new(0);
    for part in &parts {
        offsets.extend_from_slice(&part.offsets()[1..]);
        match part.nulls() {
            Some(own) => nulls.append_buffer(own),
            None => nulls.append_n_non_nulls(part.len()),
        }
    }
    let offsets = OffsetBuffer::new(offsets.into());
    let values = parts[0].values().clone();
    Some(Arc::new(GenericByteArray::<T>::try_new(offsets, values, nulls.finish()).ok()?))
}
