//! What a sink declares about itself. The rest of Lockstep asks for this, and never for a sink's name.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::SpecError;
use crate::spec::{Duration, KafkaSource};

/// What a sink can do, and how it wants to be driven. The default is a sink that can only append.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SinkCapabilities {
    /// It stores offsets together with rows, so it can give `ExactlyOnce`, which is then its default.
    pub atomic_commit: bool,
    /// It can merge a batch's partial aggregates with the stored rows, as part of an atomic commit.
    pub merges_aggregates: bool,
    /// A column `key` makes a later record replace an earlier one, and a null `value` deletes the key.
    pub keyed_records: bool,
    /// It sends a key by which the receiver can drop a repeated request. The key depends on where a batch ends, so the
    /// ledger stores that before the batch is sent.
    pub idempotency_keys: bool,
    /// Each commit makes files, which should be few and large. So the worker does not read ahead, does not close a batch
    /// early, and does not shrink batches when commits are slow.
    pub prefers_large_batches: bool,
    /// Its speed may be very low, so the first batch is small and later ones grow.
    pub starts_with_small_batches: bool,
    /// It can check its login's rights and leave nothing behind, so a dry run may do that.
    pub checks_rights_without_writing: bool,
    /// It writes to standard output, which a progress bar would garble.
    pub writes_standard_output: bool,
    /// What `badRecords.target` names.
    pub dead_letters: DeadLetterStore,
    /// Replaces the usual default of `trigger.interval`.
    pub default_trigger_interval: Option<Duration>,
}

/// Where a sink's dead letters go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DeadLetterStore {
    /// The sink has no place for them, so Lockstep sends them to a topic on the source's cluster. That cannot be part
    /// of an atomic commit, so `ExactlyOnce` is then refused with the policy `DeadLetter`.
    #[default]
    SourceCluster,
    /// The sink sends them to a topic on the cluster that it writes.
    SinkCluster,
    /// The sink writes them to a table or a path beside its target.
    BesideTarget,
}

/// The settings of a sink that can upsert and delete by key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Upsert<'a> {
    /// With none, rows are appended.
    pub keys: &'a [String],
    pub on_conflict: Option<OnConflict>,
    /// The boolean column that makes a row delete its key.
    pub delete_when: Option<&'a str>,
}

#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum OnConflict {
    #[default]
    Update,
    Ignore,
}

/// Implemented by the API type of each sink.
pub(crate) trait SinkSpec {
    fn capabilities(&self) -> SinkCapabilities;

    /// The table, topic or path as the user wrote it, or `""` if the sink has none; never a host or a credential. The
    /// names of internal topics have a digest of it, so a released sink must never change how it spells this.
    fn target(&self) -> &str;

    /// Checks what the type does not express. `at` is the path of the sink's field, for the error.
    fn validate(&self, _at: &str) -> Result<(), SpecError> {
        Ok(())
    }

    /// `Some` if the sink can upsert and delete by key, even if no keys are set.
    fn upsert(&self) -> Option<Upsert<'_>> {
        None
    }

    /// Replaces the settings that [`SinkSpec::upsert`] returns. A sink implements both methods or neither.
    fn set_upsert(&mut self, _keys: Vec<String>, _delete_when: Option<String>) {}

    /// The Kafka topic that the sink's field `topic` names.
    fn topic(&self) -> Option<&str> {
        None
    }

    /// Whether the sink writes to a Kafka cluster other than the source's.
    fn is_on_another_cluster(&self, _source: &KafkaSource) -> bool {
        false
    }
}
