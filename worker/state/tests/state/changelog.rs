//! The store, its transactions and its changelog, against a plain ordered map.

use std::collections::BTreeMap;

use lockstep_state::{ChangelogRecord, Direction, KeyRange, NEVER, State, Table, Transaction};
use proptest::prelude::*;

use crate::seeded::config;

const TABLE: Table = Table::new(3, 1);

/// A key, and its expiry time and the length of its content unless it is deleted.
type Write = (Vec<u8>, Option<(i64, usize)>);

fn commits() -> impl Strategy<Value = Vec<Vec<Write>>> {
    let key = prop::collection::vec(prop::sample::select(&[0, 1, 255][..]), 0..3);
    let expiry = prop::sample::select(&[1, 2, 3, NEVER][..]);
    let length = prop_oneof![30 => 0..3usize, 1 => prop::sample::select(&[990_000, 2_100_000][..])];
    prop::collection::vec(prop::collection::vec((key, prop::option::weighted(0.7, (expiry, length))), 0..8), 1..5)
}

/// Drops the records before `cleaned` that a later one before it replaces, as Kafka's log cleaner does.
fn compacted(log: &[ChangelogRecord], cleaned: usize) -> impl Iterator<Item = &ChangelogRecord> {
    let is_replaced =
        move |index: usize| log[..cleaned].iter().skip(index + 1).any(|later| later.key == log[index].key);
    (0..log.len()).filter(move |&index| !is_replaced(index)).map(|index| &log[index])
}

proptest! {
    #![proptest_config(config(200))]

    #[test]
    fn reads_and_a_restore_agree_with_a_map(commits in commits(), cleaned in any::<prop::sample::Index>()) {
        let mut expected = BTreeMap::new();
        let mut state = State::default();
        let mut log = Vec::new();
        let whole = KeyRange::with_prefix(TABLE.prefix());
        for (number, writes) in commits.into_iter().enumerate() {
            let mut transaction = Transaction::new(&state);
            for (key, value) in writes {
                let key = TABLE.key(&key);
                if let Some((expires_at, length)) = value {
                    transaction.put(&key, expires_at, &vec![number as u8; length]);
                    expected.insert(key, (expires_at, vec![number as u8; length]));
                } else {
                    transaction.delete(&key).unwrap();
                    expected.remove(&key);
                }
            }
            let prefix = TABLE.key(&[255]);
            let scan = transaction.scan(&KeyRange::with_prefix(&prefix), Direction::Descending);
            let keys = Vec::from_iter(scan.map(|entry| entry.unwrap().0.to_vec()));
            prop_assert!(keys.iter().eq(expected.keys().rev().filter(|key| key.starts_with(&prefix))));
            let mut due = Vec::from_iter(expected.iter().map(|(key, (at, _))| (*at, &key[..])).filter(|(at, _)| *at <= 2));
            due.sort_unstable();
            let expired = Vec::from_iter(transaction.expired(TABLE, 2).map(Result::unwrap));
            prop_assert!(expired.iter().map(|key| &key[..]).eq(due.iter().map(|(_, key)| *key)));

            let before = state.bytes();
            let (records, growth) = transaction.into_changelog(None).unwrap();
            for record in &records {
                prop_assert!(record.key.len() + record.value.as_ref().map_or(0, Vec::len) < 1_000_000);
                state.restore(&record.key, record.value.as_deref()).unwrap();
            }
            prop_assert_eq!(before.checked_add_signed(growth), Some(state.bytes()));
            log.extend(records);
        }
        let mut restored = State::default();
        for record in compacted(&log, cleaned.index(log.len() + 1)) {
            restored.restore(&record.key, record.value.as_deref()).unwrap();
        }
        prop_assert_eq!(restored.verify(), Ok(()));
        prop_assert_eq!(restored.entries_in(TABLE), expected.len() as u64);
        let entries = Transaction::new(&restored).entries(&whole).unwrap();
        let entries = entries.iter().map(|(key, value)| (key.to_vec(), (value.expires_at, value.content.to_vec())));
        prop_assert!(entries.eq(expected));
    }
}

#[test]
fn a_changelog_with_an_entry_missing_is_not_whole() {
    let empty = State::default();
    let mut transaction = Transaction::new(&empty);
    transaction.put(&TABLE.key(b"a"), NEVER, b"1");
    transaction.put(&TABLE.key(b"b"), NEVER, b"2");
    let mut state = State::default();
    for record in &transaction.into_changelog(None).unwrap().0[1..] {
        state.restore(&record.key, record.value.as_deref()).unwrap();
    }
    assert_eq!(state.verify().unwrap_err().0, "its 1 entries are not the 2 that were committed");
}
