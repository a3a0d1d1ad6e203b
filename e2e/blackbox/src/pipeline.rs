//! Manifests for tests.

use lockstep_e2e::{Topic, unique};
use serde_json::{Value, json};

/// A `StreamPipeline`.
#[derive(Clone)]
pub struct Pipeline {
    /// Its name.
    pub name: String,
    /// Its spec.
    pub spec: Value,
}

impl Pipeline {
    /// Reads the topic from its start, every 200 ms. The view `events` has the fields of an [`Event`](crate::Event).
    pub fn new(topic: &Topic, outputs: impl IntoIterator<Item = Value>) -> Self {
        let events = "SELECT e.id, e.bucket, e.amount, partition AS source_partition, offset AS source_offset FROM \
            (SELECT from_json(CAST(value AS STRING), 'id BIGINT, bucket STRING, amount BIGINT') AS e, partition, offset \
            FROM source)";
        let kafka =
            json!({"bootstrapServers": topic.bootstrap(), "subscribe": [topic.name], "startingOffsets": "earliest"});
        let spec = json!({
            "source": {"kafka": kafka},
            "trigger": {"interval": "200ms"},
            "views": [{"name": "events", "sql": events}],
            "outputs": Vec::from_iter(outputs),
        });
        Self { name: unique("p").replace('_', "-"), spec }
    }

    /// A copy with a JSON merge patch applied to its spec.
    pub fn with(&self, patch: Value) -> Self {
        let mut edited = self.clone();
        merge(&mut edited.spec, patch);
        edited
    }

    /// A copy with a patch applied to its Kafka source.
    pub fn with_source(&self, patch: Value) -> Self {
        self.with(json!({"source": {"kafka": patch}}))
    }

    /// A copy with a patch applied to its first output.
    pub fn with_output(&self, patch: Value) -> Self {
        let mut edited = self.clone();
        merge(&mut edited.spec["outputs"][0], patch);
        edited
    }

    /// The manifest.
    pub fn yaml(&self) -> String {
        let manifest = json!({
            "apiVersion": "lockstep.dev/v1alpha1",
            "kind": "StreamPipeline",
            "metadata": {"name": self.name},
            "spec": self.spec,
        });
        serde_yaml::to_string(&manifest).unwrap()
    }
}

fn merge(target: &mut Value, patch: Value) {
    match (target, patch) {
        (Value::Object(fields), Value::Object(changes)) => {
            for (name, change) in changes {
                if change.is_null() {
                    fields.remove(&name);
                } else {
                    merge(fields.entry(name).or_insert(Value::Null), change);
                }
            }
        }
        (target, patch) => *target = patch,
    }
}

/// A sink that writes the table, in whichever kind of database the URL names.
pub fn table_sink(url: &str, table: &str) -> Value {
    let kind = if url.starts_with("mysql") { "mysql" } else { "postgres" };
    json!({kind: {"url": url, "table": table}})
}

/// A query that gives a row for each event, marked with where it was read and with a version of the query.
pub fn rows_sql(version: u32) -> String {
    format!("SELECT id, source_partition, source_offset, {version} AS version FROM events")
}

/// An output that appends [`rows_sql`] to the table `landed`.
pub fn rows_output(url: &str) -> Value {
    json!({"name": "rows", "sql": rows_sql(1), "sink": table_sink(url, "landed")})
}

/// An output that merges each bucket's count, sum, minimum and maximum into the table `counts`.
pub fn counts_output(url: &str) -> Value {
    let sql = "SELECT bucket, count(*) AS events, sum(amount) AS total, min(amount) AS lowest, max(amount) AS highest \
        FROM events GROUP BY bucket";
    json!({"name": "counts", "sql": sql, "sink": table_sink(url, "counts")})
}
