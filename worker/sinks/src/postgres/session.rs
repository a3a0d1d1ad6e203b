//! Transactions on Postgres.

use std::time::Duration;

use async_trait::async_trait;
use tokio_postgres::config::TargetSessionAttrs;

use super::connection::{self, PostgresConnection};
use super::{catalog, counters, rehearsal, write};
use crate::database::{
    ColumnDefault, ColumnMapping, ConnectOptions, DatabaseResult, DatabaseSession, ErrorClass, QueryColumn,
    RejectedRows, TableLocation, TableName, TableRows, TableSchema, TextRow, UrlDialect, join,
};

/// A short wait for a lock is retried. Being short, it soon leads to a look for frozen workers.
const TIMEOUTS: &str = "SET LOCAL lock_timeout = '2s'; SET LOCAL idle_in_transaction_session_timeout = '15s'";
/// Behind a ledger elsewhere, rows that a crash of the server took back would be lost.
const DURABLE: &str =
    "SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'";
/// For how long a transaction must wait for its worker, and receive nothing, to count as stalled.
const STALL: Duration = Duration::from_millis(1500);

/// The other transactions with this one's name that wait for their client, and what shows whether they move.
const WAITING: &str = "SELECT pid, concat_ws(' ', pid, xact_start, query_start, state_change, bytes_processed) AS state \
    FROM pg_stat_activity LEFT JOIN pg_stat_progress_copy USING (pid, datname) \
    WHERE datname = current_database() AND usename = session_user AND pid <> pg_backend_pid() \
    AND application_name = current_setting('application_name') AND xact_start IS NOT NULL AND wait_event_type = 'Client'";

/// Names a transaction after its table, so that only Lockstep's own writers of that table are ever ended.
fn tag(target: &TableLocation) -> String {
    format!("SET LOCAL application_name = {}", connection::literal(&format!("lockstep {target}")))
}

fn begin_sql(connection: &PostgresConnection, target: &TableLocation, serialized: bool) -> String {
    let settings = &connection.settings;
    let tag = tag(target);
    let mut sql = format!("BEGIN ISOLATION LEVEL READ COMMITTED; {tag}; {TIMEOUTS}; {settings}; {DURABLE}; ");
    if serialized {
        let key = connection::literal(&format!("lockstep write {target}"));
        sql += &format!("SELECT pg_advisory_xact_lock(hashtextextended({key}, 0)); ");
    }
    sql
}

async fn lock_schema_after(
    connection: &PostgresConnection,
    first: &str,
    location: &TableLocation,
) -> DatabaseResult<String> {
    let table = PostgresConnection::table(location);
    let schema_version = catalog::schema_version_query(location);
    let rows =
        connection.run(&format!("{first}LOCK TABLE ONLY {table} IN ROW EXCLUSIVE MODE; {schema_version}")).await?;
    Ok(rows.first().map(|row| row.text(0).to_owned()).unwrap_or_default())
}

#[async_trait]
impl DatabaseSession for PostgresConnection {
    const DIALECT: UrlDialect = UrlDialect {
        field: "postgres",
        other_scheme: "postgresql",
        port: 5432,
        jdbc_time_unit: Duration::from_secs(1),
    };
    const MAX_NAME_BYTES: usize = 63;

    fn identifier(name: &str) -> String {
        format!("\"{}\"", name.replace('"', "\"\""))
    }

    fn literal(text: &str) -> String {
        connection::literal(text)
    }

    fn replacing(key: &str, columns: &[String]) -> String {
        format!("ON CONFLICT ({key}) DO UPDATE SET {}", join(columns, ", ", |name| format!("{name} = excluded.{name}")))
    }

    fn column_type(&self, field: &QueryColumn, _: &ColumnMapping) -> String {
        catalog::column_type(&field.data_type)
    }

    fn nullable_key(&self) -> Option<&'static str> {
        (self.major_version >= 15).then_some("UNIQUE NULLS NOT DISTINCT")
    }

    fn name_type(&self, _: usize) -> String {
        "text".to_owned()
    }

    async fn connect(options: &ConnectOptions) -> DatabaseResult<Self> {
        Self::open(options, TargetSessionAttrs::ReadWrite).await
    }

    fn warning(&self) -> Option<String> {
        self.tls_failure.as_ref().map(|cause| {
            format!(
                "the connection to Postgres is not encrypted, since it failed with TLS: {cause}. Set sslmode=require \
                 to refuse that, or sslmode=disable to accept it"
            )
        })
    }

    fn timeout(&self) -> Duration {
        self.timeout
    }

    fn is_closed(&mut self) -> bool {
        self.client.is_closed()
    }

    async fn query(&mut self, sql: &str) -> DatabaseResult<Vec<TextRow>> {
        self.run(sql).await
    }

    async fn locate(&mut self, name: &TableName) -> DatabaseResult<TableLocation> {
        catalog::locate(self, name).await
    }

    async fn describe(&mut self, location: &TableLocation) -> DatabaseResult<Option<TableSchema>> {
        catalog::describe(self, location).await
    }

    async fn create(&mut self, location: &TableLocation, definition: &str) -> DatabaseResult<()> {
        // Statements in one message are one transaction. Two that create a table at once would collide in the catalog.
        let table = Self::table(location);
        let key = Self::literal(&format!("lockstep create {location}"));
        let turn = format!("SELECT pg_advisory_xact_lock(hashtextextended({key}, 0))");
        match self.run(&format!("{TIMEOUTS}; {turn}; CREATE TABLE IF NOT EXISTS {table} ({definition})")).await {
            Err(failure) if failure.class == ErrorClass::Duplicate => Err(ErrorClass::Raced.because(failure.message)),
            other => other.map(drop),
        }
    }

    async fn check_creatable(&mut self, location: &TableLocation) -> DatabaseResult<()> {
        let may =
            self.run(&format!("SELECT has_schema_privilege({}, 'CREATE')", Self::literal(&location.schema))).await?;
        if may.iter().any(|row| row.is_true(0)) {
            return Ok(());
        }
        Err(ErrorClass::Forbidden
            .because(format!("grant CREATE on the schema {} to the pipeline's user", location.schema)))
    }

    async fn begin(&mut self, target: &TableLocation, serialized: bool) -> DatabaseResult<()> {
        self.run(&begin_sql(self, target, serialized)).await.map(drop)
    }

    async fn begin_and_lock_schema(&mut self, target: &TableLocation, serialized: bool) -> DatabaseResult<String> {
        lock_schema_after(self, &begin_sql(self, target, serialized), target).await
    }

    async fn lock_schema(&mut self, location: &TableLocation) -> DatabaseResult<String> {
        lock_schema_after(self, "", location).await
    }

    async fn end(&mut self, statements: &str) -> DatabaseResult<()> {
        self.run(statements).await.map(drop)
    }

    async fn write(&mut self, location: &TableLocation, rows: &TableRows) -> DatabaseResult<()> {
        write::write(self, location, rows).await
    }

    async fn write_valid_rows(&mut self, location: &TableLocation, rows: &TableRows) -> DatabaseResult<RejectedRows> {
        rehearsal::write_valid_rows(self, location, rows).await
    }

    async fn check_rights(&mut self, location: &TableLocation, rows: &TableRows) -> DatabaseResult<()> {
        write::write_as_set(self, "EXPLAIN ", location, rows, 0..0).await?;
        counters::check_rights(self, location, rows).await
    }

    async fn accepts_all_rows(&mut self, location: &TableLocation, rows: &TableRows) -> DatabaseResult<bool> {
        rehearsal::accepts_all_rows(self, location, rows).await
    }

    async fn create_temp_table(
        &mut self,
        location: &TableLocation,
        original: Option<&TableSchema>,
        definition: &str,
    ) -> DatabaseResult<TableLocation> {
        let temp_table = TableLocation { schema: catalog::TEMPORARY_SCHEMA.to_owned(), table: location.table.clone() };
        let table = Self::table(&temp_table);
        let copy = format!("LIKE {} INCLUDING ALL", Self::table(location));
        let mut sql = format!("CREATE TABLE {table} ({})", if original.is_some() { &copy } else { definition });
        // A rollback does not give back the numbers that a copied default would draw from the real sequence.
        for column in original.iter().flat_map(|table| &table.columns).filter(|c| c.default == ColumnDefault::Counter) {
            sql += &format!(
                "; CREATE SEQUENCE IF NOT EXISTS pg_temp.lockstep_counter \
                 ; ALTER TABLE {table} ALTER {} SET DEFAULT nextval('pg_temp.lockstep_counter')",
                Self::identifier(&column.name)
            );
        }
        self.run(&sql).await.map(|_| temp_table)
    }

    /// No timeout of the server ends a session that waits for the rest of a `COPY` or of a message.
    async fn end_stalled(&mut self, target: &TableLocation) -> DatabaseResult<()> {
        let tag = tag(target);
        let before = self.run(&format!("{tag}; {WAITING}")).await?;
        if before.is_empty() {
            return Ok(());
        }
        tokio::time::sleep(STALL).await;
        let states = join(&before, ", ", |row| Self::literal(row.text(1)));
        let sql =
            format!("{tag}; SELECT pid, pg_terminate_backend(pid) FROM ({WAITING}) AS now WHERE state IN ({states})");
        for row in self.run(&sql).await? {
            tracing::warn!(table = %target, pid = row.text(0), "ended the transaction of a worker that had stalled");
        }
        Ok(())
    }
}
