use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{SinkCapabilities, SinkSpec};
use crate::SpecError;
use crate::spec::Setting;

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

impl SinkSpec for HttpSink {
    fn capabilities(&self) -> SinkCapabilities {
        SinkCapabilities {
            idempotency_keys: true,
            starts_with_small_batches: true,
            checks_rights_without_writing: true,
            ..SinkCapabilities::default()
        }
    }

    fn target(&self) -> &str {
        ""
    }

    fn validate(&self, at: &str) -> Result<(), SpecError> {
        if self.rows_per_request.is_some_and(|rows| !(1..=100_000).contains(&rows)) {
            return Err(SpecError::new(format!("{at}.rowsPerRequest"), "make it between 1 and 100000"));
        }
        Ok(())
    }
}
