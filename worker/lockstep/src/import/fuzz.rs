//! Damaged offsets are refused, or give what `startingOffsets` takes.

use lockstep_crds::names;
use lockstep_e2e::fuzz;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::checkpoint::{self, Unfinished};
use super::zookeeper;

const BATCHES: [&str; 2] = [
    "v1\n{\"batchWatermarkMs\":0}\n{\"a\":{\"0\":90,\"1\":5},\"b\":{\"0\":1}}",
    "v2\n\n0:{\"a\":{\"0\":100,\"2\":7}}\nidle:-",
];
const START: &str = "\0v1\n{\"a\":{\"0\":3}}";

/// A file that is damaged half of the time, so that the others are reached.
fn file(samples: &'static [&'static str]) -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![prop::sample::select(samples).prop_map(Vec::from), any::<u64>().prop_map(fuzz::bytes(samples))]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_damaged_zookeeper_string_is_refused_or_loses_no_partition(
        text in any::<u64>().prop_map(fuzz::text(&["0:123,1:456", " 10 : 0 ,2:9,\n"])),
    ) {
        if let Ok(found) = zookeeper(&text, "a") {
            prop_assert!(found.iter().all(|(partition, offset)| partition.index >= 0 && *offset >= 0));
            for (index, offset) in text.split(',').filter_map(|pair| pair.split_once(':')) {
                let partition = lockstep_protocol::Partition::new("a", index.trim().parse().unwrap());
                prop_assert_eq!(Ok(found[&partition]), offset.trim().parse());
            }
        }
    }

    #[test]
    fn a_damaged_checkpoint_is_refused_or_gives_valid_offsets(
        contents in [file(&BATCHES), file(&BATCHES), file(&[START])],
        present in any::<[bool; 5]>(),
        choice in 0..3usize,
    ) {
        let dir = tempfile::tempdir().unwrap();
        let names = ["offsets/0", "offsets/1", "sources/0/0", "commits/0", "commits/1"];
        for (place, name) in names.into_iter().enumerate().filter(|(place, _)| *place == 0 || present[*place]) {
            let path = dir.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, contents.get(place).cloned().unwrap_or_default()).unwrap();
        }
        let unfinished = [Unfinished::Repeat, Unfinished::Skip].get(choice).copied();
        for (partition, offset) in checkpoint::position(dir.path(), Some("0"), unfinished).unwrap_or_default() {
            prop_assert!(names::is_topic(&partition.topic) && partition.index >= 0 && (offset >= 0 || offset == -2));
        }
    }
}
