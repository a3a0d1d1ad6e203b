//! The ConfigMap that holds a revision, and the record of where it began to write.

use kube::api::DynamicObject;
use lockstep_crds::contract::{Document, Revision, SwitchOffsets};
use lockstep_crds::names;
use serde_json::json;

use super::metadata::owned;
use crate::object::Kind;
use crate::observe::Identity;
use crate::plan::Observed;

/// Leaves the other half of the ConfigMap to the spec.
const MAX_SWITCH_BYTES: usize = 512 << 10;

pub(super) fn revision(pipeline: &Identity, revision: &Revision) -> DynamicObject {
    let name = names::revision(&pipeline.name, revision.number);
    let data = json!({Revision::KEY: revision.encode()});
    owned(Kind::ConfigMap, &name, pipeline, Some(revision.number), json!({"data": data}))
}

/// The stored switch offsets, and those that a revision's workers have reported.
pub(super) fn with_reported(mut switches: SwitchOffsets, revision: u32, observed: &Observed) -> SwitchOffsets {
    let mut bytes = switches.encode().len();
    for output in observed.reports_of(revision).flat_map(|(_, report)| &report.outputs) {
        for at in &output.progress.partitions {
            let Some(claimed) = at.claimed else { continue };
            let partition = &at.partition;
            let known = switches.outputs.get(&output.name).and_then(|topics| topics.get(&partition.topic));
            if known.is_some_and(|offsets| offsets.contains_key(&partition.index)) {
                continue;
            }
            let headings =
                if known.is_some() { 0 } else { json!({&output.name: {&partition.topic: {}}}).to_string().len() };
            bytes += headings + format!(r#""{}":{},"#, partition.index, claimed.switched_at).len();
            if bytes > MAX_SWITCH_BYTES {
                switches.incomplete = true;
                return switches;
            }
            let topics = switches.outputs.entry(output.name.clone()).or_default();
            topics.entry(partition.topic.clone()).or_default().insert(partition.index, claimed.switched_at);
        }
    }
    switches
}
