//! Offsets that a job kept in a table of its own.

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::datatypes::DataType;
use lockstep_connector::Secrets;
use lockstep_connector::table::read_whole;
use lockstep_crds::spec::DatabaseTable;
use lockstep_sinks::{mysql, postgres};

use super::ImportedOffsets;
use crate::exit::Failure;

const MAX_BYTES: usize = 16 << 20;

pub async fn read(url: &str, query: &str, topic: Option<&str>, secrets: &Secrets) -> Result<ImportedOffsets, Failure> {
    let query = query.trim_end().trim_end_matches(';').to_owned();
    let spec = DatabaseTable { url: url.into(), query: Some(query), ..DatabaseTable::default() };
    let reader = match secrets.resolve(&spec.url)?.trim_start_matches("jdbc:").split(':').next() {
        Some("mysql" | "mariadb") => mysql::read(&spec, secrets).await?,
        _ => postgres::read(&spec, secrets).await?,
    };
    let rows = read_whole(reader, MAX_BYTES).await?;
    offsets(&rows, topic).map_err(|cause| Failure::Invalid(format!("--query: {cause}")))
}

/// Columns are found by name, since a partition and an offset that had changed places would both be valid.
fn offsets(rows: &RecordBatch, topic: Option<&str>) -> Result<ImportedOffsets, String> {
    let names: Vec<String> = rows.schema().fields().iter().map(|field| field.name().to_lowercase()).collect();
    let column = |word: &str| {
        let fitting: Vec<_> = names.iter().zip(rows.columns()).filter(|(name, _)| name.contains(word)).collect();
        match fitting.as_slice() {
            [(_, column)] => Ok(*column),
            _ => Err(format!(
                "exactly one column must have `{word}` in its name, and they are {}; use AS",
                names.join(", ")
            )),
        }
    };
    let partitions = column("partition")?;
    let offsets = column("offset")?;
    let topics = match topic {
        Some(_) if !names.iter().any(|name| name.contains("topic")) => None,
        _ => Some(column("topic").map_err(|cause| format!("{cause}, or give --topic"))?),
    };
    let mut found = ImportedOffsets::new();
    for row in 0..rows.num_rows() {
        let name = topics.map_or_else(|| topic.unwrap_or_default().to_owned(), |topics| text(topics, row));
        super::add(&mut found, &name, &text(partitions, row), &text(offsets, row))?;
    }
    Ok(found)
}

fn text(column: &ArrayRef, row: usize) -> String {
    let text = arrow::util::display::array_value_to_string(column, row).unwrap_or_default();
    match (column.data_type(), text.split_once('.')) {
        _ if column.is_null(row) => "(null)".to_owned(),
        (DataType::Decimal128(..), Some((whole_number, fraction))) if fraction.bytes().all(|digit| digit == b'0') => {
            whole_number.into()
        }
        _ => text,
    }
}
