//! The ConfigMaps that are the ledger of an output whose delivery is not `ExactlyOnce`.

use std::collections::BTreeSet;

use kube::api::DynamicObject;
use lockstep_crds::contract::Revision;
use lockstep_crds::names::{self, LEDGER_SHARD_PARTITIONS, MANAGED_BY, PIPELINE_LABEL};
use lockstep_crds::spec::Output;
use serde_json::json;

use crate::object::Kind;
use crate::observe::Identity;
use crate::plan::RevisionState;

const LEDGER_LABEL: &str = "lockstep.dev/ledger";
/// Bounds what one number in a report can make the operator create. No Kafka topic comes near it.
const MAX_SHARDS: i32 = 1024;

/// The names of the ledgers of the chosen outputs.
pub(super) fn ledger_names(
    pipeline: &Identity,
    revision: &Revision,
    revision_state: &RevisionState,
    chosen: impl Fn(&Output) -> bool,
) -> BTreeSet<String> {
    let id = revision.spec.pipeline_id(&pipeline.namespace, &pipeline.name);
    // Topics that the spec names are provided for before they are found, and so before a worker's first read.
    let mut partitions = revision_state.partitions.clone().unwrap_or_default();
    for topic in revision.spec.source.kafka.named_topics() {
        partitions.0.entry(topic.to_owned()).or_default();
    }
    let mut found = BTreeSet::new();
    for output in revision.spec.outputs.iter().filter(|output| chosen(output)) {
        // Only workers know which outputs aggregate through Kafka, and so feed their sink from a topic of results.
        found.insert(names::ledger(&id, &output.name, &names::results(&id, output), 0));
        for (topic, indexes) in &partitions.0 {
            // A topic's starting offsets are stored for all of its partitions, also those that `assign` leaves out.
            let last_shard = indexes.last().map_or(0, |last| last / LEDGER_SHARD_PARTITIONS).min(MAX_SHARDS - 1);
            let name = |shard| names::ledger(&id, &output.name, topic, shard * LEDGER_SHARD_PARTITIONS);
            found.extend((0..=last_shard).map(name));
        }
    }
    found
}

/// An empty ledger. It has no owner, so that deleting and re-applying the pipeline resumes, and no UID label, so that
/// it is neither watched nor cached.
pub fn ledger(pipeline: &Identity, name: &str) -> DynamicObject {
    let mut object = DynamicObject::new(name, &Kind::ConfigMap.resource()).within(&pipeline.namespace).data(json!({}));
    let labels = [MANAGED_BY, (LEDGER_LABEL, "true"), (PIPELINE_LABEL, &names::stem(&pipeline.name))]
        .map(|(key, value)| (key.to_owned(), value.to_owned()));
    object.metadata.labels = Some(labels.into());
    object
}
