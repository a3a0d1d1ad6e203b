use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use regex::Regex;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

const TERM: &str = r"([0-9]+(?:\.[0-9]+)?) *(milliseconds?|seconds?|minutes?|hours?|days?|weeks?|ms|s|m|h|d)";
const LONGEST_MS: f64 = 3650.0 * 86_400_000.0;

/// A length of time, written as `200ms`, `1h30m` or Spark's `10 seconds`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "serde_json::Value", into = "String")]
pub struct Duration(pub std::time::Duration);

impl Duration {
    pub const fn from_secs(seconds: u64) -> Self {
        Self(std::time::Duration::from_secs(seconds))
    }
}

fn whole_pattern() -> String {
    format!("^( *{TERM} *)+$")
}

impl FromStr for Duration {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        static WHOLE: LazyLock<Regex> = LazyLock::new(|| Regex::new(&whole_pattern()).expect("a fixed pattern"));
        static TERMS: LazyLock<Regex> = LazyLock::new(|| Regex::new(TERM).expect("a fixed pattern"));
        if !WHOLE.is_match(text) {
            return Err(format!("`{text}` is not a duration; write it as 200ms, 5m, 1h30m or 10 seconds"));
        }
        let term_ms = |term: regex::Captures| {
            let unit_ms = match term[2].as_bytes() {
                b"ms" | [b'm', b'i', b'l', ..] => 1.0,
                [b's', ..] => 1e3,
                [b'm', ..] => 60e3,
                [b'h', ..] => 3600e3,
                [b'd', ..] => 86_400e3,
                _ => 7.0 * 86_400e3,
            };
            term[1].parse().unwrap_or(f64::INFINITY) * unit_ms
        };
        match TERMS.captures_iter(text).map(term_ms).sum::<f64>() {
            ms if ms > LONGEST_MS => Err(format!("`{text}` is longer than the limit of 3650 days")),
            ms => Ok(Self(std::time::Duration::from_millis(ms.round() as u64))),
        }
    }
}

impl TryFrom<serde_json::Value> for Duration {
    type Error = String;

    fn try_from(value: serde_json::Value) -> Result<Self, String> {
        value.as_str().map_or_else(|| value.to_string().parse(), str::parse)
    }
}

impl From<Duration> for String {
    fn from(duration: Duration) -> Self {
        duration.to_string()
    }
}

impl fmt::Display for Duration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.as_millis() {
            0 => f.write_str("0s"),
            ms if ms % 3_600_000 == 0 => write!(f, "{}h", ms / 3_600_000),
            ms if ms % 60_000 == 0 => write!(f, "{}m", ms / 60_000),
            ms if ms % 1000 == 0 => write!(f, "{}s", ms / 1000),
            ms => write!(f, "{ms}ms"),
        }
    }
}

impl JsonSchema for Duration {
    fn schema_name() -> Cow<'static, str> {
        "Duration".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "pattern": whole_pattern()})
    }
}
