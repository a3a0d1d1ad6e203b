//! The table `lockstep_offsets`, which has a row for each pipeline, output, target and partition.
//!
//! A frozen worker cannot duplicate a row, because its rows and its entries are one transaction, in which it locks the
//! entries with `SELECT ... FOR UPDATE`. It then sees its successor's higher epoch, [`Change::decide`] refuses the
//! commit, and the rows roll back. [The parent module](super) goes through each failure.

use lockstep_connector::Error;
use lockstep_protocol::{Change, Entries, Entry, Epoch, Partition};

use super::{DatabaseError, DatabaseResult, DatabaseSession, ErrorClass, TableLocation, TextRow, join};

pub const TABLE: &str = "lockstep_offsets";
const KEY: [&str; 5] = ["pipeline", "output", "target", "topic", "partition"];
const VALUES: [&str; 5] = ["from_offset", "until_offset", "epoch", "revision", "entry"];

/// One output's rows of the ledger.
#[derive(Clone)]
pub struct OffsetsTable {
    location: TableLocation,
    pipeline: String,
    output: String,
    /// The table's name alone. The ledger is in the table's schema, and so follows it through a rename of the schema,
    /// or a restore into another database.
    target: String,
}

impl OffsetsTable {
    pub fn new(pipeline: &str, output: &str, target: &TableLocation) -> Self {
        let pipeline = pipeline.to_owned();
        let output = output.to_owned();
        Self { location: target.sibling(TABLE), pipeline, output, target: target.table.clone() }
    }

    pub async fn create_if_missing<S: DatabaseSession>(&self, session: &mut S) -> DatabaseResult<()> {
        if let Some(table) = session.describe(&self.location).await? {
            return table.check(&self.location);
        }
        // Together these stay within the 3072 bytes that InnoDB allows a key.
        let names = [380, 63, 64, 249].map(|max_chars| session.name_type(max_chars));
        let types = names.iter().map(String::as_str).chain(["integer", "bigint", "bigint", "bigint", "bigint", "text"]);
        let columns = KEY.iter().chain(&VALUES).zip(types);
        let columns = join(columns, ", ", |(name, kind)| format!("{} {kind} NOT NULL", S::identifier(name)));
        let definition = format!("{columns}, PRIMARY KEY ({})", join(KEY, ", ", S::identifier));
        session.create(&self.location, &definition).await.map_err(|failure| self.failed("create", failure))
    }

    /// Fails unless the user could create the ledger, or write it. It changes nothing.
    pub async fn check_rights<S: DatabaseSession>(&self, session: &mut S) -> DatabaseResult<()> {
        let Some(table) = session.describe(&self.location).await? else {
            return session.check_creatable(&self.location).await.map_err(|failure| self.failed("create", failure));
        };
        table.check(&self.location)?;
        let insert = self.insert::<S>(&[(&Partition::new("", 0), &Entry::default())]);
        let explained = session.query(&format!("EXPLAIN {insert} {}", replacing::<S>())).await;
        explained.map(drop).map_err(|failure| self.failed("write", failure))
    }

    pub async fn read<S: DatabaseSession>(&self, session: &mut S) -> DatabaseResult<Entries> {
        self.select(session, "").await
    }

    /// Takes a ledger that the user may not read for an empty one.
    pub async fn read_if_allowed<S: DatabaseSession>(&self, session: &mut S) -> DatabaseResult<Entries> {
        match self.read(session).await {
            Err(DatabaseError { class: ErrorClass::Forbidden, .. }) => Ok(Entries::new()),
            result => result,
        }
    }

    /// Locks and reads the entries that decide a change. If the table is missing, the transaction may only be rolled
    /// back.
    pub async fn lock<S: DatabaseSession>(&self, session: &mut S, change: &Change) -> DatabaseResult<Entries> {
        let partitions = change.partitions();
        let column = S::identifier("partition");
        if partitions.is_empty() {
            return Ok(Entries::new());
        }
        let chosen = join(partitions.chunk_by(|a, b| a.topic == b.topic), " OR ", |topic| {
            let indexes = join(topic, ",", |partition| partition.index.to_string());
            format!("topic = {} AND {column} IN ({indexes})", S::literal(&topic[0].topic))
        });
        self.select(session, &format!(" AND ({chosen}) ORDER BY topic, {column} FOR UPDATE")).await
    }

    /// Stores the entries, and commits the transaction in which `locked` was read.
    pub async fn commit<S: DatabaseSession>(
        &self,
        session: &mut S,
        locked: &Entries,
        entries: &Entries,
    ) -> DatabaseResult<()> {
        let (known, new): (Vec<_>, Vec<_>) = entries.iter().partition(|(partition, _)| locked.contains_key(partition));
        if !new.is_empty() {
            // A missing row could not be locked, so this must fail if another worker has inserted it since.
            session.query(&self.insert::<S>(&new)).await.map_err(|failure| match failure.class {
                ErrorClass::Duplicate => ErrorClass::Raced.because(failure.message),
                _ => self.failed("write", failure),
            })?;
        }
        if known.is_empty() {
            return session.end("COMMIT").await;
        }
        session.end(&format!("{} {}; COMMIT", self.insert::<S>(&known), replacing::<S>())).await
    }

    pub async fn other_outputs<S: DatabaseSession>(&self, session: &mut S) -> DatabaseResult<Vec<String>> {
        let sql = format!(
            "SELECT DISTINCT output FROM {} WHERE {} ORDER BY 1",
            S::table(&self.location),
            self.rows::<S>("<>")
        );
        Ok(self.query(session, &sql).await?.iter().map(|row| row.text(0).to_owned()).collect())
    }

    /// The statement that forgets this output's positions.
    pub fn delete<S: DatabaseSession>(&self) -> String {
        format!("DELETE FROM {} WHERE {}", S::table(&self.location), self.rows::<S>("="))
    }

    fn rows<S: DatabaseSession>(&self, output_is: &str) -> String {
        let [pipeline, output, target] = self.names::<S>();
        format!("pipeline = {pipeline} AND output {output_is} {output} AND target = {target}")
    }

    fn names<S: DatabaseSession>(&self) -> [String; 3] {
        [&self.pipeline, &self.output, &self.target].map(|name| S::literal(name))
    }

    fn insert<S: DatabaseSession>(&self, entries: &[(&Partition, &Entry)]) -> String {
        let names = self.names::<S>().join(", ");
        let rows = join(entries, ", ", |(Partition { topic, index }, entry)| {
            let Entry { from, until, epoch, revision, .. } = entry;
            let topic = S::literal(topic);
            let rest = S::literal(&entry.encode());
            format!("({names}, {topic}, {index}, {from}, {until}, {epoch}, {revision}, {rest})")
        });
        let columns = join(KEY.into_iter().chain(VALUES), ", ", S::identifier);
        format!("INSERT INTO {} ({columns}) VALUES {rows}", S::table(&self.location))
    }

    async fn select<S: DatabaseSession>(&self, session: &mut S, rest: &str) -> DatabaseResult<Entries> {
        let columns = join(["topic", "partition"].into_iter().chain(VALUES), ", ", S::identifier);
        let sql = format!("SELECT {columns} FROM {} WHERE {}{rest}", S::table(&self.location), self.rows::<S>("="));
        self.query(session, &sql).await?.iter().map(|row| self.decode(row)).collect()
    }

    async fn query<S: DatabaseSession>(&self, session: &mut S, sql: &str) -> DatabaseResult<Vec<TextRow>> {
        match session.query(sql).await {
            Err(DatabaseError { class: ErrorClass::NoTable, .. }) => Ok(Vec::new()),
            result => result.map_err(|failure| self.failed("read", failure)),
        }
    }

    /// The plain columns overrule the copies of them in `entry`, so that what people see and edit is what counts.
    fn decode(&self, row: &TextRow) -> DatabaseResult<(Partition, Entry)> {
        let rest = Entry::decode(row.text(6)).map_err(|error| self.failed("read", Error::from(error).into()))?;
        let offset = |column| row.number::<i64>(column).filter(|offset| *offset >= 0);
        let plain = || {
            let from = offset(2)?;
            let until = offset(3)?;
            let epoch = Epoch(row.number(4)?);
            let revision = row.number(5)?;
            Some((Partition::new(row.text(0), row.number(1)?), Entry { from, until, epoch, revision, ..rest }))
        };
        plain().ok_or_else(|| {
            let topic = row.text(0);
            let partition = row.text(1);
            let cause = format!("the row of topic {topic} partition {partition} has a number out of range; correct it");
            self.failed("read", ErrorClass::Invalid.because(cause))
        })
    }

    fn failed(&self, verb: &str, failure: DatabaseError) -> DatabaseError {
        failure.blaming_no_row().during(&format!("cannot {verb} the ledger {}", self.location))
    }
}

fn replacing<S: DatabaseSession>() -> String {
    S::replacing(&join(KEY, ", ", S::identifier), &VALUES.map(S::identifier))
}
