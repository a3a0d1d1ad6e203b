//! One of the four pipelines: its manifest, the proxy in front of its sink, and its edits.

use std::sync::atomic::{AtomicU32, Ordering};

use lockstep_blackbox::cluster::{Deployed, patch};
use lockstep_blackbox::{Pipeline, bucket, counts_output, rows_sql, table_sink};
use lockstep_e2e::{Database, Proxy, Topic, services, unique};
use serde_json::{Value, json};

/// An event's time is its number, in seconds. So this is how many events a window holds.
pub const WINDOW: u64 = 50;
/// The watermark's delay. The feed sends one event to each partition at once, so with fewer partitions none is late.
pub const DELAY: u64 = 20;

/// The kind of sink, by which the pipelines are told apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sink {
    Postgres,
    Mysql,
    Kafka,
    S3,
}

impl Sink {
    pub const ALL: [Self; 4] = [Self::Postgres, Self::Mysql, Self::Kafka, Self::S3];
}

/// Where a pipeline writes.
pub enum Target {
    /// The tables `landed` and `counts`. The pipeline logs in as a user that is named after the database.
    Tables(Database),
    Topic(Topic),
    /// The folders `rows` and `windows` under this prefix.
    Folders(String),
}

pub struct Subject {
    pub sink: Sink,
    pub deployed: Deployed,
    pub target: Target,
    pub proxy: Proxy,
    /// The version of the query that was last meant to work. Each row is marked with the one that wrote it.
    pub version: AtomicU32,
}

impl Subject {
    /// Makes the target and applies the pipeline.
    pub fn deploy(sink: Sink, source: &Topic, target: Target) -> Self {
        let proxy = match &target {
            Target::Tables(database) => Proxy::to(&database.address),
            Target::Topic(topic) => Proxy::to_kafka(topic.bootstrap()),
            Target::Folders(_) => Proxy::to(services::s3().trim_start_matches("http://")),
        };
        let name = format!("{sink:?}").to_lowercase();
        let deployed = Deployed::without_secrets(&unique(&name).replace('_', "-"));
        let subject = Self { sink, deployed, target, proxy, version: 1.into() };
        if let Target::Tables(database) = &subject.target {
            let user = &database.name;
            database.execute(&match sink {
                Sink::Postgres => format!("CREATE USER {user} PASSWORD 'first'; GRANT ALL ON SCHEMA public TO {user}"),
                _ => format!("CREATE USER {user} IDENTIFIED BY 'first'; GRANT ALL ON {user}.* TO {user}"),
            });
            subject.deployed.kubectl(&["create", "secret", "generic", "db", "--from-literal=password=first"]);
        }
        let pipeline = Pipeline::new(source, subject.outputs(&rows_sql(1))).with(settings());
        subject.deployed.apply(&Pipeline { name: subject.deployed.name.clone(), ..pipeline });
        subject
    }

    /// A new connection to its database, since a crash of the server ends the earlier ones.
    pub fn database(&self) -> Database {
        let Target::Tables(database) = &self.target else { panic!("{:?} is no database", self.sink) };
        database.reconnect()
    }

    /// Changes the spec.
    pub fn edit(&self, spec: Value) {
        patch(&self.deployed.path(), &json!({"spec": spec}));
    }

    /// Changes the query of the output that gives a row for each event.
    pub fn edit_query(&self, sql: &str) {
        self.edit(json!({"outputs": self.outputs(sql)}));
    }

    /// The query that was last meant to work.
    pub fn good_query(&self) -> String {
        rows_sql(self.version.load(Ordering::SeqCst))
    }

    /// The status if it describes the latest spec, and otherwise null.
    pub fn status(&self) -> Value {
        let resource = self.deployed.resource();
        let is_current = resource["status"]["observedGeneration"] == resource["metadata"]["generation"];
        if is_current { resource["status"].clone() } else { Value::Null }
    }

    fn outputs(&self, sql: &str) -> Vec<Value> {
        let rows = |sql: &str, sink: Value| json!({"name": "rows", "sql": sql, "sink": sink});
        let address = self.proxy.address();
        match &self.target {
            Target::Tables(Database { name, .. }) => {
                let scheme = if self.sink == Sink::Postgres { "postgres" } else { "mysql" };
                // The proxy must see the requests to tell which is a commit.
                let url = format!("{scheme}://{name}:${{secret:db/password}}@{address}/{name}?sslmode=disable");
                let mut counts = counts_output(&url);
                // A fault that is taken for a bad record then shows as a wrong count.
                counts["badRecords"] = json!({"policy": "Skip"});
                vec![rows(sql, table_sink(&url, "landed")), counts]
            }
            Target::Topic(topic) => vec![rows(
                &format!("SELECT to_json(struct(id, source_partition, source_offset, version)) AS value FROM ({sql})"),
                json!({"kafka": {"topic": topic.name, "bootstrapServers": address}}),
            )],
            Target::Folders(prefix) => {
                let folder = |name| {
                    let mut sink = bucket::sink(&format!("{prefix}/{name}"), "json");
                    sink["files"]["s3"]["endpoint"] = format!("http://{address}").into();
                    sink
                };
                vec![rows(sql, folder("rows")), windows_output(folder("windows"))]
            }
        }
    }
}

/// Windows go to files because there, unlike in a table with keys, one that is written twice shows.
fn windows_output(sink: Value) -> Value {
    let sql = format!(
        "SELECT unix_seconds(window.start) AS start, count(*) AS events, sum(amount) AS total \
         FROM (SELECT timestamp_seconds(id) AS at, amount FROM events) GROUP BY window(at, '{WINDOW} seconds')"
    );
    let watermark = json!({"column": "at", "delay": format!("{DELAY}s")});
    json!({"name": "windows", "sql": sql, "outputMode": "Append", "watermark": watermark, "sink": sink})
}

/// Two workers, one on each node, that fail over and upgrade within seconds.
fn settings() -> Value {
    let labels = json!({"spread": "evenly"});
    let spread = json!({
        "maxSkew": 1, "topologyKey": "kubernetes.io/hostname", "whenUnsatisfiable": "DoNotSchedule",
        "labelSelector": {"matchLabels": labels},
    });
    json!({
        "trigger": {"interval": "1s"},
        "upgrade": {"soak": "1s"},
        "workers": {
            "minReplicas": 2,
            "partitionsPerWorker": 64,
            "failoverAfter": "4s",
            "resources": {"requests": {"cpu": "30m"}},
            "labels": labels,
            "tolerations": [{"key": "testbed/fragile"}],
            "topologySpreadConstraints": [spread],
        },
    })
}
