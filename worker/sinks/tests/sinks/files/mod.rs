//! Files as a sink and as static tables, on disk and on a real S3 server.

mod csv_tables;
mod damaged;
mod folders;
mod formats;
pub mod lake;
mod ledger;
mod settings;
mod table_formats;
mod tables;

use arrow::array::RecordBatch;
use lockstep_connector::table::read_whole;
use lockstep_connector::{Result, Secrets};
use lockstep_sinks::files;
use serde_json::Value;

async fn load(table: Value, max_bytes: usize) -> Result<RecordBatch> {
    let reader = files::read(&serde_json::from_value(table).unwrap(), &Secrets::default(), max_bytes).await?;
    read_whole(reader, max_bytes).await
}

fn lines(batch: &RecordBatch) -> Vec<String> {
    lockstep_sql_formats::json_lines(batch, chrono_tz::UTC).unwrap()
}
