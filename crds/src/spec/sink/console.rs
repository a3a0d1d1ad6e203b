use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{SinkCapabilities, SinkSpec};

#[derive(JsonSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[schemars(!deny_unknown_fields)]
pub struct ConsoleSink {}

impl SinkSpec for ConsoleSink {
    fn capabilities(&self) -> SinkCapabilities {
        SinkCapabilities {
            writes_standard_output: true,
            checks_rights_without_writing: true,
            ..SinkCapabilities::default()
        }
    }

    fn target(&self) -> &str {
        ""
    }
}
