//! Where each sink writes, and how to read that back with none of the sink's code.

use std::path::Path;

use base64::Engine;
use lockstep_e2e::{Database, Kafka, Proxy, Topic, services, unique};
use serde_json::{Value, json};
use tempfile::TempDir;

pub trait Target: Send + Sync {
    /// A new proxy in front of the server, if there is a server.
    fn proxy(&self) -> Option<Proxy>;
    /// The field `sink`, which reaches the server directly or at `via`.
    fn sink(&self, via: Option<String>) -> Value;
    /// The field `badRecords.target`.
    fn dead_letter_target(&self) -> String;
    /// The column `value` of every row that a reader sees.
    fn rows(&self) -> Vec<String>;
    /// The value of every dead letter.
    fn dead_letters(&self) -> Vec<String>;
}

pub struct Table {
    database: Database,
    kind: &'static str,
    server: String,
    keys: Vec<&'static str>,
}

impl Table {
    pub fn postgres() -> Self {
        Self { database: Database::postgres(), kind: "postgres", server: services::postgres(), keys: Vec::new() }
    }

    pub fn pgbouncer() -> Self {
        Self { server: services::pgbouncer(), ..Self::postgres() }
    }

    pub fn mysql() -> Self {
        Self { database: Database::mysql(), kind: "mysql", server: services::mysql(), keys: Vec::new() }
    }

    pub fn keyed(self) -> Self {
        Self { keys: vec!["key"], ..self }
    }
}

impl Target for Table {
    fn proxy(&self) -> Option<Proxy> {
        Some(Proxy::to(&self.server))
    }

    fn sink(&self, via: Option<String>) -> Value {
        // The cases connect hundreds of times, and TLS and SCRAM are slow in a debug build.
        let mut url = self.database.url_via(via.as_ref().unwrap_or(&self.server)) + "?sslmode=disable";
        if self.server == services::postgres() {
            url = url.replacen(services::USER, "postgres", 1);
        }
        json!({self.kind: {"url": url, "table": "events", "keys": self.keys}})
    }

    fn dead_letter_target(&self) -> String {
        "dead".to_owned()
    }

    fn rows(&self) -> Vec<String> {
        self.database.lines("SELECT value FROM events")
    }

    fn dead_letters(&self) -> Vec<String> {
        let text = if self.kind == "postgres" { "convert_from(value, 'UTF8')" } else { "CAST(value AS CHAR)" };
        self.database.lines(&format!("SELECT {text} FROM dead"))
    }
}

pub struct Topics {
    bootstrap: String,
    pub rows: Topic,
    pub dead: Topic,
}

impl Topics {
    pub fn on(kafka: Kafka) -> Self {
        Self { rows: kafka.topic(1), dead: kafka.existing_topic(&unique("dead")), bootstrap: kafka.bootstrap }
    }
}

impl Target for Topics {
    fn proxy(&self) -> Option<Proxy> {
        Some(Proxy::to_kafka(&self.bootstrap))
    }

    fn sink(&self, via: Option<String>) -> Value {
        json!({"kafka": {"topic": self.rows.name, "bootstrapServers": via.as_ref().unwrap_or(&self.bootstrap)}})
    }

    fn dead_letter_target(&self) -> String {
        self.dead.name.clone()
    }

    fn rows(&self) -> Vec<String> {
        self.rows.consume().iter().map(|record| record.text().to_owned()).collect()
    }

    fn dead_letters(&self) -> Vec<String> {
        self.dead.consume().iter().map(|record| record.text().to_owned()).collect()
    }
}

pub enum Folder {
    Local(TempDir),
    S3(String),
}

impl Folder {
    pub fn local() -> Self {
        Self::Local(tempfile::tempdir().unwrap())
    }

    pub fn s3() -> Self {
        Self::S3(unique("conformance"))
    }

    fn url(&self, name: &str) -> String {
        match self {
            Self::Local(dir) => format!("file://{}/{name}", dir.path().display()),
            Self::S3(prefix) => format!("s3://{}/{prefix}/{name}", services::BUCKET),
        }
    }

    /// The field `value` of each line of each file that a plain listing shows, hidden or not.
    fn values(&self, name: &str) -> Vec<String> {
        let texts = match self {
            Self::Local(dir) => files_below(&dir.path().join(name)),
            // The blocking client must not run on one of tokio's threads.
            Self::S3(prefix) => {
                std::thread::scope(|scope| scope.spawn(|| objects_below(&format!("{prefix}/{name}/"))).join().unwrap())
            }
        };
        let value = |line| serde_json::from_str::<Value>(line).unwrap()["value"].as_str().unwrap().to_owned();
        texts.iter().flat_map(|text| text.lines()).map(value).collect()
    }
}

fn files_below(path: &Path) -> Vec<String> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_below(&entry.unwrap().path())).collect(),
        Err(_) => std::fs::read_to_string(path).into_iter().collect(),
    }
}

fn objects_below(prefix: &str) -> Vec<String> {
    lockstep_connector::tls::install_tls_provider();
    let client = reqwest::blocking::Client::builder().no_proxy().build().unwrap();
    let get = |path: &str| {
        let reply = client.get(format!("{}/{}{path}", services::s3(), services::BUCKET)).send().unwrap();
        reply.error_for_status().unwrap().text().unwrap()
    };
    let listing = get(&format!("?list-type=2&prefix={prefix}"));
    assert!(listing.contains("<IsTruncated>false"), "{listing}");
    listing.split("<Key>").skip(1).map(|rest| get(&format!("/{}", rest.split_once('<').unwrap().0))).collect()
}

impl Target for Folder {
    fn proxy(&self) -> Option<Proxy> {
        matches!(self, Self::S3(_)).then(|| Proxy::to(services::s3().trim_start_matches("http://")))
    }

    fn sink(&self, via: Option<String>) -> Value {
        let mut files = json!({"path": self.url("rows"), "format": "json"});
        if let Self::S3(_) = self {
            let endpoint = via.map_or_else(services::s3, |address| format!("http://{address}"));
            files["s3"] = json!({"endpoint": endpoint, "accessKeyId": "test", "secretAccessKey": "test"});
        }
        json!({"files": files})
    }

    fn dead_letter_target(&self) -> String {
        self.url("dead")
    }

    fn rows(&self) -> Vec<String> {
        self.values("rows")
    }

    fn dead_letters(&self) -> Vec<String> {
        let decode = |text| String::from_utf8(base64::engine::general_purpose::STANDARD.decode(text).unwrap()).unwrap();
        self.values("dead").into_iter().map(decode).collect()
    }
}
