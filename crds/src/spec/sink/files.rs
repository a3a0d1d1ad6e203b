use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DeadLetterStore, SinkCapabilities, SinkSpec};
use crate::spec::{Duration, Setting};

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

impl SinkSpec for FilesSink {
    fn capabilities(&self) -> SinkCapabilities {
        SinkCapabilities {
            atomic_commit: true,
            prefers_large_batches: true,
            dead_letters: DeadLetterStore::BesideTarget,
            default_trigger_interval: Some(Duration::from_secs(60)),
            ..SinkCapabilities::default()
        }
    }

    fn target(&self) -> &str {
        self.path.trim_end_matches('/')
    }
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
