//! A temporary map with little memory behaves as a `BTreeMap`, and leaves nothing behind.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use lockstep_state::{DiskError, Scratch, TemporaryMap};
use proptest::prelude::*;

use crate::seeded::config;

/// All files under a folder.
pub fn files_in(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(files_in(&path));
        } else {
            files.push(path);
        }
    }
    files
}

fn short_key() -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(prop::sample::select(vec![0, 1, 7, 255]), 0..5)
}

fn key() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![40 => short_key(), 1 => short_key().prop_map(|end| [vec![7; 70_000], end].concat())]
}

proptest! {
    #![proptest_config(config(10))]

    #[test]
    fn it_holds_what_a_map_holds(
        max_bytes in 0..20_000usize,
        writes in prop::collection::vec((key(), prop::option::weighted(0.7, 0..900usize)), 0..400),
        reads in prop::collection::vec((key(), key()), 20),
    ) {
        let scratch = Scratch::temporary();
        let mut map = TemporaryMap::new(&scratch, max_bytes, 1 << 30);
        let mut model = BTreeMap::new();
        for (number, (key, length)) in writes.into_iter().enumerate() {
            if let Some(length) = length {
                map.put(&key, &vec![number as u8; length]).unwrap();
                model.insert(key, vec![number as u8; length]);
            } else {
                map.delete(&key).unwrap();
                model.remove(&key);
            }
        }
        let matching = |is_wanted: &dyn Fn(&Vec<u8>) -> bool| {
            Vec::from_iter(model.clone().into_iter().filter(|(key, _)| is_wanted(key)).map(Ok))
        };
        for (from, until) in &reads {
            prop_assert_eq!(map.get(from).unwrap(), model.get(from).cloned());
            prop_assert_eq!(Vec::from_iter(map.range(from, Some(until))), matching(&|key| from <= key && key < until));
            prop_assert_eq!(Vec::from_iter(map.with_prefix(from)), matching(&|key| key.starts_with(from)));
        }
        map.compact().unwrap();
        prop_assert_eq!(Vec::from_iter(map.range(&[], None)), matching(&|_| true));
        drop(map);
        prop_assert_eq!(files_in(scratch.root()), Vec::<PathBuf>::new());
    }
}

#[test]
fn its_memory_and_its_files_stay_within_their_bounds() {
    let scratch = Scratch::temporary();
    let mut map = TemporaryMap::new(&scratch, 64 << 10, 2 << 20);
    let mut count = 0u32;
    let error = loop {
        if let Err(error) = map.put(&count.wrapping_mul(0x9e37_79b9).to_be_bytes(), &[1; 100]) {
            break error;
        }
        assert!(map.memory_bytes() <= 65 << 10);
        count += 1;
    };
    assert_eq!(error, DiskError::AtBound);
    let on_disk: u64 = files_in(scratch.root()).iter().map(|file| file.metadata().unwrap().len()).sum();
    assert_eq!(on_disk, map.disk_bytes());
    assert!((900 << 10..=2 << 20).contains(&on_disk), "{on_disk}");
    assert_eq!(map.range(&[], None).map(Result::unwrap).count(), count as usize + 1);
}

#[test]
fn a_process_removes_what_a_dead_one_left_but_not_the_files_of_one_that_is_alive() {
    let root = tempfile::tempdir().unwrap();
    let spilled = || {
        let mut map = TemporaryMap::new(&Scratch::new(root.path().into()), 0, 1 << 20);
        map.put(b"key", b"value").unwrap();
        map
    };
    let left = ["0/_temporary/a/1.sst", "1/_temporary/b/2.sst"].map(|path| root.path().join(path));
    for path in &left {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, "").unwrap();
    }
    let _both = [spilled(), spilled()];
    let files = files_in(root.path());
    assert_eq!(files.len(), 2);
    for folder in ["1", "2"] {
        assert!(files.iter().any(|file| file.starts_with(root.path().join(folder)) && !left.contains(file)));
    }
}
