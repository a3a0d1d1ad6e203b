use std::collections::BTreeMap;

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Setting;

/// Where the rows go. Set exactly one field.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[x_kube(validation = Rule::new("[has(self.postgres), has(self.mysql), has(self.kafka), has(self.files), \
    has(self.http), has(self.udp), has(self.console)].exists_one(x, x)")
    .message("set exactly one of postgres, mysql, kafka, files, http, udp and console"))]
#[serde(deny_unknown_fields)]
pub struct Sink {
    /// A Postgres table.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub postgres: Option<DatabaseSink>,
    /// A MySQL or MariaDB table.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mysql: Option<DatabaseSink>,
    /// A Kafka topic. The query gives `value`, and optionally `key`, `topic`, `partition` and `headers`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kafka: Option<KafkaSink>,
    /// Files in a folder or an object store.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub files: Option<FilesSink>,
    /// JSON posted to a URL, with an `Idempotency-Key` that a retry repeats.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub http: Option<HttpSink>,
    /// The column `value`, one datagram for each row.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub udp: Option<UdpSink>,
    /// JSON lines on standard output.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub console: Option<ConsoleSink>,
}

/// The field of a [`Sink`] that is set.
#[derive(Clone, Copy, Debug)]
pub enum SinkKind<'a> {
    Postgres(&'a DatabaseSink),
    Mysql(&'a DatabaseSink),
    Kafka(&'a KafkaSink),
    Files(&'a FilesSink),
    Http(&'a HttpSink),
    Udp(&'a UdpSink),
    Console,
}

impl Sink {
    /// The field that is set, if exactly one is.
    pub fn kind(&self) -> Option<SinkKind<'_>> {
        let kinds = [
            self.postgres.as_ref().map(SinkKind::Postgres),
            self.mysql.as_ref().map(SinkKind::Mysql),
            self.kafka.as_ref().map(SinkKind::Kafka),
            self.files.as_ref().map(SinkKind::Files),
            self.http.as_ref().map(SinkKind::Http),
            self.udp.as_ref().map(SinkKind::Udp),
            self.console.as_ref().map(|_| SinkKind::Console),
        ];
        let mut set = kinds.into_iter().flatten();
        set.next().filter(|_| set.next().is_none())
    }
}

impl SinkKind<'_> {
    /// The name of the field.
    pub fn name(self) -> &'static str {
        match self {
            Self::Postgres(_) => "postgres",
            Self::Mysql(_) => "mysql",
            Self::Kafka(_) => "kafka",
            Self::Files(_) => "files",
            Self::Http(_) => "http",
            Self::Udp(_) => "udp",
            Self::Console => "console",
        }
    }
}

#[derive(JsonSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct DatabaseSink {
    /// The database, as a `postgres://`, `mysql://` or `jdbc:` URL.
    pub url: Setting,
    /// Overrides the user in the URL.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub username: Option<Setting>,
    /// Overrides the password in the URL.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub password: Option<Setting>,
    /// The PEM certificate of the authority that the server's certificate must come from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ca_certificate: Option<Setting>,
    /// The table, with or without its schema. It is created if missing. Columns are matched by name, in any case.
    #[schemars(length(min = 1))]
    pub table: String,
    /// Upserts on these columns. An aggregate's group is its key. Without keys, rows are appended.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub keys: Vec<String>,
    /// What a row does to a stored row with the same key. By default `Update`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub on_conflict: Option<OnConflict>,
    /// A boolean column of the query, which is not stored. A row in which it is true deletes its key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delete_when: Option<String>,
}

#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum OnConflict {
    #[default]
    Update,
    Ignore,
}

#[derive(JsonSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct KafkaSink {
    /// The topic to write. It overrides the query's column `topic`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub topic: Option<String>,
    /// The cluster to write to. By default the source's, with the source's properties.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bootstrap_servers: Option<Setting>,
    /// Client settings, as for the source.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub properties: BTreeMap<String, Setting>,
}

#[derive(JsonSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct FilesSink {
    /// The folder, as an `s3://`, `gs://`, `az://` or `file://` URL.
    #[schemars(length(min = 1))]
    pub path: String,
    /// The format of the files.
    #[serde(default)]
    pub format: FileFormat,
    /// Columns whose values name Hive-style folders.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub partition_by: Vec<String>,
    /// Options of the format `csv`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub csv: Option<CsvOptions>,
    /// How to reach an `s3://` path.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub s3: Option<S3Access>,
    /// How to reach a `gs://` path.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gcs: Option<GcsAccess>,
    /// How to reach an `az://` path.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub azure: Option<AzureAccess>,
}

#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FileFormat {
    #[default]
    Parquet,
    Json,
    Csv,
    Avro,
    Orc,
}

#[derive(JsonSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct CsvOptions {
    /// The character between values. By default a comma for a sink, and detected for a table.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub separator: Option<String>,
    /// For a table: its encoding, such as `windows-1252`. UTF-8 and UTF-16 are detected.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub encoding: Option<String>,
    /// For a sink: whether text that a spreadsheet would run as a formula gets an apostrophe before it. By default true.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub escape_formulas: Option<bool>,
}

#[derive(JsonSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct S3Access {
    /// The server's URL, if it is not Amazon's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<Setting>,
    /// The bucket's region. By default `us-east-1`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub region: Option<Setting>,
    /// The id of the access key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub access_key_id: Option<Setting>,
    /// The secret of the access key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_access_key: Option<Setting>,
    /// Uses the credentials of the pod or machine in place of a key.
    #[serde(default)]
    pub ambient_credentials: bool,
}

#[derive(JsonSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct GcsAccess {
    /// A service account's key, as JSON.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service_account_key: Option<Setting>,
    /// Uses the credentials of the pod or machine in place of a key.
    #[serde(default)]
    pub ambient_credentials: bool,
}

#[derive(JsonSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct AzureAccess {
    /// The storage account.
    pub account: Setting,
    /// The account's access key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub access_key: Option<Setting>,
    /// Uses the credentials of the pod or machine in place of a key.
    #[serde(default)]
    pub ambient_credentials: bool,
}

#[derive(JsonSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct HttpSink {
    /// The URL to post to.
    pub url: Setting,
    /// Headers of each request.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, Setting>,
    /// With 1, the default, a request's body is one object. With more, it is an array of up to that many.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 100_000))]
    pub rows_per_request: Option<i32>,
}

#[derive(JsonSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UdpSink {
    /// The receiver, as `host:port`.
    pub address: Setting,
}

#[derive(JsonSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[schemars(!deny_unknown_fields)]
pub struct ConsoleSink {}
