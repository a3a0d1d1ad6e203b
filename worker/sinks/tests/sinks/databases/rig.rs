//! A database of a test's own, and workers that commit rows to its table `t`.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Schema, SchemaRef};
use chrono_tz::Tz;
use lockstep_connector::sink::{ColumnMerge, Sink, SinkBatch, SinkContext};
use lockstep_connector::{Error, Result, Secrets};
use lockstep_e2e::Database;
use lockstep_protocol::{Change, Claim, Commit, Entries, Epoch, OffsetRange, Owner, Partition, PartitionCommit};
use lockstep_sinks::{mysql, postgres};
use lockstep_sql_types::{cast, schema};
use serde_json::{Value, json};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Server {
    Postgres,
    Mysql,
}

impl Server {
    pub fn pick<T>(self, postgres: T, mysql: T) -> T {
        if self == Self::Postgres { postgres } else { mysql }
    }
}

pub struct Rig {
    pub server: Server,
    pub db: Database,
    pub context: SinkContext,
}

impl Rig {
    /// `columns` are the query's, as in `id INT, name STRING`. `settings` are fields of the sink.
    pub fn new(server: Server, columns: &str, settings: Value) -> Self {
        Self::of(server, server.pick(Database::postgres as fn() -> Database, Database::mysql)(), columns, settings)
    }

    pub fn of(server: Server, db: Database, columns: &str, settings: Value) -> Self {
        let sink = json!({server.pick("postgres", "mysql"): {"url": db.url(), "table": "t"}});
        let context = SinkContext {
            id: "team/pipeline".into(),
            output: serde_json::from_value(json!({"name": "out", "sql": "SELECT 1", "sink": sink})).unwrap(),
            source: serde_json::from_value(json!({"bootstrapServers": "127.0.0.1:1", "subscribe": ["in"]})).unwrap(),
            schema: schema_of(columns),
            merge: None,
            has_own_deletions: false,
            has_one_row: false,
            zone: Tz::UTC,
            secrets: Secrets::default(),
        };
        let mut rig = Self { server, db, context };
        rig.set(settings);
        rig
    }

    pub fn is_mariadb(&self) -> bool {
        self.db.lines("SELECT version()")[0].contains("MariaDB")
    }

    /// The query `id INT, name STRING`, into a table with this definition.
    pub fn with_table(server: Server, definition: &str, settings: Value) -> Self {
        let rig = Self::new(server, "id INT, name STRING", settings);
        rig.db.execute(&format!("CREATE TABLE t ({definition})"));
        rig
    }

    pub fn merging(server: Server, columns: &str, merge: &[ColumnMerge]) -> Self {
        let mut rig = Self::new(server, columns, json!({}));
        rig.context.merge = Some(merge.to_vec());
        rig
    }

    pub fn set(&mut self, settings: Value) {
        let sink = &mut self.context.output.sink;
        let spec = sink.postgres.as_mut().or(sink.mysql.as_mut()).unwrap();
        let mut fields = serde_json::to_value(&spec).unwrap();
        fields.as_object_mut().unwrap().extend(settings.as_object().unwrap().clone());
        *spec = serde_json::from_value(fields).unwrap();
    }

    /// Connects through another address, in the clear.
    pub fn route(&mut self, address: &str) {
        self.set(json!({"url": self.db.url_via(address) + "?sslmode=disable"}));
    }

    pub fn keep_dead_letters(&mut self, table: &str) {
        self.context.output.bad_records =
            serde_json::from_value(json!({"policy": "DeadLetter", "target": table})).unwrap();
    }

    pub fn open(&self) -> Result<Box<dyn Sink>> {
        self.server.pick(postgres::open as fn(&SinkContext) -> _, mysql::open)(&self.context)
    }

    /// A worker that has claimed this partition at this epoch.
    pub async fn claim(&self, partition: i32, epoch: u64) -> Result<Worker> {
        let partition = Partition::new("in", partition);
        let schema = self.context.schema.clone();
        let mut worker = Worker { sink: self.open()?, schema, partition, epoch: Epoch(epoch), position: 0 };
        worker.claim().await?;
        Ok(worker)
    }

    pub async fn worker(&self) -> Worker {
        self.claim(0, 1).await.unwrap()
    }

    /// All of the table `t`, in the order of its first column.
    pub fn stored(&self) -> Vec<String> {
        self.db.lines("SELECT * FROM t ORDER BY 1")
    }
}

pub struct Worker {
    pub sink: Box<dyn Sink>,
    schema: SchemaRef,
    pub partition: Partition,
    epoch: Epoch,
    pub position: i64,
}

impl Worker {
    pub async fn claim(&mut self) -> Result<Entries> {
        let claim = Claim {
            epoch: self.epoch,
            owner: Owner::run("test"),
            revision: 1,
            partitions: [(self.partition.clone(), Default::default())].into(),
            ..Claim::default()
        };
        let entries = self.sink.apply(&Change::Claim(claim), None).await?;
        self.position = entries[&self.partition].until;
        Ok(entries)
    }

    /// Commits a record for each row, and says whether the ledger now ends with them, at this worker's epoch.
    pub async fn commit_payload(&mut self, sink_batch: &SinkBatch) -> Result<bool> {
        let records = sink_batch.rows.num_rows() + sink_batch.dead_letters.len();
        let range = OffsetRange { from: self.position, until: self.position + records as i64 };
        let advance = PartitionCommit {
            epoch: self.epoch,
            revision: 1,
            range,
            records: records as u64,
            ..PartitionCommit::default()
        };
        let commit = Change::Commit(Commit { partitions: [(self.partition.clone(), advance)].into() });
        let entry = self.sink.apply(&commit, Some(sink_batch)).await?.remove(&self.partition).unwrap_or_default();
        self.position = entry.until;
        Ok(entry.epoch == self.epoch && entry.range() == range)
    }

    pub async fn try_commit(&mut self, lines: &[impl AsRef<str>]) -> Result<bool> {
        self.commit_payload(&self.sink_batch(lines)).await
    }

    pub async fn commit(&mut self, lines: &[impl AsRef<str>]) {
        assert_eq!(self.try_commit(lines).await, Ok(true));
    }

    /// Commits as the worker's loop does: what is rejected is rehearsed, and left out. Returns those rows and reasons.
    pub async fn commit_good(&mut self, lines: &[impl AsRef<str>]) -> (Vec<usize>, Vec<String>) {
        let outcome = self.try_commit(lines).await;
        assert!(matches!(outcome, Err(Error::Rejected(_))), "{outcome:?}");
        let rejections = self.sink.rehearse(&self.sink_batch(lines)).await.unwrap();
        let (rows, reasons): (Vec<_>, _) = rejections.into_iter().map(|bad| (bad.row, bad.reason)).unzip();
        let good: Vec<_> =
            (0..lines.len()).filter(|row| rows.binary_search(row).is_err()).map(|row| &lines[row]).collect();
        self.commit(&good).await;
        (rows, reasons)
    }

    pub fn sink_batch(&self, lines: &[impl AsRef<str>]) -> SinkBatch {
        sink_batch(batch(&self.schema, lines))
    }
}

pub fn sink_batch(rows: RecordBatch) -> SinkBatch {
    let records = RecordBatch::new_empty(Arc::new(Schema::empty()));
    SinkBatch { rows, records, origins: None, dead_letters: Vec::new() }
}

pub fn schema_of(columns: &str) -> SchemaRef {
    let Ok(DataType::Struct(fields)) = schema::parse_schema(columns) else { panic!("{columns} is not a schema") };
    Arc::new(Schema::new(fields))
}

/// Rows from lines such as `1|a|NULL`. A nested value is JSON, and anything else is what `CAST` reads.
pub fn batch(schema: &SchemaRef, lines: &[impl AsRef<str>]) -> RecordBatch {
    let columns = schema.fields().iter().enumerate().map(|(place, field)| {
        let texts = lines.iter().map(|line| line.as_ref().split('|').nth(place).filter(|text| *text != "NULL"));
        if field.data_type().is_nested() {
            let json: String = texts.map(|text| text.unwrap_or("null").to_owned() + "\n").collect();
            let wrapped: String = json.lines().map(|value| format!("{{\"{}\":{value}}}", field.name())).collect();
            let builder = arrow::json::ReaderBuilder::new(Arc::new(Schema::new([field.clone()])));
            return builder.build(wrapped.as_bytes()).unwrap().next().unwrap().unwrap().column(0).clone();
        }
        let texts: ArrayRef = Arc::new(StringArray::from_iter(texts));
        let values = cast::try_cast(&texts, field.data_type(), Tz::UTC).unwrap();
        assert_eq!(values.null_count(), texts.null_count(), "a value of {field} is misspelt");
        values
    });
    RecordBatch::try_new(schema.clone(), columns.collect()).unwrap()
}

/// `id|name` for each of these numbers.
pub fn numbered(ids: impl IntoIterator<Item = i32>, name: &str) -> Vec<String> {
    ids.into_iter().map(|id| format!("{id}|{name}")).collect()
}

#[track_caller]
pub fn assert_invalid<T>(result: Result<T>, phrase: &str) {
    let error = result.err();
    assert!(matches!(&error, Some(Error::Invalid(text)) if text.contains(phrase)), "no {phrase:?} in {error:?}");
}

#[track_caller]
pub fn assert_outage<T>(result: Result<T>, phrase: &str) -> String {
    match result.err() {
        Some(Error::Outage(text)) if text.contains(phrase) => text,
        other => panic!("no outage with {phrase:?} in {other:?}"),
    }
}
