//! All that a stage is given. It reaches nothing else.

use std::sync::Arc;
use std::time::Duration;

use lockstep_connector::sink::Sink;
use lockstep_connector::source::Reader;
use lockstep_crds::spec::ResolvedTrigger;
use lockstep_protocol::StageSettings;

use crate::assignment::AssignmentFeed;
use crate::stage::processor::BatchProcessor;
use crate::stage::size::BatchSize;
use crate::status::StageStatus;
use crate::topics::SourceTopics;

pub struct Stage {
    pub status: Arc<StageStatus>,
    pub settings: StageSettings,
    pub assignments: AssignmentFeed,
    pub topics: SourceTopics,
    pub reader: Arc<dyn Reader>,
    pub batching: Batching,
    pub processor: Box<dyn BatchProcessor>,
    pub sink: Box<dyn Sink>,
    pub output_names: OutputNames,
}

/// When a stage's batches close, and how large they get.
pub struct Batching {
    pub trigger: ResolvedTrigger,
    pub size: BatchSize,
    /// If set, a batch closes this long after its first record, and the next opens at once. The trigger then paces only
    /// the batches that have no record.
    pub linger: Option<Duration>,
    /// Whether the first batch after a claim closes early, which shortens the pause of a handover.
    pub skips_trigger_wait: bool,
    /// Whether the next batch of a backlog is read while the one before it commits.
    pub reads_ahead: bool,
}

/// The names by which a stage tells that its output was renamed.
pub struct OutputNames {
    /// The outputs of this revision.
    pub in_spec: Vec<String>,
    /// The outputs of the active revision that have the same sink as this one. A ledger in ConfigMaps cannot list them.
    pub active_with_same_sink: Vec<String>,
}

/// The most bytes of records in one batch. With read-ahead, the batch that is being committed, the one that is read
/// meanwhile, and the rows made of each share the trigger's limit.
pub fn max_record_bytes(trigger: &ResolvedTrigger, reads_ahead: bool) -> usize {
    trigger.max_bytes.div_ceil(if reads_ahead { 4 } else { 1 })
}
