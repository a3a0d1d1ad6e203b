//! Transactions on MySQL and MariaDB.

use std::time::Duration;

use async_trait::async_trait;
use sha2::{Digest, Sha256};

use super::connection::{Connection, write_literal};
use super::statements::Statements;
use super::{catalog, counter, write};
use crate::database::{
    Cause, Endpoint, Field, Layout, Location, Outcome, Product, Refusals, Rows, Session, Table, TableName, TextRow,
    join,
};

/// The server closes a connection that is silent this long, between statements or in the middle of one. So a frozen
/// worker loses its locks without anybody's help.
const IMPATIENT: &str = "SET wait_timeout = 5, net_read_timeout = 5, net_write_timeout = 5";
const PATIENT: &str = "SET wait_timeout = 3600, net_read_timeout = 30, net_write_timeout = 60";
const TABLE_OPTIONS: &str = "ENGINE=InnoDB DEFAULT CHARSET=utf8mb4";

fn beginning() -> String {
    format!("{IMPATIENT}; START TRANSACTION")
}

/// Reading a table keeps it from being altered. `FOR UPDATE` would need a right that an append does not.
fn holding(at: &Location) -> String {
    format!("SELECT 1 FROM {} LIMIT 0; ", Connection::table(at))
}

impl Connection {
    /// Creates a table from what comes before and after its columns. Where the server demands a primary key, a table
    /// that has none gets one that `SELECT *` does not show.
    async fn create_with_key(&mut self, before: &str, columns: &str, after: &str) -> Outcome<()> {
        let listed = if columns.is_empty() { String::new() } else { format!("({columns})") };
        match self.run(&format!("{before} {listed} {after}")).await {
            Err(failure) if failure.cause == Cause::NoPrimaryKey => {}
            other => return other.map(drop),
        }
        let hidden = if self.is_mariadb { "INVISIBLE" } else { "/*!80023 INVISIBLE */" };
        let comma = if columns.is_empty() { "" } else { "," };
        let key = format!("lockstep_id bigint unsigned NOT NULL AUTO_INCREMENT {hidden} PRIMARY KEY");
        self.run(&format!("{before} ({columns}{comma} {key}) {after}")).await.map(drop)
    }
}

#[async_trait]
impl Session for Connection {
    const PRODUCT: Product =
        Product { field: "mysql", other_scheme: "mariadb", port: 3306, jdbc_time_unit: Duration::from_millis(1) };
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

    fn column_type(&self, field: &Field, layout: &Layout) -> String {
        catalog::column_type(self, field, layout)
    }

    /// The default collations ignore case and accents, and `utf8mb4_bin` still ignores spaces at the end.
    fn name_type(&self, max_chars: usize) -> String {
        let collation = if self.is_mariadb { "utf8mb4_nopad_bin" } else { "utf8mb4_0900_bin" };
        format!("varchar({max_chars}) COLLATE {collation}")
    }

    async fn connect(endpoint: &Endpoint) -> Outcome<Self> {
        Self::open(endpoint, true).await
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

    async fn query(&mut self, sql: &str) -> Outcome<Vec<TextRow>> {
        self.run(sql).await
    }

    async fn locate(&mut self, name: &TableName) -> Outcome<Location> {
        let schema =
            name.schema.as_ref().map(|schema| &schema.text).or(self.database.as_ref()).cloned().ok_or_else(|| {
                Cause::Invalid.because("mysql.url: it names no database; add one, or write the table as DATABASE.TABLE")
            })?;
        let folds = self.run("SELECT @@lower_case_table_names <> 0").await?.iter().any(|row| row.is_true(0));
        let spelt = |name: &str| if folds { name.to_lowercase() } else { name.to_owned() };
        Ok(Location { schema: spelt(&schema), table: spelt(&name.table.text) })
    }

    async fn describe(&mut self, at: &Location) -> Outcome<Option<Table>> {
        catalog::describe(self, at).await
    }

    async fn create(&mut self, at: &Location, definition: &str) -> Outcome<()> {
        self.create_with_key(&format!("CREATE TABLE IF NOT EXISTS {}", Self::table(at)), definition, TABLE_OPTIONS)
            .await
    }

    /// The server checks the right before it finds that no table can have a column twice.
    async fn check_creatable(&mut self, at: &Location) -> Outcome<()> {
        match self.run(&format!("CREATE TABLE {} (twice int, twice int)", Self::table(at))).await {
            Err(failure) if failure.cause == Cause::Invalid => Ok(()),
            other => other.map(drop),
        }
    }

    async fn begin(&mut self, target: &Location, in_turn: bool) -> Outcome<()> {
        self.run(&beginning()).await?;
        if in_turn {
            // The name of a lock has at most 64 characters.
            let name = format!("'lockstep {}'", hex::encode(&Sha256::digest(target.to_string())[..16]));
            self.cleanup += &format!("; DO RELEASE_LOCK({name})");
            if !self.run(&format!("SELECT GET_LOCK({name}, 10)")).await?.iter().any(|row| row.is_true(0)) {
                return Err(Cause::Blocked.because(format!("timed out waiting for a turn to write to {target}")));
            }
        }
        Ok(())
    }

    async fn begin_holding(&mut self, target: &Location, in_turn: bool) -> Outcome<String> {
        if in_turn {
            self.begin(target, true).await?;
            return self.hold(target).await;
        }
        catalog::stamp(self, &format!("{}; {}", beginning(), holding(target)), target).await
    }

    async fn hold(&mut self, at: &Location) -> Outcome<String> {
        catalog::stamp(self, &holding(at), at).await
    }

    async fn end(&mut self, statements: &str) -> Outcome<()> {
        self.run(&format!("{statements}; {PATIENT}{}", self.cleanup)).await?;
        self.cleanup.clear();
        Ok(())
    }

    async fn write(&mut self, at: &Location, rows: &Rows) -> Outcome<()> {
        write::write(self, at, rows).await?;
        counter::check(self, at, rows).await
    }

    async fn sift(&mut self, at: &Location, rows: &Rows) -> Outcome<Refusals> {
        let refusals = write::sift(self, at, rows).await?;
        counter::check(self, at, rows).await?;
        Ok(refusals)
    }

    async fn check_rights(&mut self, at: &Location, rows: &Rows) -> Outcome<()> {
        self.run(&Statements::new(at, rows, Vec::new()).explained()).await?;
        counter::check(self, at, rows).await
    }

    async fn stand_in(&mut self, at: &Location, original: Option<&Table>, definition: &str) -> Outcome<Location> {
        let stand_in = at.sibling(catalog::STAND_IN);
        let (create, table) = (format!("CREATE TEMPORARY TABLE {}", Self::table(&stand_in)), Self::table(at));
        if original.is_none() {
            self.create_with_key(&create, definition, TABLE_OPTIONS).await?;
        } else if self.run(&format!("{create} LIKE {table}")).await.is_err() {
            // A temporary table can have no partitions or full-text index. The columns alone still refuse most.
            self.create_with_key(&create, "", &format!("{TABLE_OPTIONS} SELECT * FROM {table} LIMIT 0")).await?;
        }
        self.cleanup += &format!("; DROP TEMPORARY TABLE IF EXISTS {}", Self::table(&stand_in));
        Ok(stand_in)
    }

    /// The server has done it: see [`IMPATIENT`].
    async fn end_stalled(&mut self, _: &Location) -> Outcome<()> {
        Ok(())
    }
}
