//! Rows as the bytes of one file.

mod avro;
mod csv;
mod orc;
mod parallel;
mod parquet;

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, Fields, Schema};
use chrono_tz::Tz;
use lockstep_connector::sink::Rejection;
use lockstep_connector::{Error, Result};
use lockstep_crds::spec::{FileFormat, FilesSink};
use lockstep_sql_formats::{JsonRows, Microseconds};
use lockstep_sql_types::types;

pub(super) use self::avro::MAGIC as AVRO_MAGIC;
use self::csv::Csv;
pub(super) use self::csv::stated_separator;
use super::disk::FileOutput;

pub(super) struct Format {
    kind: FileFormat,
    csv: Csv,
    zone: Tz,
}

/// A format's name in the spec, which is also its files' extension.
pub(super) fn name(format: FileFormat) -> &'static str {
    match format {
        FileFormat::Parquet => "parquet",
        FileFormat::Json => "json",
        FileFormat::Csv => "csv",
        FileFormat::Avro => "avro",
        FileFormat::Orc => "orc",
    }
}

impl Format {
    /// Refuses columns that the format cannot hold.
    pub(super) fn new(spec: &FilesSink, schema: &Schema, zone: Tz) -> Result<Self> {
        if spec.csv.is_some() && spec.format != FileFormat::Csv {
            return Err(Error::Invalid("sink.files.csv applies only to CSV; remove it, or set format: csv".into()));
        }
        let format = Self { kind: spec.format, csv: Csv::new(&spec.csv.clone().unwrap_or_default())?, zone };
        let empty = RecordBatch::new_empty(schema.clone().into());
        let tried = |()| format.encode(&empty, 1, &mut io::sink()).map_err(|error| error.to_string());
        (check_fields(spec.format, schema.fields()).and_then(tried))
            .map_err(|cause| Error::Invalid(format!("sink.files cannot write {}: {cause}", name(spec.format))))?;
        Ok(format)
    }

    pub(super) fn extension(&self) -> &'static str {
        name(self.kind)
    }

    /// The rows of a column whose value the format would change.
    pub(super) fn rejections(&self, column: &ArrayRef) -> Vec<Rejection> {
        if self.kind == FileFormat::Orc { orc::rejections(column) } else { Vec::new() }
    }

    /// Writes one file, on up to this many threads.
    pub(super) fn encode(&self, batch: &RecordBatch, threads: usize, out: FileOutput) -> io::Result<()> {
        match self.kind {
            FileFormat::Parquet => parquet::encode(batch, threads, out),
            FileFormat::Json => {
                // This refuses a type also when there are no rows.
                json_lines(&batch.slice(0, 0), self.zone)?;
                parallel::write_blocks(batch, threads, out, |rows| json_lines(rows, self.zone))
            }
            FileFormat::Csv => {
                out.write_all(&self.csv.header(batch.schema_ref()))?;
                parallel::write_blocks(batch, threads, out, |rows| Ok(self.csv.lines(rows, self.zone)))
            }
            FileFormat::Avro => avro::encode(batch, threads, out),
            FileFormat::Orc => out.write_all(&orc::encode(batch).map_err(unwritable)?),
        }
    }
}

/// A failure that is the fault of the rows, and not of the place that they are written to.
pub(super) fn unwritable(cause: impl ToString) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause.to_string())
}

fn check_fields(format: FileFormat, fields: &Fields) -> std::result::Result<(), String> {
    let mut names = BTreeSet::new();
    for field in fields {
        let name = field.name();
        if !names.insert(name.to_lowercase()) {
            return Err(format!("no reader could tell the two columns named `{name}` apart; rename one with AS"));
        }
        check_type(format, name, field.data_type())?;
    }
    Ok(())
}

fn check_type(format: FileFormat, name: &str, data_type: &DataType) -> std::result::Result<(), String> {
    let refuse =
        |advice: &str| Err(format!("the format cannot hold the {} in `{name}`; {advice}", types::sql_name(data_type)));
    match (format, data_type) {
        (FileFormat::Json, _) => Ok(()),
        (FileFormat::Csv, DataType::Binary) => refuse("cast it to STRING, or use base64"),
        (FileFormat::Csv, nested) if nested.is_nested() => refuse("use to_json"),
        (FileFormat::Csv, _) => Ok(()),
        (_, DataType::Null) => refuse("cast the NULL to a type"),
        (_, DataType::Duration(_) | DataType::Interval(_)) => refuse("cast it to STRING or BIGINT"),
        (_, DataType::Struct(fields)) if fields.is_empty() => refuse("leave it out"),
        (_, DataType::Struct(fields)) => check_fields(format, fields),
        (_, DataType::List(element)) => check_type(format, name, element.data_type()),
        _ => match types::entry_of(data_type) {
            Some((key, _)) if format == FileFormat::Avro && *key != DataType::Utf8 => {
                refuse("make its keys STRING, or use map_entries")
            }
            Some((key, value)) => check_type(format, name, key).and_then(|()| check_type(format, name, value)),
            None => Ok(()),
        },
    }
}

fn json_lines(batch: &RecordBatch, zone: Tz) -> io::Result<Vec<u8>> {
    let rows = JsonRows::new(batch, zone, true).map_err(unwritable)?.with_microseconds(Microseconds::Always);
    let mut out = Vec::new();
    for row in 0..batch.num_rows() {
        rows.write(row, &mut out);
        out.push(b'\n');
    }
    Ok(out)
}
