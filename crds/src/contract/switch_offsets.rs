use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The first offset that a revision wrote. It wrote everything from there to the next revision's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SwitchOffsets {
    /// By output, topic and partition.
    pub outputs: BTreeMap<String, BTreeMap<String, BTreeMap<i32, i64>>>,
    /// Some did not fit.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub incomplete: bool,
}

impl SwitchOffsets {
    /// Each output, topic and partition, with its offset.
    pub fn each(&self) -> impl Iterator<Item = (&str, &str, i32, i64)> {
        self.outputs.iter().flat_map(|(output, topics)| {
            topics.iter().flat_map(move |(topic, offsets)| {
                offsets.iter().map(move |(&index, &offset)| (output.as_str(), topic.as_str(), index, offset))
            })
        })
    }
}
