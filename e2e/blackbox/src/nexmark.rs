//! The queries of `e2e/nexmark`: their events, a pipeline that runs them, and a check against Spark's answers.

use std::collections::BTreeMap;
use std::ops::Range;
use std::process::Command;

use lockstep_e2e::{Database, Kafka, Process, Record, Topic, repository, unique, wait_for};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::{Pipeline, table_sink};

/// How many events Spark's answers are for.
pub const EVENTS: usize = 3000;
/// The numbers of the queries that keep state.
pub const STATEFUL: [usize; 16] = [3, 4, 5, 6, 7, 8, 9, 11, 12, 15, 16, 17, 18, 19, 20, 23];
const PARTITIONS: i32 = 2;
const TOLERANCE: f64 = 1e-9;

/// Three topics, a database, and a pipeline with an output and a table for each of some queries.
pub struct Nexmark {
    /// The pipeline. It takes the database from the secret `db/uri`.
    pub pipeline: Pipeline,
    /// The database.
    pub database: Database,
    topics: BTreeMap<String, Topic>,
    /// Each event, with its kind.
    events: Vec<(String, Record)>,
    /// Spark's answer for each table.
    answers: BTreeMap<String, Value>,
}

/// A digest of each table as it was at one moment, or `None` while it is missing or empty.
struct Contents(BTreeMap<String, Option<String>>);

fn read(file: &str) -> Value {
    serde_yaml::from_slice(&std::fs::read(repository(&format!("e2e/nexmark/{file}"))).unwrap()).unwrap()
}

/// How many queries there are. They are numbered from 0.
pub fn query_count() -> usize {
    read("queries.yaml")["queries"].as_object().unwrap().len()
}

impl Nexmark {
    /// Makes the topics and the database, for the queries with these numbers.
    pub fn new(numbers: impl IntoIterator<Item = usize>) -> Self {
        let (nexmark, recorded) = (read("queries.yaml"), read("answers.json"));
        let mut topics = BTreeMap::new();
        let mut views = Vec::new();
        for (kind, columns) in nexmark["views"].as_object().unwrap() {
            // The events are dated 2024, which any retention would remove.
            let topic = Kafka::shared().create_topic(&unique(kind), PARTITIONS, &[("retention.ms", "-1")]);
            let sql = format!(
                "SELECT e.*, timestamp AS arrived FROM (SELECT from_json(CAST(value AS STRING), '{}') AS e, timestamp \
                 FROM source WHERE topic = '{}')",
                columns.as_str().unwrap(),
                topic.name
            );
            // A topic that counted as idle while a test pauses would make its next records late.
            let watermark = json!({"column": "at", "delay": "4s", "idleAfter": "1h"});
            views.push(json!({"name": kind, "sql": sql, "watermark": watermark}));
            topics.insert(kind.clone(), topic);
        }
        let mut outputs = Vec::new();
        let mut answers = BTreeMap::new();
        for number in numbers {
            let table = format!("q{number}");
            let mut queries = nexmark["queries"].as_object().unwrap().iter();
            let (name, query) = queries.find(|(name, _)| name.starts_with(&format!("{table}-"))).unwrap();
            let mut sink = table_sink("${secret:db/uri}", &table);
            if let Some(keys) = query.get("keys") {
                sink["postgres"]["keys"] = keys.clone();
            }
            outputs.push(json!({"name": table, "sql": query["sql"], "sink": sink}));
            answers.insert(table, recorded["answers"][name].clone());
        }
        let subscribe = Vec::from_iter(topics.values().map(|topic| &topic.name));
        let pipeline = Pipeline::new(&topics["bid"], outputs)
            .with(json!({"views": views}))
            .with_source(json!({"subscribe": subscribe}));
        let database = Database::postgres();
        database.execute("SET TimeZone = 'UTC'");
        assert_eq!(recorded["events"], EVENTS);
        Self { pipeline, database, topics, events: generate(&recorded["seed"]), answers }
    }

    /// Sends the events with these numbers.
    pub fn send(&self, numbers: Range<usize>) {
        for (kind, topic) in &self.topics {
            let events = self.events[numbers.clone()].iter().filter(|(own, _)| own == kind);
            topic.produce(events.map(|(_, record)| record.clone()));
        }
    }

    fn contents(&self) -> Contents {
        let digest = |table: &String| {
            let rows = self.database.try_rows(&format!("SELECT sum(hashtext(t::text)) FROM {table} AS t"));
            (table.clone(), rows.ok().map(|rows| rows.concat().concat()).filter(|digest| digest != "NULL"))
        };
        Contents(self.answers.keys().map(digest).collect())
    }

    fn unchanged_since(&self, before: &Contents) -> Vec<String> {
        let now = self.contents().0.into_iter();
        now.filter(|(table, digest)| before.0[table] == *digest).map(|(table, _)| table).collect()
    }

    /// Sends events, and waits until every table has changed. Some 500 events change every answer.
    #[track_caller]
    pub fn send_and_await_all(&self, numbers: Range<usize>) {
        self.send_and_await(numbers, 0);
    }

    /// Sends events, and waits only until one table has changed, so that the other outputs are likely to be at work.
    #[track_caller]
    pub fn send_and_await_any(&self, numbers: Range<usize>) {
        self.send_and_await(numbers, self.answers.len() - 1);
    }

    #[track_caller]
    fn send_and_await(&self, numbers: Range<usize>, most_unchanged: usize) {
        let before = self.contents();
        self.send(numbers);
        wait_for("these tables to change", || {
            let unchanged = self.unchanged_since(&before);
            if unchanged.len() <= most_unchanged { Ok(()) } else { Err(unchanged) }
        });
    }

    /// Compares every table with Spark's answer for all the events, and says how each that differs does.
    pub fn compare(&self) -> Result<(), Vec<String>> {
        let mut differences = Vec::new();
        for (table, answer) in &self.answers {
            if let Err(difference) = self.compare_table(table, answer) {
                differences.push(format!("{table}: {difference}"));
            }
        }
        if differences.is_empty() { Ok(()) } else { Err(differences) }
    }

    fn compare_table(&self, table: &str, answer: &Value) -> Result<(), String> {
        let columns = texts(&answer["columns"]);
        let rows = self.database.try_rows(&format!("SELECT \"{}\" FROM {table}", columns.join("\", \"")))?;
        let mut found = Vec::from_iter(rows.iter().map(|row| row.join("|")));
        found.sort();
        if let Some(digest) = answer["sha256"].as_str() {
            if hex::encode(Sha256::digest(found.join("\n"))) == digest {
                return Ok(());
            }
            return Err(format!("its {} rows are not Spark's {}", found.len(), answer["count"]));
        }
        let doubles = texts(&answer["doubles"]);
        let is_double = Vec::from_iter(columns.iter().map(|column| doubles.contains(column)));
        let mut missing = Vec::new();
        for wanted in texts(&answer["rows"]) {
            match found.iter().position(|row| is_same_row(row, wanted, &is_double)) {
                Some(index) => _ = found.remove(index),
                None => missing.push(wanted),
            }
        }
        if missing.is_empty() && found.is_empty() {
            return Ok(());
        }
        Err(format!("it lacks {missing:?}, and should not have {found:?}"))
    }
}

fn texts(list: &Value) -> Vec<&str> {
    list.as_array().unwrap().iter().map(|text| text.as_str().unwrap()).collect()
}

fn is_same_row(found: &str, wanted: &str, is_double: &[bool]) -> bool {
    found.split('|').zip(wanted.split('|')).zip(is_double).all(|((found, wanted), is_double)| {
        match (found.parse::<f64>(), wanted.parse::<f64>()) {
            (Ok(found), Ok(wanted)) if *is_double => (found - wanted).abs() <= TOLERANCE * wanted.abs(),
            _ => found == wanted,
        }
    })
}

/// Runs the generator, and deals each kind's events out over its partitions.
fn generate(seed: &Value) -> Vec<(String, Record)> {
    let mut command = Command::new("python3");
    command.arg(repository("e2e/nexmark/events.py")).args([seed.to_string(), EVENTS.to_string()]);
    let mut counts = BTreeMap::<String, i32>::new();
    let mut events = Vec::new();
    for line in Process::spawn(&mut command).wait().expect(0, &[]).stdout.lines() {
        let [kind, timestamp, event] = Vec::from_iter(line.split('\t'))[..] else { panic!("{line} is no event") };
        let count = counts.entry(kind.to_owned()).or_default();
        let record = Record { timestamp: Some(timestamp.parse().unwrap()), ..Record::new(*count % PARTITIONS, event) };
        *count += 1;
        events.push((kind.to_owned(), record));
    }
    events
}
