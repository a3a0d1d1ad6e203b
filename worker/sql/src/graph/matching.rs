//! Compares the rows that a target holds with a query's, though the target's columns may have other types.

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, new_null_array};
use arrow::datatypes::{DataType, Schema, SchemaRef};
use chrono_tz::Tz;
use lockstep_sql_types::{cast, types};

use crate::error::RunError;
use crate::graph::encoding::codec::{Decoder, Encoder};
use crate::graph::encoding::digest;

/// What a row is compared by.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RowDigest {
    /// `None` if the query cannot have such a key, as when the target has text where it has a number.
    pub key: Option<Vec<u8>>,
    /// A hash of all stored columns. `None` if one of them cannot be compared.
    pub content: Option<Vec<u8>>,
}

pub struct RowMatcher {
    /// The columns that the sink is given.
    schema: SchemaRef,
    /// The indexes of those that identify a row, and of all that the target stores.
    keys: Vec<usize>,
    stored: Vec<usize>,
    zone: Tz,
}

/// One column in the query's type, and for each row whether that is exactly the target's value.
struct Converted {
    values: Encoder,
    is_exact: Vec<bool>,
}

fn bytes_of(column: &Encoder, row: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    column.write_exact(row, &mut bytes);
    bytes
}

fn is_convertible(stored: &DataType, own: &DataType) -> bool {
    stored == own || (!own.is_nested() && cast::can_cast(stored, own) && cast::can_cast(own, stored))
}

impl RowMatcher {
    pub fn new(schema: SchemaRef, keys: Vec<usize>, stored: Vec<usize>, zone: Tz) -> Self {
        Self { schema, keys, stored, zone }
    }

    /// The target's column for one of the query's. One with the very same name comes first.
    fn find(&self, target: &Schema, column: usize) -> Option<usize> {
        let own = self.schema.field(column);
        let in_any_case =
            || target.fields().iter().position(|it| it.name().to_lowercase() == own.name().to_lowercase());
        let index = target.index_of(own.name()).ok().or_else(in_any_case)?;
        is_convertible(target.field(index).data_type(), own.data_type()).then_some(index)
    }

    /// Fails if the keys of a target with these columns cannot be read as the query's.
    pub fn check(&self, target: &Schema) -> Result<(), String> {
        let Some(&key) = self.keys.iter().find(|&&key| self.find(target, key).is_none()) else { return Ok(()) };
        let field = self.schema.field(key);
        Err(format!("the target's key {} cannot be read as {}", field.name(), types::sql_name(field.data_type())))
    }

    fn convert(&self, target: &RecordBatch, column: usize) -> Result<Option<Converted>, RunError> {
        let Some(index) = self.find(&target.schema(), column) else { return Ok(None) };
        let stored = target.column(index);
        let to = |array: &ArrayRef, kind| {
            cast::try_cast(array, kind, self.zone).map_err(|error| RunError::Failed(error.to_string()))
        };
        let values = to(stored, self.schema.field(column).data_type())?;
        let mut is_exact = vec![true; target.num_rows()];
        if values.data_type() != stored.data_type() {
            let before = Encoder::new(stored)?;
            let after = Encoder::new(&to(&values, stored.data_type())?)?;
            is_exact = (0..target.num_rows()).map(|row| bytes_of(&before, row) == bytes_of(&after, row)).collect();
        }
        Ok(Some(Converted { values: Encoder::new(&values)?, is_exact }))
    }

    /// The digest of each row: of the target, or of the query.
    pub fn digests(&self, rows: &RecordBatch) -> Result<Vec<RowDigest>, RunError> {
        let mut columns = Vec::new();
        for column in 0..self.schema.fields().len() {
            columns.push(self.convert(rows, column)?);
        }
        let encode = |chosen: &[usize], row: usize| {
            let mut bytes = Vec::new();
            for &column in chosen {
                columns[column].as_ref().filter(|it| it.is_exact[row])?.values.write_exact(row, &mut bytes);
            }
            Some(bytes)
        };
        let of_row = |row| RowDigest {
            key: encode(&self.keys, row),
            content: encode(&self.stored, row).map(|bytes| digest(&bytes).to_vec()),
        };
        Ok((0..rows.num_rows()).map(of_row).collect())
    }

    /// Rows with these keys, and nulls in all other columns.
    pub fn rows_of_keys(&self, keys: &[Vec<u8>]) -> Result<RecordBatch, RunError> {
        let fields = self.schema.fields();
        let mut decoders = Vec::from_iter(self.keys.iter().map(|&key| Decoder::new(fields[key].data_type())));
        for key in keys {
            let mut reader = lockstep_wire::Reader(key);
            for decoder in &mut decoders {
                decoder.read(&mut reader)?;
            }
        }
        let mut columns = Vec::from_iter(fields.iter().map(|field| new_null_array(field.data_type(), keys.len())));
        for (&key, decoder) in self.keys.iter().zip(decoders) {
            columns[key] = decoder.finish()?;
        }
        let count = RecordBatchOptions::new().with_row_count(Some(keys.len()));
        Ok(RecordBatch::try_new_with_options(self.schema.clone(), columns, &count)?)
    }
}
