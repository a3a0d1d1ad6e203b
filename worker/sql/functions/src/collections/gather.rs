//! Reads columns of arrays and maps by position, and builds results out of picked positions.

use std::collections::HashSet;
use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, new_null_array};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::interleave;
use arrow::datatypes::DataType;
use lockstep_sql_types::{Column, Context, Input, KernelError, RowResult, order, types};

use crate::limits::check_batch_elements;

/// A value's place: which source array it is in, and where.
pub type Pick = (usize, usize);
/// Picks a null.
pub const NULL: Pick = (usize::MAX, 0);

/// A column of arrays, or of maps seen as arrays of entries.
pub struct Lists<'a> {
    column: &'a Column,
    offsets: &'a [i32],
    /// The elements of all rows, or the maps' keys.
    pub values: &'a ArrayRef,
}

impl<'a> Lists<'a> {
    pub fn of(column: &'a Column) -> Self {
        let (offsets, values) = match column.array.as_map_opt() {
            Some(maps) => (maps.value_offsets(), maps.keys()),
            None => (column.array.as_list::<i32>().value_offsets(), column.array.as_list::<i32>().values()),
        };
        Self { column, offsets, values }
    }

    /// Where a row's elements are in `values`, unless the row is null.
    pub fn get(&self, row: usize) -> Option<Range<usize>> {
        let index = self.column.index(row);
        (!self.column.is_null(row)).then(|| self.offsets[index] as usize..self.offsets[index + 1] as usize)
    }

    pub fn is_null_element(&self, at: usize) -> bool {
        is_null(self.values, at)
    }
}

/// Arrow keeps no null bits for a `VOID` array.
fn is_null(array: &ArrayRef, at: usize) -> bool {
    array.data_type().is_null() || array.is_null(at)
}

/// About how much memory a copy of some values takes.
pub fn bytes_of(array: &dyn Array, values: Range<usize>) -> usize {
    let inside = |offsets: &[i32]| offsets[values.start] as usize..offsets[values.end] as usize;
    let held = match array.data_type() {
        DataType::Utf8 => inside(array.as_string::<i32>().value_offsets()).len(),
        DataType::Binary => inside(array.as_binary::<i32>().value_offsets()).len(),
        DataType::List(_) => bytes_of(array.as_list::<i32>().values(), inside(array.as_list::<i32>().value_offsets())),
        DataType::Map(..) => bytes_of(array.as_map().entries(), inside(array.as_map().value_offsets())),
        DataType::Struct(_) => array.as_struct().columns().iter().map(|field| bytes_of(field, values.clone())).sum(),
        _ => 0,
    };
    held + values.len() * array.data_type().primitive_width().unwrap_or(4)
}

/// Reads a simple argument by row.
pub fn reader<'a, T: Input>(column: &'a Column) -> impl Fn(usize) -> Option<T::Value<'a>> {
    let reader = T::reader(&[(column.array.as_ref(), column.constant)]);
    move |row| T::read(reader.as_ref()?, row)
}

/// Copies the picked values out of `sources`, which share one type.
pub fn gather(sources: &[&ArrayRef], mut picks: Vec<Pick>) -> Result<ArrayRef, KernelError> {
    let null = new_null_array(sources.first().map_or(&types::VOID, |source| source.data_type()), 1);
    for pick in picks.iter_mut().filter(|pick| **pick == NULL) {
        pick.0 = sources.len();
    }
    let sources: Vec<&dyn Array> = sources.iter().copied().chain([&null]).map(AsRef::as_ref).collect();
    Ok(interleave(&sources, &picks)?)
}

/// Builds a column of one picked value per row.
pub fn pick_values(
    context: &mut Context,
    sources: &[&ArrayRef],
    mut pick: impl FnMut(usize) -> RowResult<Pick>,
) -> Result<ArrayRef, KernelError> {
    gather(sources, (0..context.rows).map(|row| context.report(row, pick(row)).unwrap_or(NULL)).collect())
}

/// The items of every row, end to end.
pub struct Rows<T> {
    pub items: Vec<T>,
    pub offsets: OffsetBuffer<i32>,
    pub nulls: Option<NullBuffer>,
}

/// Collects what `fill` puts in an empty vector for each row. It returns false for a null row.
pub fn collect_rows<T>(
    context: &mut Context,
    mut fill: impl FnMut(usize, &mut Vec<T>) -> Result<bool, String>,
) -> Result<Rows<T>, KernelError> {
    let mut items = Vec::new();
    let mut lengths = Vec::new();
    let mut valid = Vec::new();
    let mut one_row = Vec::new();
    for row in 0..context.rows {
        let filled = context.report(row, fill(row, &mut one_row).map(|filled| filled.then_some(()))).is_some();
        if !filled {
            one_row.clear();
        }
        valid.push(filled);
        lengths.push(one_row.len());
        items.append(&mut one_row);
        check_batch_elements(items.len())?;
        context.check_result_size(size_of_val(&items[..]))?;
    }
    Ok(Rows { items, offsets: OffsetBuffer::from_lengths(lengths), nulls: Some(valid.into()) })
}

/// As for [`collect_rows`]. It is called through a pointer so that the many callers share one copy of the loop.
type Fill<'a> = dyn FnMut(usize, &mut Vec<Pick>) -> Result<bool, String> + 'a;

/// Builds a column of arrays of picked values.
pub fn make_lists(context: &mut Context, sources: &[&ArrayRef], fill: &mut Fill) -> Result<ArrayRef, KernelError> {
    let rows = collect_rows(context, fill)?;
    Ok(types::list_array(rows.offsets, gather(sources, rows.items)?, rows.nulls)?)
}

/// Keys and values for [`make_maps`] to pick from.
pub struct Entries {
    pub keys: ArrayRef,
    pub values: ArrayRef,
}

/// Builds a column of maps. Each pick is a source, a key's place in it and a value's. A row fails on a null or
/// repeated key.
pub fn make_maps(
    context: &mut Context,
    sources: &[Entries],
    mut fill: impl FnMut(usize, &mut Vec<(usize, usize, usize)>) -> Result<bool, String>,
) -> Result<ArrayRef, KernelError> {
    let encoded = sources.iter().map(|source| order::keys(&source.keys)).collect::<Result<Vec<_>, _>>()?;
    let zone = context.zone;
    let mut seen = HashSet::new();
    let rows = collect_rows(context, |row, picks| {
        if !fill(row, picks)? {
            return Ok(false);
        }
        seen.clear();
        for &(source, key, _) in picks.iter() {
            if is_null(&sources[source].keys, key) {
                return Err("[NULL_MAP_KEY] a map's key cannot be null".to_owned());
            }
            if !seen.insert(encoded[source].row(key)) {
                let mut text = String::new();
                lockstep_sql_types::text::write_value(&sources[source].keys, key, zone, &mut text);
                return Err(format!("[DUPLICATED_MAP_KEY] the key {} occurs twice", crate::limits::excerpt(&text)));
            }
        }
        Ok(true)
    })?;
    let (keys, values): (Vec<_>, Vec<_>) = sources.iter().map(|source| (&source.keys, &source.values)).unzip();
    let (key_picks, value_picks) =
        rows.items.iter().map(|&(source, key, value)| ((source, key), (source, value))).unzip();
    Ok(types::map_array(
        rows.offsets,
        order::normalise(&gather(&keys, key_picks)?)?,
        gather(&values, value_picks)?,
        rows.nulls,
    )?)
}

/// Picks a row's elements from the first source, and says whether there was a row.
pub fn pick_all(picks: &mut Vec<Pick>, elements: Option<impl IntoIterator<Item = usize>>) -> Result<bool, String> {
    let Some(elements) = elements else { return Ok(false) };
    picks.extend(elements.into_iter().map(|at| (0, at)));
    Ok(true)
}
