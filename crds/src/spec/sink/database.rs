use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DeadLetterStore, OnConflict, SinkCapabilities, SinkSpec, Upsert};
use crate::spec::{DatabaseTable, Setting};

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

impl DatabaseSink {
    pub(super) fn as_table(&self) -> DatabaseTable {
        let Self { url, username, password, ca_certificate, table, .. } = self.clone();
        DatabaseTable { url, username, password, ca_certificate, table: Some(table), query: None }
    }
}

impl SinkSpec for DatabaseSink {
    fn capabilities(&self) -> SinkCapabilities {
        SinkCapabilities {
            atomic_commit: true,
            merges_aggregates: true,
            checks_rights_without_writing: true,
            dead_letters: DeadLetterStore::BesideTarget,
            ..SinkCapabilities::default()
        }
    }

    fn target(&self) -> &str {
        &self.table
    }

    fn upsert(&self) -> Option<Upsert<'_>> {
        Some(Upsert { keys: &self.keys, on_conflict: self.on_conflict, delete_when: self.delete_when.as_deref() })
    }

    fn set_upsert(&mut self, keys: Vec<String>, delete_when: Option<String>) {
        self.keys = keys;
        self.delete_when = delete_when;
    }
}
