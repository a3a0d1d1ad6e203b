//! The record that a writer posts in the progress topic before it writes a partition, so that the next writer knows
//! whom to fence.

use std::collections::{BTreeMap, BTreeSet};

use lockstep_protocol::{Epoch, Partition};
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;
/// The most partitions in one notice. This keeps a notice far below Kafka's default limit for a record, even if each
/// partition is of another topic.
const MOST_PARTITIONS: usize = 1000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Notice {
    format: u32,
    /// The end of the writer's transactional id.
    pub writer: String,
    /// The epoch at which it means to write.
    pub epoch: Epoch,
    /// By topic.
    partitions: BTreeMap<String, BTreeSet<i32>>,
}

#[derive(Deserialize)]
struct Header {
    format: u32,
}

impl Notice {
    /// The notices that together name these partitions.
    pub fn all(writer: &str, wanted: &BTreeMap<Partition, Epoch>) -> Vec<Self> {
        let mut wanted: Vec<_> = wanted.iter().map(|(partition, epoch)| (*epoch, partition)).collect();
        wanted.sort_unstable();
        let notice = |chunk: &[(Epoch, &Partition)]| {
            let mut partitions = BTreeMap::<_, BTreeSet<_>>::new();
            for (_, Partition { topic, index }) in chunk {
                partitions.entry(topic.clone()).or_default().insert(*index);
            }
            Self { format: FORMAT, writer: writer.to_owned(), epoch: chunk[0].0, partitions }
        };
        wanted.chunk_by(|one, next| one.0 == next.0).flat_map(|same| same.chunks(MOST_PARTITIONS)).map(notice).collect()
    }

    pub fn names(&self, partition: &Partition) -> bool {
        self.partitions.get(&partition.topic).is_some_and(|indexes| indexes.contains(&partition.index))
    }

    pub fn encode(&self) -> String {
        serde_json::to_string(self).expect("a notice holds only numbers and text")
    }

    /// The error is the rest of a sentence that starts with the record.
    pub fn decode(bytes: &[u8]) -> Result<Self, String> {
        let damaged = |error| format!("is damaged ({error}); stop the pipeline, and write a tombstone for that key");
        match serde_json::from_slice::<Header>(bytes).map_err(damaged)?.format {
            format if format > FORMAT => Err(format!(
                "has format {format}, and this version of Lockstep reads format {FORMAT}; run a later version"
            )),
            _ => serde_json::from_slice(bytes).map_err(damaged),
        }
    }
}

/// A name that no other writer or notice has.
pub(super) fn unique_name() -> String {
    format!("{:032x}", rand::random::<u128>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_partition_is_in_one_small_notice_with_its_epoch() {
        let place = |number: u64| (Partition::new(format!("{number:0249}"), i32::MAX), Epoch(number % 2));
        let wanted: BTreeMap<_, _> = (0..5000).map(place).collect();
        let stored: Vec<_> = Notice::all("w", &wanted).iter().map(Notice::encode).collect();
        assert!(stored.iter().all(|text| text.len() < 300_000));
        let notices: Vec<_> = stored.iter().map(|text| Notice::decode(text.as_bytes()).unwrap()).collect();
        for (partition, epoch) in &wanted {
            let naming = notices.iter().filter(|notice| notice.names(partition));
            assert_eq!(naming.map(|notice| notice.epoch).collect::<Vec<_>>(), [*epoch]);
        }
    }
}
