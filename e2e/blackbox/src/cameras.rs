//! `examples/cameras`: its records, what stands around it, and a check of all three outputs.
//!
//! `cameras-by-spark.txt` is what Apache Spark 4.3.0 gives for the example's views and count, as one batch query over
//! the [`LOGS`] records that [`Cameras::send`] makes.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use lockstep_e2e::{Database, Kafka, Record, Topic, lockstep, services, unique, wait_for};
use serde_json::{Value, json};

use crate::{Pipeline, Webhook, repository};

/// How many logs there are. Each has two cameras, and every hundredth has one that is offline.
pub const LOGS: u32 = 2400;
const PARTITIONS: u32 = 4;

/// The example, with a source, a table and sinks of its own.
pub struct Cameras {
    /// The example's manifest, with the names of these.
    pub pipeline: Pipeline,
    /// Has `device_locations`.
    pub database: Database,
    /// The bucket and folder of the archive.
    pub archive: String,
    logs: Topic,
    counts: Topic,
    webhook: Webhook,
}

impl Default for Cameras {
    fn default() -> Self {
        let (kafka, database, archive) = (Kafka::shared(), Database::postgres(), format!("lake/{}", unique("cameras")));
        let logs = kafka.topic(PARTITIONS as i32);
        let counts = kafka.create_topic(&unique("sightings"), 2, &[("cleanup.policy", "compact")]);
        database.execute(
            "CREATE TABLE device_locations AS SELECT 'c' || d AS device_id, \
             CASE d WHEN 4 THEN '10001' ELSE '94107' END AS zip_code FROM generate_series(0, 8) d",
        );
        let text = std::fs::read_to_string(repository("examples/cameras/pipeline.yaml")).unwrap();
        let text = (text.replace("kafka:9092", &services::kafka()).replace("device-logs", &logs.name))
            .replace("sightings-per-hour", &counts.name)
            .replace("lake/cameras", &archive);
        let spec = serde_yaml::from_str::<Value>(&text).unwrap()["spec"].take();
        let pipeline = Pipeline { name: unique("cameras").replace('_', "-"), spec };
        Self { pipeline, database, archive, logs, counts, webhook: Webhook::start(Duration::ZERO) }
    }
}

impl Cameras {
    /// Each `NAME/KEY` that the example refers to, with its value.
    pub fn secrets(&self) -> [(&'static str, String); 5] {
        [
            ("db/uri", self.database.url()),
            ("webhook/url", self.webhook.url.clone()),
            ("s3/endpoint", services::s3()),
            ("s3/id", "id".to_owned()),
            ("s3/key", "key".to_owned()),
        ]
    }

    /// Sends some of the logs.
    pub fn send(&self, numbers: Range<u32>) {
        let log = |n: u32| {
            let time = format!("01.01.2024 {:02}:{:02}:{:02}", n * 4 / 3600, n * 4 / 60 % 60, n * 4 % 60);
            let camera = |d: u32| {
                let event = json!({"has_person": (n + d) % 7 >= 2 || n.is_multiple_of(3), "start_time": time});
                let is_online = !n.is_multiple_of(100) || d >= 5;
                (format!("c{d}"), json!({"device_id": format!("c{d}"), "is_online": is_online, "last_event": event}))
            };
            let cameras = BTreeMap::from([n % 5, 5 + n * 3 % 5].map(camera));
            Record::new((n % PARTITIONS) as i32, json!({"devices": {"cameras": cameras}}).to_string())
        };
        self.logs.produce(numbers.map(log));
    }

    /// The latest count of each key.
    pub fn counts(&self) -> BTreeMap<String, u64> {
        let entry =
            |record: Record| (String::from_utf8(record.key.clone().unwrap()).unwrap(), record.text().parse().unwrap());
        self.counts.consume().into_iter().map(entry).collect()
    }

    /// Waits until the counts are Spark's and every offline camera has been posted, and runs the report.
    pub fn check(&self) {
        let lines = include_str!("cameras-by-spark.txt").lines().map(|line| line.rsplit_once(' ').unwrap());
        let by_spark: BTreeMap<_, u64> = lines.map(|(key, count)| (key.to_owned(), count.parse().unwrap())).collect();
        wait_for("the counts to be Spark's", || {
            let counts = self.counts();
            if counts == by_spark { Ok(()) } else { Err(counts) }
        });
        wait_for("every offline camera to be posted", || {
            let posted: BTreeSet<_> = self.webhook.requests().into_iter().map(|request| request.body).collect();
            if posted.len() as u32 == LOGS / 100 { Ok(()) } else { Err(posted) }
        });

        let query = std::fs::read_to_string(repository("examples/cameras/report.sql")).unwrap();
        let report =
            lockstep(["sql", &query, "--brokers", &services::kafka(), "--topic", &self.counts.name, "-o", "json"]);
        let key_of = |line: &str| {
            let row: Value = serde_json::from_str(line).unwrap();
            format!(r#"{{"zip_code":{},"window":{}}}"#, row["zip_code"], row["window"].as_str().unwrap())
        };
        let mut listed: Vec<_> = report.wait().expect(0, &[]).stdout.lines().map(key_of).collect();
        listed.sort();
        assert_eq!(listed, Vec::from_iter(by_spark.into_iter().filter(|(_, count)| *count > 1000).map(|(key, _)| key)));
    }
}
