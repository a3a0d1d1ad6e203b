use lockstep_protocol::{Problem, Progress};
use serde::{Deserialize, Serialize};

use super::PartitionSet;

/// What one worker has found and done. It is written when it changes, and for offsets alone at most every 5 s.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Report {
    /// New at each start of the process. A report is current only while the health endpoint gives the same id.
    pub boot: String,
    /// The partitions of the source that exist; absent while they cannot be looked up.
    pub discovered: Option<PartitionSet>,
    /// The problems that hold up the whole worker, not one output.
    pub problems: Vec<Problem>,
    pub outputs: Vec<OutputReport>,
}

/// One output on one worker.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct OutputReport {
    pub name: String,
    pub progress: Progress,
}
