//! The parse modes of `from_json` and `from_csv`, for text that does not fit the schema.

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::DataType;
use lockstep_sql_types::{Call, Context, KernelError, schema, types};

use crate::builder::Builder;
use crate::kernel::expect_strings;
use crate::options::{Mode, Options};

/// The longest text that is parsed. A longer one is a bad record in every mode.
pub(crate) const MAX_TEXT_BYTES: usize = 64 << 20;

/// Refuses text past [`MAX_TEXT_BYTES`].
#[inline]
pub(crate) fn check_size(text: &str) -> Result<(), String> {
    if text.len() > MAX_TEXT_BYTES {
        return Err(format!("a value of {} bytes is too long to parse; the limit is 64 MiB", text.len()));
    }
    Ok(())
}

/// The schema in the second argument of a call whose first is the text.
pub(crate) fn schema_argument(call: &Call) -> Result<DataType, KernelError> {
    call.expect_count(2..=3)?;
    expect_strings(call, 1)?;
    let wanted = "a constant schema, such as 'a INT, b STRING'";
    let text = call.constant_str(1).ok_or_else(|| call.bad_argument("INVALID_SCHEMA", 1, wanted))?;
    Ok(schema::parse_schema(&text)?)
}

/// The options `mode` and `columnNameOfCorruptRecord`.
pub(crate) struct MalformedPolicy {
    mode: Mode,
    schema: DataType,
    /// The field that gets the text of a malformed value. It is never filled from the text's own fields.
    pub(crate) corrupt_field: Option<usize>,
}

impl MalformedPolicy {
    pub(crate) fn new(options: &mut Options, schema: &DataType) -> Result<Self, String> {
        let mode = options.mode(Mode::Permissive)?;
        let name = options.take("columnNameOfCorruptRecord").unwrap_or_else(|| "_corrupt_record".to_owned());
        let field = match schema {
            DataType::Struct(fields) => fields.find(&name),
            _ => None,
        };
        if field.is_some_and(|(_, field)| field.data_type() != &types::STRING) {
            return Err(format!("[INVALID_CORRUPT_RECORD_TYPE] the field {name} for corrupt records must be a STRING"));
        }
        Ok(Self { mode, schema: schema.clone(), corrupt_field: field.map(|(index, _)| index) })
    }

    /// Whether a field that does not fit its type shows anywhere but in that field.
    pub(crate) fn reports_mismatches(&self) -> bool {
        self.mode == Mode::FailFast || self.corrupt_field.is_some()
    }

    /// Parses a column. `parse` pushes one row, except that when it fails it may push none.
    pub(crate) fn parse_all<'a, E: std::fmt::Display>(
        &self,
        texts: &'a ArrayRef,
        context: &mut Context,
        mut parse: impl FnMut(&'a str, &mut Builder) -> Result<(), E>,
    ) -> Result<ArrayRef, KernelError> {
        let mut out = Builder::new(&self.schema, context.rows)?;
        for (row, text) in texts.as_string::<i32>().iter().enumerate() {
            let Some(text) = context.report(row, text.map(|text| check_size(text).map(|()| text)).transpose()) else {
                out.push_null();
                continue;
            };
            match (parse(text, &mut out), self.mode) {
                (Ok(()), _) => {}
                (Err(_), Mode::Permissive) => self.keep_partial_row(text, row, &mut out),
                (Err(cause), Mode::FailFast) => {
                    context.fail(row, format!("[MALFORMED_RECORD_IN_PARSING] {cause}; mode PERMISSIVE gives nulls"));
                    out.truncate(row);
                    out.push_null();
                }
            }
        }
        Ok(out.finish()?)
    }

    fn keep_partial_row(&self, text: &str, row: usize, out: &mut Builder) {
        if out.len() == row {
            out.truncate(row);
            if matches!(self.schema, DataType::Struct(_)) { out.close_row() } else { out.push_null() }
        }
        if !text.is_empty()
            && let Some(index) = self.corrupt_field
        {
            out.child(index).truncate(row);
            out.child(index).push_bytes(text.as_bytes());
        }
    }
}
