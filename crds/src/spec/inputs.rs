//! What queries may use besides the source.

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{AzureAccess, CsvOptions, Duration, FileFormat, GcsAccess, S3Access, Setting, Size, Watermark};

/// A named query.
#[derive(JsonSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct View {
    /// The name that later queries use.
    pub name: String,
    /// A Spark SQL query over `source`, the tables and the earlier views.
    pub sql: String,
    /// The event time of this view's rows, so that each topic can have its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub watermark: Option<Watermark>,
}

/// Data to join with, as it stands when a batch runs. Without `lookup`, every worker holds a copy.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[x_kube(validation = Rule::new("[has(self.postgres), has(self.mysql), has(self.files), has(self.kafka)].exists_one(x, x)")
    .message("set exactly one of postgres, mysql, files and kafka"))]
#[x_kube(validation = Rule::new("!has(self.lookup) || has(self.postgres) || has(self.mysql)")
    .message("lookup needs postgres or mysql"))]
#[x_kube(validation = Rule::new("!has(self.kafka) || !has(self.refreshInterval)")
    .message("a table from kafka is followed live, so it takes no refreshInterval"))]
#[x_kube(validation = Rule::new("!has(self.lookup) || !(has(self.maxBytes) || has(self.maxDiskBytes))")
    .message("a table with lookup has no copy, so it takes no maxBytes or maxDiskBytes"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Table {
    /// The name that queries use.
    pub name: String,
    /// Reads it from Postgres.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub postgres: Option<DatabaseTable>,
    /// Reads it from MySQL or MariaDB.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mysql: Option<DatabaseTable>,
    /// Reads it from a file, or from all the files in a folder.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub files: Option<FilesTable>,
    /// Follows a compacted topic, and holds the newest record of each key. Its columns are those of `source`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kafka: Option<KafkaTable>,
    /// Asks the database for the keys that a batch joins on, and never loads the table whole.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lookup: Option<Lookup>,
    /// How often it is read again. If that fails, the last copy is kept. With `lookup`, how long a key is cached. By
    /// default `5m`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refresh_interval: Option<Duration>,
    /// The largest table that a worker holds in memory, from `16Ki` to `1Gi`. A larger one is on disk, with this much
    /// memory, and can only be joined by key. By default `256Mi`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_bytes: Option<Size>,
    /// The most disk that a copy of the table may take on one worker. Its rows and indexes can have half of that. A
    /// worker has two copies while it replaces one. By default `10Gi`, or less under a limit on the workers'
    /// `ephemeral-storage`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_disk_bytes: Option<Size>,
}

impl Table {
    /// `maxBytes`, or its default.
    pub fn max_memory_bytes(&self) -> usize {
        self.max_bytes.map_or(256 << 20, Size::bytes)
    }
}

#[derive(JsonSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KafkaTable {
    /// The topic. It is on the source's cluster, and is read with the source's login.
    pub topic: String,
}

#[derive(JsonSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Lookup {
    /// The most rows that each worker caches. A key with no row counts as one, and 0 turns the cache off. By default
    /// 100000.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 100_000_000))]
    pub cache_rows: Option<i64>,
}

#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[x_kube(validation = Rule::new("has(self.table) != has(self.query)").message("set exactly one of table and query"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct DatabaseTable {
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
    /// A table, with all of its columns.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub table: Option<String>,
    /// A query in the database's own SQL. It runs in a read-only transaction.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub query: Option<String>,
}

#[derive(JsonSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct FilesTable {
    /// The file or folder, as an `s3://`, `gs://`, `az://` or `file://` URL.
    pub path: String,
    /// The format of the files.
    #[serde(default)]
    pub format: FileFormat,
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

/// A user function. It runs in a sandbox, with no file, network or clock.
#[derive(JsonSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Function {
    /// The name that queries call, and that the module exports.
    pub name: String,
    /// The Spark types of its arguments, such as `STRING`.
    #[serde(default)]
    pub arguments: Vec<String>,
    /// The Spark type of its result.
    pub returns: String,
    /// Where its module is.
    pub wasm: Wasm,
}

/// Where a WebAssembly module is.
#[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[x_kube(validation = Rule::new("has(self.configMap) != has(self.path)").message("set exactly one of configMap and path"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Wasm {
    /// A key of a ConfigMap in the pipeline's namespace. `lockstep run` reads it as it reads a Secret.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub config_map: Option<ConfigMapKey>,
    /// A file, or an `s3://`, `gs://` or `az://` URL.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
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

#[derive(JsonSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ConfigMapKey {
    /// The name of the ConfigMap.
    pub name: String,
    /// The key within it.
    pub key: String,
}

/// A schema registry that speaks Confluent's API.
#[derive(JsonSchema, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SchemaRegistry {
    /// The registry's URL.
    pub url: Setting,
    /// The user for basic authentication.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub username: Option<Setting>,
    /// The password for basic authentication.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub password: Option<Setting>,
}
