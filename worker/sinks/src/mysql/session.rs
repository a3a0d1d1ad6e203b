//! Transactions on MySQL and MariaDB.

use std::time::Duration;

use async_trait::async_trait;
use sha2::{Digest, Sha256};

use super::connection::{MysqlConnection, write_literal};
use super::statements::Statements;
use super::{catalog, counter, write};
use crate::database::{
    ColumnMapping, ConnectOptions, DatabaseResult, DatabaseSession, ErrorClass, QueryColumn, RejectedRows,
    TableLocation, TableName, TableRows, TableSchema, TextRow, UrlDialect, join,
};

/// The server closes a connection that is silent this long, between statements or in the middle of one. So a frozen
/// worker loses its locks without anybody's help.
const SHORT_TIMEOUTS: &str = "SET wait_timeout = 5, net_read_timeout = 5, net_write_timeout = 5";
const NORMAL_TIMEOUTS: &str = "SET wait_timeout = 3600, net_read_timeout = 30, net_write_timeout = 60";
const TABLE_OPTIONS: &str = "ENGINE=InnoDB DEFAULT CHARSET=utf8mb4";

fn begin_sql() -> String {
    format!("{SHORT_TIMEOUTS}; START TRANSACTION")
}

/// Reading a table keeps it from being altered. `FOR UPDATE` would need a right that an append does not.
fn schema_lock_sql(location: &TableLocation) -> String {
    format!("SELECT 1 FROM {} LIMIT 0; ", MysqlConnection::table(location))
}

impl MysqlConnection {
    /// Creates a table from what comes before and after its columns. Where the server demands a primary key, a table
    /// that has none gets one that `SELECT *` does not show.
    async fn create_with_key(&mut self, before: &str, columns: &str, after: &str) -> DatabaseResult<()> {
        let listed = if columns.is_empty() { String::new() } else { format!("({columns})") };
        match self.run(&format!("{before} {listed} {after}")).await {
            Err(failure) if failure.class == ErrorClass::NoPrimaryKey => {}
            other => return other.map(drop),
        }
        let hidden = if self.is_mariadb { "INVISIBLE" } else { "/*!80023 INVISIBLE */" };
        let comma = if columns.is_empty() { "" } else { "," };
        let key = format!("lockstep_id bigint unsigned NOT NULL AUTO_INCREMENT {hidden} PRIMARY KEY");
        self.run(&format!("{before} ({columns}{comma} {key}) {after}")).await.map(drop)
    }
}

#[async_trait]
impl DatabaseSession for MysqlConnection {
    const DIALECT: UrlDialect =
        UrlDialect { field: "mysql", other_scheme: "mariadb", port: 3306, jdbc_time_unit: Duration::from_millis(1) };
    /// The server refuses a name of more than 64 characters, of three bytes each.
    const MAX_NAME_BYTES: usize = 192;

    fn identifier(name: &str) -> String {
        format!("`{}`", name.replace('`', "``"))
    }

    fn literal(text: &str) -> String {
        let mut quoted = String::new();
        write_literal(text, &mut quoted);
        quoted
    }

    fn replacing(_: &str, columns: &[String]) -> String {
        format!("ON DUPLICATE KEY UPDATE {}", join(columns, ", ", |name| format!("{name} = VALUES({name})")))
    }

    fn column_type(&self, field: &QueryColumn, mapping: &ColumnMapping) -> String {
        catalog::column_type(self, field, mapping)
    }

    fn nullable_key(&self) -> Option<&'static str> {
        Some("UNIQUE")
    }

    /// The default collations ignore case and accents, and `utf8mb4_bin` still ignores spaces at the end.
    fn name_type(&self, max_chars: usize) -> String {
        let collation = if self.is_mariadb { "utf8mb4_nopad_bin" } else { "utf8mb4_0900_bin" };
        format!("varchar({max_chars}) COLLATE {collation}")
    }

    async fn connect(options: &ConnectOptions) -> DatabaseResult<Self> {
        Self::open(options, true).await
    }

    /// Bytes are sent as hexadecimal digits, and the statement needs some room.
    fn max_row_bytes(&self) -> usize {
        (self.max_packet_bytes / 2).saturating_sub(4096)
    }

    fn timeout(&self) -> Duration {
        self.timeout
    }

    fn is_closed(&mut self) -> bool {
        self.conn().map_or(true, |conn| conn.is_disconnected())
    }

    async fn query(&mut self, sql: &str) -> DatabaseResult<Vec<TextRow>> {
        self.run(sql).await
    }

    async fn locate(&mut self, name: &TableName) -> DatabaseResult<TableLocation> {
        let schema =
            name.schema.as_ref().map(|schema| &schema.text).or(self.database.as_ref()).cloned().ok_or_else(|| {
                ErrorClass::Invalid
                    .because("mysql.url: it names no database; add one, or write the table as DATABASE.TABLE")
            })?;
        let folds = self.run("SELECT @@lower_case_table_names <> 0").await?.iter().any(|row| row.is_true(0));
        let spelled = |name: &str| if folds { name.to_lowercase() } else { name.to_owned() };
        Ok(TableLocation { schema: spelled(&schema), table: spelled(&name.table.text) })
    }

    async fn describe(&mut self, location: &TableLocation) -> DatabaseResult<Option<TableSchema>> {
        catalog::describe(self, location).await
    }

    async fn create(&mut self, location: &TableLocation, definition: &str) -> DatabaseResult<()> {
        self.create_with_key(
            &format!("CREATE TABLE IF NOT EXISTS {}", Self::table(location)),
            definition,
            TABLE_OPTIONS,
        )
        .await
    }

    /// The server checks the right before it finds that no table can have a column twice.
    async fn check_creatable(&mut self, location: &TableLocation) -> DatabaseResult<()> {
        match self.run(&format!("CREATE TABLE {} (twice int, twice int)", Self::table(location))).await {
            Err(failure) if failure.class == ErrorClass::Invalid => Ok(()),
            other => other.map(drop),
        }
    }

    async fn begin(&mut self, target: &TableLocation, serialized: bool) -> DatabaseResult<()> {
        self.run(&begin_sql()).await?;
        if serialized {
            // The name of a lock has at most 64 characters.
            let name = format!("'lockstep {}'", hex::encode(&Sha256::digest(target.to_string())[..16]));
            self.cleanup += &format!("; DO RELEASE_LOCK({name})");
            if !self.run(&format!("SELECT GET_LOCK({name}, 10)")).await?.iter().any(|row| row.is_true(0)) {
                return Err(ErrorClass::Blocked.because(format!("timed out waiting for a turn to write to {target}")));
            }
        }
        Ok(())
    }

    async fn begin_and_lock_schema(&mut self, target: &TableLocation, serialized: bool) -> DatabaseResult<String> {
        if serialized {
            self.begin(target, true).await?;
            return self.lock_schema(target).await;
        }
        catalog::schema_version(self, &format!("{}; {}", begin_sql(), schema_lock_sql(target)), target).await
    }

    async fn lock_schema(&mut self, location: &TableLocation) -> DatabaseResult<String> {
        catalog::schema_version(self, &schema_lock_sql(location), location).await
    }

    async fn end(&mut self, statements: &str) -> DatabaseResult<()> {
        self.run(&format!("{statements}; {NORMAL_TIMEOUTS}{}", self.cleanup)).await?;
        self.cleanup.clear();
        Ok(())
    }

    async fn write(&mut self, location: &TableLocation, rows: &TableRows) -> DatabaseResult<()> {
        write::write(self, location, rows).await?;
        counter::check(self, location, rows).await
    }

    async fn write_valid_rows(&mut self, location: &TableLocation, rows: &TableRows) -> DatabaseResult<RejectedRows> {
        let rejected_rows = write::write_valid_rows(self, location, rows).await?;
        counter::check(self, location, rows).await?;
        Ok(rejected_rows)
    }

    async fn check_rights(&mut self, location: &TableLocation, rows: &TableRows) -> DatabaseResult<()> {
        self.run(&Statements::new(location, rows, Vec::new()).explained()).await?;
        counter::check(self, location, rows).await
    }

    async fn create_temp_table(
        &mut self,
        location: &TableLocation,
        original: Option<&TableSchema>,
        definition: &str,
    ) -> DatabaseResult<TableLocation> {
        let temp_table = location.sibling(catalog::TEMP_TABLE);
        let create = format!("CREATE TEMPORARY TABLE {}", Self::table(&temp_table));
        let table = Self::table(location);
        if original.is_none() {
            self.create_with_key(&create, definition, TABLE_OPTIONS).await?;
        } else if self.run(&format!("{create} LIKE {table}")).await.is_err() {
            // A temporary table can have no partitions or full-text index. The columns alone still refuse most.
            self.create_with_key(&create, "", &format!("{TABLE_OPTIONS} SELECT * FROM {table} LIMIT 0")).await?;
        }
        self.cleanup += &format!("; DROP TEMPORARY TABLE IF EXISTS {}", Self::table(&temp_table));
        Ok(temp_table)
    }

    /// The server has done it: see [`SHORT_TIMEOUTS`].
    async fn end_stalled(&mut self, _: &TableLocation) -> DatabaseResult<()> {
        Ok(())
    }
}
