//! Hive-style folders: `column=value`, escaped as Spark escapes them.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Write;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Schema};
use arrow::error::ArrowError;
use arrow::row::{RowConverter, SortField};
use chrono_tz::Tz;
use lockstep_connector::sink::Rejection;
use lockstep_connector::{Error, Result};
use lockstep_crds::text::nearest;
use lockstep_sql_types::{text, types};
use percent_encoding::percent_decode_str;

/// Stands for a null or an empty string.
const NO_VALUE: &str = "__HIVE_DEFAULT_PARTITION__";
/// File systems take no longer name.
const MAX_NAME_BYTES: usize = 255;

/// The columns of `partitionBy`.
pub(super) struct Partitioning {
    /// Each column's index, and what its folders' names start with.
    columns: Vec<(usize, String)>,
    zone: Tz,
    /// How much of an object's name is left for the folders.
    max_folder_bytes: usize,
}

/// A batch's rows, sorted into folders.
#[derive(Default)]
pub(super) struct RowsByFolder {
    /// Each folder is empty or ends with a slash, and has its rows in rising order.
    pub(super) rows: BTreeMap<String, Vec<u32>>,
    pub(super) rejections: Vec<Rejection>,
}

impl Partitioning {
    pub(super) fn new(names: &[String], schema: &Schema, zone: Tz, max_folder_bytes: usize) -> Result<Self> {
        let invalid = |cause: String| Error::Invalid(format!("sink.files.partitionBy: {cause}"));
        let mut columns: Vec<(usize, String)> = Vec::new();
        for name in names {
            let Some(index) = schema.fields().iter().position(|field| field.name().eq_ignore_ascii_case(name)) else {
                let likely = nearest(name, schema.fields().iter().map(|field| field.name().as_str()));
                let advice = likely.map_or("select it".to_owned(), |likely| format!("did you mean `{likely}`?"));
                return Err(invalid(format!("the query has no column `{name}`; {advice}")));
            };
            let field = schema.field(index);
            let mut start = String::new();
            if field.data_type().is_nested() || *field.data_type() == DataType::Binary {
                let kind = types::sql_name(field.data_type());
                return Err(invalid(format!("`{name}` is {kind}, which cannot name a folder; cast it to STRING")));
            }
            if name.starts_with(['.', '_']) {
                return Err(invalid(format!("readers skip a folder that starts with `.` or `_`; rename `{name}`")));
            }
            if columns.iter().any(|(known, _)| *known == index) {
                return Err(invalid(format!("`{name}` is listed twice")));
            }
            escape(field.name(), &mut start);
            columns.push((index, start + "="));
        }
        if columns.len() == schema.fields().len() {
            return Err(invalid("no column is left for the files; select one more".into()));
        }
        Ok(Self { columns, zone, max_folder_bytes })
    }

    /// The indices of the columns that are stored in the files.
    pub(super) fn stored_columns(&self, schema: &Schema) -> Vec<usize> {
        (0..schema.fields().len()).filter(|index| self.columns.iter().all(|(named, _)| named != index)).collect()
    }

    pub(super) fn sort(&self, batch: &RecordBatch) -> std::result::Result<RowsByFolder, ArrowError> {
        let mut folders = RowsByFolder::default();
        let mut folder = String::new();
        let mut value = String::new();
        for rows in self.groups(batch)? {
            let Some(&first) = rows.first() else { continue };
            match (self.write_folder(batch, first as usize, &mut folder, &mut value), folders.rows.get_mut(&folder)) {
                // Different values may be spelt alike, as a null and an empty string are.
                (Ok(()), Some(known)) => {
                    known.extend(rows);
                    known.sort();
                }
                (Ok(()), None) => {
                    folders.rows.insert(folder.clone(), rows);
                }
                (Err(reason), _) => {
                    let rejection = |row: u32| Rejection { row: row as usize, reason: reason.clone() };
                    folders.rejections.extend(rows.into_iter().map(rejection));
                }
            }
        }
        Ok(folders)
    }

    /// The rows that have the same values, so that a folder's name is spelt once and not for each row.
    fn groups(&self, batch: &RecordBatch) -> std::result::Result<Vec<Vec<u32>>, ArrowError> {
        if self.columns.is_empty() {
            return Ok(vec![(0..batch.num_rows() as u32).collect()]);
        }
        let columns: Vec<_> = self.columns.iter().map(|(index, _)| batch.column(*index).clone()).collect();
        let fields = columns.iter().map(|column| SortField::new(column.data_type().clone())).collect();
        let keys = RowConverter::new(fields)?.convert_columns(&columns)?;
        let mut groups = Vec::<Vec<u32>>::new();
        let mut group_of = HashMap::new();
        let mut last = None;
        for (key, row) in keys.iter().zip(0..) {
            let group = match last {
                Some((known, group)) if known == key => group,
                _ => *group_of.entry(key).or_insert(groups.len()),
            };
            if group == groups.len() {
                groups.push(Vec::new());
            }
            groups[group].push(row);
            last = Some((key, group));
        }
        Ok(groups)
    }

    fn write_folder(
        &self,
        batch: &RecordBatch,
        row: usize,
        folder: &mut String,
        value: &mut String,
    ) -> std::result::Result<(), String> {
        folder.clear();
        for (index, start) in &self.columns {
            let column = batch.column(*index);
            let before = folder.len();
            value.clear();
            if column.is_valid(row) && !column.data_type().is_null() {
                text::write_value(column, row, self.zone, value);
            }
            folder.push_str(start);
            escape(if value.is_empty() { NO_VALUE } else { value }, folder);
            if folder.len() - before > MAX_NAME_BYTES || folder.len() >= self.max_folder_bytes {
                return Err(format!(
                    "the folder {start}{} is too long: a name may have {MAX_NAME_BYTES} bytes, and all of partitionBy's \
                     together {}",
                    text::excerpt(value),
                    self.max_folder_bytes
                ));
            }
            folder.push('/');
        }
        Ok(())
    }
}

fn escape(text: &str, out: &mut String) {
    for c in text.chars() {
        if c.is_ascii_control() || r##""#%'*/:=?\{[]^"##.contains(c) {
            let _ = write!(out, "%{:02X}", u32::from(c));
        } else {
            out.push(c);
        }
    }
}

/// The column and the value that a folder's name gives, if it is such a name.
pub(super) fn parse(name: &str) -> Option<(String, Option<String>)> {
    let unescape = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let (column, value) = name.split_once('=').filter(|(column, _)| !column.is_empty())?;
    Some((unescape(column), (value != NO_VALUE).then(|| unescape(value))))
}
