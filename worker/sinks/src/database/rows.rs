//! A batch's rows, converted for one table.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Int64Array, RecordBatch};
use arrow::compute::kernels::zip::zip;
use arrow::compute::{filter, is_not_null, nullif};
use arrow::datatypes::{DataType, Float64Type};
use chrono_tz::Tz;

use super::convert::{self, Converter, ValueErrors};
use super::table::TableBinding;
use super::{ColumnMapping, Compaction, DatabaseResult, ErrorClass, TableColumn, UpsertRole, WriteMode, rounding};

/// More than any value of fixed length takes, with what frames it, in binary or as text.
const VALUE_BYTES: usize = 48;

/// Why rows are refused, by row.
pub type RejectedRows = BTreeMap<usize, String>;

#[derive(Clone)]
pub struct TableRows {
    pub mode: WriteMode,
    pub columns: Vec<ColumnValues>,
    /// Which rows delete their key. It has no nulls.
    pub deletes: Option<BooleanArray>,
    pub allows_bulk_copy: bool,
    pub compaction: Compaction,
    /// The columns for which the server draws a number.
    pub counters: Vec<TableColumn>,
    /// The columns, with their types, that drop digits of a value.
    pub rounded: Vec<String>,
    pub count: usize,
}

/// The values for one column of the table.
#[derive(Clone)]
pub struct ColumnValues {
    pub column: TableColumn,
    pub role: UpsertRole,
    pub array: ArrayRef,
}

impl TableRows {
    /// Converts every row, and says which of them cannot be stored.
    pub fn convert(
        batch: &RecordBatch,
        mapping: &ColumnMapping,
        binding: &TableBinding,
        zone: Tz,
    ) -> DatabaseResult<(Self, RejectedRows)> {
        let column_at = |index: usize| {
            batch.columns().get(index).ok_or_else(|| ErrorClass::Invalid.because("the rows lack a column of the query"))
        };
        let flags = mapping.delete_when.map(column_at).transpose()?.and_then(|flags| flags.as_boolean_opt());
        let deletes = flags.map(|flags| BooleanArray::from_iter(flags.iter().map(|flag| Some(flag == Some(true)))));
        let mut columns = Vec::new();
        let mut rejected_rows = RejectedRows::new();
        let mut rounded = Vec::new();
        for (field, column) in mapping.fields.iter().zip(&binding.columns) {
            let is_key = field.role == UpsertRole::Key;
            // Only the key of a deleting row counts, so nothing else in it can make it a bad record.
            let unused = if is_key { None } else { deletes.as_ref() };
            let given = column_at(field.index)?;
            let given = match unused {
                Some(unused) => nullif(given, unused)?,
                None => given.clone(),
            };
            let mut converter = Converter { zone, limits: column.limits, errors: ValueErrors::new() };
            let mut array = converter.convert(&given, &column.kind)?;
            if let Some(labels) = &column.labels {
                converter.check_labels(&array, labels);
            }
            if array.null_count() > 0 && !column.nullable && field.role == UpsertRole::Add {
                array = zero_for_null(&array)?;
            }
            if array.null_count() > 0 && (!column.nullable || is_key && !binding.holds_null_key) {
                let cause = if is_key && mapping.mode == WriteMode::Merge {
                    "is null, and the table cannot hold a null key; leave such rows out with WHERE, or write to a new \
                     table and replace the null with coalesce"
                } else if is_key {
                    "is null, and the table cannot hold a null key; replace it with coalesce, for which the key of an \
                     aggregate needs a new table"
                } else {
                    "is null, and the column is NOT NULL"
                };
                // The rows of a table from before it had this key column have a null there, and a rebuild deletes them.
                let spared =
                    if is_key && column.nullable && mapping.has_own_deletions { deletes.as_ref() } else { unused };
                for row in (0..array.len()).filter(|&row| array.is_null(row) && !spared.is_some_and(|it| it.value(row)))
                {
                    converter.errors.entry(row).or_insert_with(|| cause.to_owned());
                }
            }
            if is_key && mapping.has_own_deletions {
                for row in overflowing(&array, column) {
                    converter.errors.entry(row).or_insert_with(|| "has too many digits".to_owned());
                }
            }
            for (row, cause) in converter.errors {
                let TableColumn { name, declared, .. } = column;
                rejected_rows
                    .entry(row)
                    .or_insert_with(|| format!("the value for the column {name} ({declared}) {cause}"));
            }
            let values = ColumnValues { column: column.clone(), role: field.role, array };
            if rounding::rounds_any(&given, &values) {
                rounded.push(format!("{} ({})", column.name, column.declared));
            }
            columns.push(values);
        }
        let TableBinding { allows_bulk_copy, compaction, .. } = *binding;
        let mode = mapping.mode;
        let counters = binding.counters.clone();
        let count = batch.num_rows();
        let rows = Self { mode, columns, deletes, allows_bulk_copy, compaction, counters, rounded, count };
        Ok((rows, rejected_rows))
    }

    /// The rows of a range that were not refused, and the index that each of them has here.
    pub fn without(&self, range: Range<usize>, rejected_rows: &RejectedRows) -> DatabaseResult<(Self, Vec<usize>)> {
        let kept = BooleanArray::from_iter(range.clone().map(|row| Some(!rejected_rows.contains_key(&row))));
        let keep = |array: &dyn Array| filter(&array.slice(range.start, range.len()), &kept);
        let mut rows = Self { count: kept.true_count(), ..self.clone() };
        for values in &mut rows.columns {
            values.array = keep(&values.array)?;
        }
        if let Some(deletes) = &mut rows.deletes {
            *deletes = keep(deletes)?.as_boolean().clone();
        }
        Ok((rows, range.filter(|row| !rejected_rows.contains_key(row)).collect()))
    }

    pub fn is_delete(&self, row: usize) -> bool {
        self.deletes.as_ref().is_some_and(|deletes| deletes.value(row))
    }

    /// At least the bytes that these rows take on the wire, before any escaping.
    pub fn bytes(&self, range: &Range<usize>) -> usize {
        let varying = self.columns.iter().filter_map(|values| convert::offsets(&values.array));
        let varying: usize = varying.map(|offsets| (offsets[range.end] - offsets[range.start]) as usize).sum();
        varying + range.len() * self.columns.len() * VALUE_BYTES
    }

    /// The rows from `start` that stay within both limits: at least one.
    pub fn piece(&self, start: usize, max_rows: usize, max_bytes: usize) -> Range<usize> {
        let mut piece = start..self.count.min(start + max_rows);
        while piece.len() > 1 && self.bytes(&piece) > max_bytes {
            piece.end = start + piece.len() / 2;
        }
        piece
    }
}

/// The rows whose value is too large for a decimal column. Postgres would refuse even to look such a key up.
fn overflowing(array: &ArrayRef, column: &TableColumn) -> Vec<usize> {
    if !matches!(array.data_type(), DataType::Decimal128(..) | DataType::Float64) {
        return Vec::new();
    }
    let Some((precision, scale)) = column.precision().zip(column.scale()) else { return Vec::new() };
    let Ok(stored) = arrow::compute::cast(array, &DataType::Decimal256(precision, scale)) else { return Vec::new() };
    // A double that is not a number has no decimal either, and yet Postgres stores it.
    let doubles = array.as_primitive_opt::<Float64Type>();
    let is_number = |row: usize| array.is_valid(row) && doubles.is_none_or(|doubles| !doubles.value(row).is_nan());
    (0..array.len()).filter(|&row| stored.is_null(row) && is_number(row)).collect()
}

/// A sum of nothing but nulls adds nothing, also to a column that cannot hold a null.
fn zero_for_null(array: &ArrayRef) -> DatabaseResult<ArrayRef> {
    let zeros: ArrayRef = Arc::new(Int64Array::from_value(0, array.len()));
    Ok(zip(&is_not_null(array)?, array, &arrow::compute::cast(&zeros, array.data_type())?)?)
}
