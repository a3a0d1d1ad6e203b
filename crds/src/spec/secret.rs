use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::StreamPipelineSpec;
use crate::names;

/// A connection setting: text in which `${secret:NAME/KEY}` stands for a key of a Secret.
///
/// It has no `Display`, and its `Debug` shows nothing, because users also write passwords into it as they are.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "serde_json::Value")]
pub struct Setting(String);

/// One key of one Secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SecretKey<'a> {
    pub name: &'a str,
    pub key: &'a str,
}

/// A piece of a [`Setting`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part<'a> {
    Text(&'a str),
    Secret(SecretKey<'a>),
}

impl Setting {
    /// The text that opens a reference to a Secret.
    pub const OPENING: &str = "${secret:";

    /// The text and the references, in order.
    pub fn parts(&self) -> Vec<Part<'_>> {
        Self::split(&self.0).unwrap_or_else(|_| vec![Part::Text(&self.0)])
    }

    /// The value, if it refers to no Secret.
    pub fn literal(&self) -> Option<&str> {
        (!self.0.contains(Self::OPENING)).then_some(&self.0)
    }

    fn split(mut text: &str) -> Result<Vec<Part<'_>>, String> {
        let mut parts = Vec::new();
        while let Some((before, rest)) = text.split_once(Self::OPENING) {
            let (secret, after) = (rest.split_once('}'))
                .and_then(|(inner, after)| inner.split_once('/').map(|(name, key)| (SecretKey { name, key }, after)))
                .filter(|(secret, _)| names::is_object_name(secret.name) && names::is_data_key(secret.key))
                .ok_or("a reference to a Secret is malformed; write ${secret:NAME/KEY}, with the name in lower case")?;
            parts.extend([Part::Text(before), Part::Secret(secret)]);
            text = after;
        }
        parts.push(Part::Text(text));
        Ok(parts)
    }
}

impl StreamPipelineSpec {
    /// The names of the Secrets that the settings refer to.
    pub fn secret_names(&self) -> BTreeSet<String> {
        let connections =
            serde_json::json!([self.source, self.schema_registry, self.tables, self.functions, self.outputs]);
        let mut found = BTreeSet::new();
        collect_secret_names(&connections, &mut found);
        found
    }
}

fn collect_secret_names(value: &serde_json::Value, found: &mut BTreeSet<String>) {
    match value {
        serde_json::Value::String(text) => {
            for part in Setting::split(text).unwrap_or_default() {
                if let Part::Secret(secret) = part {
                    found.insert(secret.name.to_owned());
                }
            }
        }
        serde_json::Value::Array(items) => {
            for item in items {
                collect_secret_names(item, found);
            }
        }
        serde_json::Value::Object(fields) => {
            for field in fields.values() {
                collect_secret_names(field, found);
            }
        }
        _ => {}
    }
}

impl From<&str> for Setting {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl TryFrom<serde_json::Value> for Setting {
    type Error = String;

    fn try_from(value: serde_json::Value) -> Result<Self, String> {
        match value {
            serde_json::Value::String(text) => {
                Self::split(&text)?;
                Ok(Self(text))
            }
            // The value stays out of the message, since it may be a password.
            _ => Err("the value is not a string; put it in quotes".to_owned()),
        }
    }
}

impl fmt::Debug for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Setting(..)")
    }
}

impl JsonSchema for Setting {
    fn schema_name() -> Cow<'static, str> {
        "Setting".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string"})
    }
}
