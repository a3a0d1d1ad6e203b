//! What the operator and the workers tell each other, through ConfigMaps.
//!
//! The operator writes each [`Revision`] once and keeps the [`Assignment`] current. Each worker writes its own
//! [`Report`], and answers [`HEALTH_PATH`] with its [`Report::boot`].

mod assignment;
mod report;
mod state_placement;
mod switch_offsets;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use assignment::{Assignment, PartitionSet, WorkerSet};
pub use report::{OutputReport, Report};
pub use switch_offsets::SwitchOffsets;

use crate::StreamPipelineSpec;

/// The port on which a worker serves its health and its metrics.
pub const WORKER_PORT: u16 = 8080;
/// Answers 200 with the worker's boot id, whether or not Kafka and the sinks are up.
pub const HEALTH_PATH: &str = "/healthz";
/// Where a worker's Secrets are mounted, as `NAME/KEY`.
pub const SECRETS_DIR: &str = "/var/run/lockstep/secrets";
/// Where the ConfigMaps that hold a worker's functions are mounted, as `NAME/KEY`.
pub const FUNCTIONS_DIR: &str = "/var/run/lockstep/functions";
/// Where a worker has an `emptyDir` for the state and the tables that do not fit in its memory.
pub const STATE_DIR: &str = "/var/lib/lockstep/state";
/// The key of the offsets ConfigMap that counts the rows that did not fit. No output's name starts as it does.
pub const OMITTED_KEY: &str = "_omitted";

/// One version of what the user wrote.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Revision {
    pub number: u32,
    /// The image that its workers run.
    pub image: String,
    /// The spec's [`StreamPipelineSpec::revised_part`].
    pub spec: StreamPipelineSpec,
}

/// A value that is stored under one key of a ConfigMap, as JSON with a format version.
pub trait Document: Serialize + DeserializeOwned {
    /// The key in the ConfigMap's data.
    const KEY: &str;
    /// The format that this version writes.
    const FORMAT: u32 = 1;

    fn encode(&self) -> String {
        let stored = Stored { format: Self::FORMAT, content: self };
        serde_json::to_string(&stored).expect("a document's maps have text or numbers for keys")
    }

    fn decode(text: &str) -> Result<Self, DocumentError> {
        let damaged = |cause| DocumentError::Damaged { key: Self::KEY, cause };
        let FormatHeader { format } = serde_json::from_str(text).map_err(damaged)?;
        if format > Self::FORMAT {
            return Err(DocumentError::LaterFormat { key: Self::KEY, format });
        }
        serde_json::from_str(text).map(|stored: Stored<Self>| stored.content).map_err(|cause| {
            // A later version may add a field or a value without a new format. Serde names it between backticks.
            let message = cause.to_string();
            if message.starts_with("unknown ")
                && let Some(name) = message.split('`').nth(1)
            {
                return DocumentError::LaterAddition { key: Self::KEY, name: name.to_owned() };
            }
            damaged(cause)
        })
    }
}

/// The one field that a document of any format has.
#[derive(Deserialize)]
struct FormatHeader {
    format: u32,
}

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    format: u32,
    content: T,
}

/// Why a stored [`Document`] cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum DocumentError {
    #[error("{key} has format {format}, which a later version of Lockstep wrote; run that version")]
    LaterFormat { key: &'static str, format: u32 },
    #[error("{key} has `{name}`, which a later version of Lockstep wrote; run that version")]
    LaterAddition { key: &'static str, name: String },
    #[error("{key} is damaged: {cause}")]
    Damaged { key: &'static str, cause: serde_json::Error },
}

impl Document for Revision {
    const KEY: &str = "revision.json";
}

impl Document for Assignment {
    const KEY: &str = "assignment.json";
}

impl Document for SwitchOffsets {
    const KEY: &str = "switches.json";
}

impl Document for Report {
    const KEY: &str = "report.json";
}
