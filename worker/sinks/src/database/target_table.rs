//! A table that rows or dead letters go to, and rows that have been converted for it.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::RecordBatch;
use chrono_tz::Tz;

use super::rows::RejectedRows;
use super::table::{TableBinding, TableSchema};
use super::{
    ColumnMapping, DatabaseError, DatabaseResult, DatabaseSession, ErrorClass, TableLocation, TableRows, UpsertRole,
    join,
};

/// Checks a table against a mapping, and says what to do about one that does not fit.
type BindFn = fn(&TableSchema, &ColumnMapping, &TableLocation) -> DatabaseResult<TableBinding>;

/// A table that rows go to.
pub struct TargetTable {
    pub location: TableLocation,
    pub mapping: Arc<ColumnMapping>,
    zone: Tz,
    bind: BindFn,
    /// The table as it last was. Each transaction checks that it still is.
    pub binding: Option<Arc<TableBinding>>,
    /// The columns that have dropped digits of a value since the table was last described.
    pub rounded: BTreeSet<String>,
}

/// Rows that are ready to be sent, provided that their table still has this schema version.
pub struct PreparedWrite {
    pub location: TableLocation,
    schema_version: String,
    rows: TableRows,
}

impl TargetTable {
    pub fn new(location: TableLocation, mapping: Arc<ColumnMapping>, zone: Tz, bind: BindFn) -> Self {
        Self { location, mapping, zone, bind, binding: None, rounded: BTreeSet::new() }
    }

    /// The columns and the key of a new table.
    pub fn definition<S: DatabaseSession>(&self, session: &S) -> String {
        let nullable_key = session.nullable_key().filter(|_| self.mapping.has_null_keys());
        let columns = join(&self.mapping.fields, ", ", |field| {
            let constraint = if field.role == UpsertRole::Key && nullable_key.is_none() { " NOT NULL" } else { "" };
            format!("{} {}{constraint}", S::identifier(&field.name), session.column_type(field, &self.mapping))
        });
        let key = join(self.mapping.keys(), ", ", |field| S::identifier(&field.name));
        if key.is_empty() { columns } else { format!("{columns}, {} ({key})", nullable_key.unwrap_or("PRIMARY KEY")) }
    }

    /// Whether a row that the table cannot hold is left out, and not refused: Lockstep's own deletion of a key that
    /// cannot be there.
    pub fn passes_over(&self, rows: &TableRows, row: usize) -> bool {
        self.mapping.has_own_deletions && rows.is_delete(row)
    }

    pub async fn describe<S: DatabaseSession>(&mut self, session: &mut S) -> DatabaseResult<Option<Arc<TableBinding>>> {
        self.binding = None;
        self.rounded.clear();
        if let Some(table) = session.describe(&self.location).await? {
            self.binding = Some(Arc::new((self.bind)(&table, &self.mapping, &self.location)?));
        }
        Ok(self.binding.clone())
    }

    pub async fn convert(
        &self,
        batch: &RecordBatch,
        binding: Arc<TableBinding>,
    ) -> DatabaseResult<(TableRows, RejectedRows)> {
        let batch = batch.clone();
        let mapping = self.mapping.clone();
        let zone = self.zone;
        let converted = tokio::task::spawn_blocking(move || TableRows::convert(&batch, &mapping, &binding, zone)).await;
        converted.map_err(|error| ErrorClass::Outage.because(format!("the rows were not converted: {error}")))?
    }

    pub async fn prepare<S: DatabaseSession>(
        &mut self,
        session: &mut S,
        batch: &RecordBatch,
    ) -> DatabaseResult<PreparedWrite> {
        let binding = match self.binding.clone() {
            Some(binding) => binding,
            None => self.describe(session).await?.ok_or_else(|| self.dropped())?,
        };
        let (mut rows, rejected_rows) = self.convert(batch, binding.clone()).await?;
        if let Some((_, reason)) = rejected_rows.iter().find(|(row, _)| !self.passes_over(&rows, **row)) {
            // The column may have been widened since.
            if self.describe(session).await?.is_none_or(|now| now.schema_version != binding.schema_version) {
                return Err(altered(&self.location));
            }
            return Err(ErrorClass::Rejected.because(format!("cannot write to the table {}: {reason}", self.location)));
        }
        if !rejected_rows.is_empty() {
            rows = rows.without(0..rows.count, &rejected_rows)?.0;
        }
        self.rounded.extend(rows.rounded.iter().cloned());
        Ok(PreparedWrite { location: self.location.clone(), schema_version: binding.schema_version.clone(), rows })
    }

    pub fn dropped(&self) -> DatabaseError {
        ErrorClass::NoTable
            .because(format!("the table {} was dropped or renamed, and will be created again", self.location))
    }
}

impl PreparedWrite {
    /// Checks the result of [`DatabaseSession::lock_schema`], which must come before [`PreparedWrite::send`].
    pub fn check(&self, locked_version: DatabaseResult<String>) -> DatabaseResult<()> {
        check_unchanged(locked_version, &self.location, &self.schema_version)
    }

    pub async fn send<S: DatabaseSession>(&self, session: &mut S) -> DatabaseResult<()> {
        let written = session.write(&self.location, &self.rows).await;
        written.map_err(|failure| failure.during(&format!("cannot write to the table {}", self.location)))
    }
}

/// Fails if the table's schema has changed. Bytes that were encoded for one type could be taken for a value of another.
pub fn check_unchanged(
    locked_version: DatabaseResult<String>,
    location: &TableLocation,
    schema_version: &str,
) -> DatabaseResult<()> {
    match locked_version {
        Ok(now) if now == schema_version => Ok(()),
        Ok(_) | Err(DatabaseError { class: ErrorClass::NoTable, .. }) => Err(altered(location)),
        Err(failure) => Err(failure.during(&format!("cannot write to the table {location}"))),
    }
}

fn altered(location: &TableLocation) -> DatabaseError {
    ErrorClass::Raced.because(format!("the table {location} keeps being altered"))
}
