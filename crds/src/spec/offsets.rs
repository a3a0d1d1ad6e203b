use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use chrono::{DateTime, Datelike, Utc};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

const FORMS: &str = r#"write earliest, latest, a time such as 2026-01-31T12:00:00Z, or a string of JSON such as '{"a":{"0":23,"1":-2}}'"#;

/// A place in the source topics, in the forms of Spark's `startingOffsets`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "serde_json::Value", into = "String")]
pub enum Offsets {
    Earliest,
    Latest,
    /// The first record at or after this time.
    At(DateTime<Utc>),
    /// By topic and partition, where -2 is earliest and -1 is latest.
    Each(BTreeMap<String, BTreeMap<i32, i64>>),
}

/// A place in one partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PartitionOffset {
    Earliest,
    Latest,
    At(DateTime<Utc>),
    Exact(i64),
}

impl Offsets {
    /// The place in one partition, unless the offsets are listed and it is not among them.
    pub fn of(&self, topic: &str, partition: i32) -> Option<PartitionOffset> {
        Some(match self {
            Self::Earliest => PartitionOffset::Earliest,
            Self::Latest => PartitionOffset::Latest,
            Self::At(time) => PartitionOffset::At(*time),
            Self::Each(topics) => match *topics.get(topic)?.get(&partition)? {
                -2 => PartitionOffset::Earliest,
                -1 => PartitionOffset::Latest,
                offset => PartitionOffset::Exact(offset),
            },
        })
    }
}

impl FromStr for Offsets {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.eq_ignore_ascii_case("earliest") {
            Ok(Self::Earliest)
        } else if text.eq_ignore_ascii_case("latest") {
            Ok(Self::Latest)
        } else if text.starts_with('{') {
            let topics: BTreeMap<String, BTreeMap<i32, i64>> =
                serde_json::from_str(text).map_err(|error| format!("the JSON cannot be read ({error}); {FORMS}"))?;
            match topics.values().flatten().find(|&(&partition, &offset)| partition < 0 || offset < -2) {
                Some((partition, offset)) => Err(format!(
                    "partition {partition} cannot have offset {offset}; the only negative numbers are the offsets -2 \
                     for earliest and -1 for latest"
                )),
                None => Ok(Self::Each(topics)),
            }
        } else {
            // It is stored in UTC, and could not be read back with a year that RFC 3339 does not have.
            let time = DateTime::parse_from_rfc3339(text).ok().map(|time| time.to_utc());
            let time = time.filter(|time| (0..=9999).contains(&time.year()));
            time.map(Self::At).ok_or_else(|| format!("`{text}` names no offsets; {FORMS}"))
        }
    }
}

impl TryFrom<serde_json::Value> for Offsets {
    type Error = String;

    fn try_from(value: serde_json::Value) -> Result<Self, String> {
        value.as_str().ok_or_else(|| format!("the value is not a string; {FORMS}"))?.parse()
    }
}

impl From<Offsets> for String {
    fn from(offsets: Offsets) -> Self {
        offsets.to_string()
    }
}

impl fmt::Display for Offsets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Earliest => f.write_str("earliest"),
            Self::Latest => f.write_str("latest"),
            Self::At(time) => f.write_str(&time.to_rfc3339()),
            Self::Each(topics) => f.write_str(&serde_json::to_string(topics).map_err(|_| fmt::Error)?),
        }
    }
}

impl JsonSchema for Offsets {
    fn schema_name() -> Cow<'static, str> {
        "Offsets".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "pattern": r"^\s*((?i:earliest|latest)\s*$|\{|[0-9]{4}-)"})
    }
}
