//! Transactions on Postgres.

use std::time::Duration;

use async_trait::async_trait;
use tokio_postgres::config::TargetSessionAttrs;

use super::connection::{self, Connection};
use super::{catalog, counters, rehearsal, write};
use crate::database::{
    Cause, Endpoint, Field, Filling, Layout, Location, Outcome, Product, Refusals, Rows, Session, Table, TableName,
    TextRow, join,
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
fn tag(target: &Location) -> String {
    format!("SET LOCAL application_name = {}", connection::literal(&format!("lockstep {target}")))
}

fn beginning(connection: &Connection, target: &Location, in_turn: bool) -> String {
    let (settings, tag) = (&connection.settings, tag(target));
    let mut sql = format!("BEGIN ISOLATION LEVEL READ COMMITTED; {tag}; {TIMEOUTS}; {settings}; {DURABLE}; ");
    if in_turn {
        let key = connection::literal(&format!("lockstep write {target}"));
        sql += &format!("SELECT pg_advisory_xact_lock(hashtextextended({key}, 0)); ");
    }
    sql
}

async fn hold_after(connection: &Connection, first: &str, at: &Location) -> Outcome<String> {
    let (table, stamp) = (Connection::table(at), catalog::stamp_query(at));
    let rows = connection.run(&format!("{first}LOCK TABLE ONLY {table} IN ROW EXCLUSIVE MODE; {stamp}")).await?;
    Ok(rows.first().map(|row| row.text(0).to_owned()).unwrap_or_default())
}

#[async_trait]
impl Session for Connection {
    const PRODUCT: Product =
        Product { field: "postgres", other_scheme: "postgresql", port: 5432, jdbc_time_unit: Duration::from_secs(1) };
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

    fn column_type(&self, field: &Field, _: &Layout) -> String {
        catalog::column_type(&field.data_type)
    }

    fn name_type(&self, _: usize) -> String {
        "text".to_owned()
    }

    async fn connect(endpoint: &Endpoint) -> Outcome<Self> {
        Self::open(endpoint, TargetSessionAttrs::ReadWrite).await
    }

    fn notice(&self) -> Option<String> {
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

    async fn query(&mut self, sql: &str) -> Outcome<Vec<TextRow>> {
        self.run(sql).await
    }

    async fn locate(&mut self, name: &TableName) -> Outcome<Location> {
        catalog::locate(self, name).await
    }

    async fn describe(&mut self, at: &Location) -> Outcome<Option<Table>> {
        catalog::describe(self, at).await
    }

    async fn create(&mut self, at: &Location, definition: &str) -> Outcome<()> {
        // Statements in one message are one transaction. Two that create a table at once would collide in the catalog.
        let (table, key) = (Self::table(at), Self::literal(&format!("lockstep create {at}")));
        let turn = format!("SELECT pg_advisory_xact_lock(hashtextextended({key}, 0))");
        match self.run(&format!("{TIMEOUTS}; {turn}; CREATE TABLE IF NOT EXISTS {table} ({definition})")).await {
            Err(failure) if failure.cause == Cause::Duplicate => Err(Cause::Raced.because(failure.message)),
            other => other.map(drop),
        }
    }

    async fn check_creatable(&mut self, at: &Location) -> Outcome<()> {
        let may = self.run(&format!("SELECT has_schema_privilege({}, 'CREATE')", Self::literal(&at.schema))).await?;
        if may.iter().any(|row| row.is_true(0)) {
            return Ok(());
        }
        Err(Cause::Forbidden.because(format!("grant CREATE on the schema {} to the pipeline's user", at.schema)))
    }

    async fn begin(&mut self, target: &Location, in_turn: bool) -> Outcome<()> {
        self.run(&beginning(self, target, in_turn)).await.map(drop)
    }

    async fn begin_holding(&mut self, target: &Location, in_turn: bool) -> Outcome<String> {
        hold_after(self, &beginning(self, target, in_turn), target).await
    }

    async fn hold(&mut self, at: &Location) -> Outcome<String> {
        hold_after(self, "", at).await
    }

    async fn end(&mut self, statements: &str) -> Outcome<()> {
        self.run(statements).await.map(drop)
    }

    async fn write(&mut self, at: &Location, rows: &Rows) -> Outcome<()> {
        write::write(self, at, rows).await
    }

    async fn sift(&mut self, at: &Location, rows: &Rows) -> Outcome<Refusals> {
        rehearsal::sift(self, at, rows).await
    }

    async fn check_rights(&mut self, at: &Location, rows: &Rows) -> Outcome<()> {
        write::at_once(self, "EXPLAIN ", at, rows, 0..0).await?;
        counters::check_rights(self, at, rows).await
    }

    async fn is_sure_to_take(&mut self, at: &Location, rows: &Rows) -> Outcome<bool> {
        rehearsal::is_sure_to_take(self, at, rows).await
    }

    async fn stand_in(&mut self, at: &Location, original: Option<&Table>, definition: &str) -> Outcome<Location> {
        let stand_in = Location { schema: catalog::TEMPORARY_SCHEMA.to_owned(), table: at.table.clone() };
        let (table, copy) = (Self::table(&stand_in), format!("LIKE {} INCLUDING ALL", Self::table(at)));
        let mut sql = format!("CREATE TABLE {table} ({})", if original.is_some() { &copy } else { definition });
        // A rollback does not give back the numbers that a copied default would draw from the real sequence.
        for column in original.iter().flat_map(|table| &table.columns).filter(|c| c.filling == Filling::Counter) {
            sql += &format!(
                "; CREATE SEQUENCE IF NOT EXISTS pg_temp.lockstep_counter \
                 ; ALTER TABLE {table} ALTER {} SET DEFAULT nextval('pg_temp.lockstep_counter')",
                Self::identifier(&column.name)
            );
        }
        self.run(&sql).await.map(|_| stand_in)
    }

    /// No timeout of the server ends a session that waits for the rest of a `COPY` or of a message.
    async fn end_stalled(&mut self, target: &Location) -> Outcome<()> {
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
