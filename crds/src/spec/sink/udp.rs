use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{SinkCapabilities, SinkSpec};
use crate::spec::Setting;

#[derive(JsonSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UdpSink {
    /// The receiver, as `host:port`.
    pub address: Setting,
}

impl SinkSpec for UdpSink {
    fn capabilities(&self) -> SinkCapabilities {
        SinkCapabilities { checks_rights_without_writing: true, ..SinkCapabilities::default() }
    }

    fn target(&self) -> &str {
        ""
    }
}
