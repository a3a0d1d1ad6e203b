//! A state that moves between memory and disk, is reopened, and has its files damaged, against a plain ordered map.

use std::collections::BTreeMap;
use std::fs;
use std::sync::Arc;

use lockstep_state::{
    ChangelogRecord, Direction, DiskError, KeyRange, NEVER, Scratch, State, Storage, Table, Transaction,
};
use lockstep_wire::DecodeResult;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::seeded::config;
use crate::temporary_map::files_in;

const TABLES: [Table; 2] = [Table::of_format_1(2), Table::new(3, 1)];

/// A key, and its expiry time and the length of its content unless it is deleted.
type Write = (Vec<u8>, Option<(i64, usize)>);

#[derive(Clone, Debug)]
enum Step {
    Commit(Vec<Write>),
    Checkpoint,
    Spill,
    Compact(u64),
    LoadIntoMemory,
    /// The process is killed, and the next one opens its files.
    Restart,
    /// The files are lost, and the changelog is read with a spill after this many records.
    BulkLoad(usize),
    FlipBit(Index, Index),
}

fn key() -> impl Strategy<Value = Vec<u8>> {
    let rest = prop::collection::vec(select(&[0, 1, 255][..]), 0..4);
    let padding = prop_oneof![80 => Just(0), 20 => Just(12), 1 => Just(70_000)];
    (select(&TABLES[..]), padding, rest)
        .prop_map(|(table, padding, rest)| table.key(&[vec![1; padding], rest].concat()))
}

fn step() -> impl Strategy<Value = Step> {
    let value = (select(&[-5, 1, 2, 3, NEVER][..]), prop_oneof![3 => 0..3usize, 1 => 0..900usize]);
    prop_oneof![
        10 => prop::collection::vec((key(), prop::option::weighted(0.7, value)), 0..20).prop_map(Step::Commit),
        2 => Just(Step::Checkpoint),
        6 => Just(Step::Spill),
        4 => (1..5000u64).prop_map(Step::Compact),
        1 => Just(Step::LoadIntoMemory),
        2 => Just(Step::Restart),
        1 => (5..200usize).prop_map(Step::BulkLoad),
        1 => any::<(Index, Index)>().prop_map(|(file, bit)| Step::FlipBit(file, bit)),
    ]
}

struct Worker {
    storage: Arc<Storage>,
    state: State,
    log: Vec<ChangelogRecord>,
    expected: BTreeMap<Vec<u8>, (i64, Vec<u8>)>,
    has_damage: bool,
}

impl Worker {
    fn new(max_bytes: usize, max_disk_bytes: u64) -> Self {
        let storage = Storage::new(Scratch::temporary(), max_bytes, max_disk_bytes);
        let state = State::new(storage.clone(), "p".into());
        Self { storage, state, log: Vec::new(), expected: BTreeMap::new(), has_damage: false }
    }

    fn replay(&mut self, from: usize, spill_every: usize) -> DecodeResult<()> {
        for (offset, record) in self.log.iter().enumerate().skip(from) {
            self.state.restore_at(offset as i64, &record.key, record.value.as_deref())?;
            if (offset + 1) % spill_every == 0 {
                self.state.spill(0).unwrap();
            }
        }
        Ok(())
    }

    fn commit(&mut self, writes: &[Write]) -> DecodeResult<()> {
        let mut transaction = Transaction::new(&self.state);
        let mut expected = self.expected.clone();
        for (key, value) in writes {
            let found = transaction.get(key)?.map(|value| (value.expires_at, value.content.to_vec()));
            assert_eq!(found.as_ref(), expected.get(key));
            if let Some((expires_at, length)) = *value {
                let content = vec![self.log.len() as u8; length];
                transaction.put(key, expires_at, &content);
                expected.insert(key.clone(), (expires_at, content));
            } else {
                transaction.delete(key)?;
                expected.remove(key);
            }
        }
        let from = self.log.len();
        self.log.extend(transaction.into_changelog(None)?.0);
        self.expected = expected;
        self.replay(from, usize::MAX)
    }

    fn bulk_load(&mut self, spill_every: usize) {
        self.state = State::default();
        self.state = State::for_bulk_load(self.storage.clone(), "p".into());
        self.has_damage = false;
        self.replay(0, spill_every).unwrap();
        self.state.end_bulk_load(0).unwrap();
    }

    fn restart(&mut self) -> DecodeResult<()> {
        self.state = State::default();
        assert_eq!((self.storage.memory_bytes(), self.storage.disk_bytes()), (0, 0));
        match State::open(self.storage.clone(), "p".into()) {
            Ok(Some(state)) => self.state = state,
            Ok(None) => self.state = State::new(self.storage.clone(), "p".into()),
            Err(error) => {
                assert!(self.has_damage, "{error}");
                self.bulk_load(50);
            }
        }
        self.replay(self.state.checkpoint_offset() as usize, usize::MAX)
    }

    /// An error must show in [`State::disk_failure`], which is what a worker looks at.
    fn take(&mut self, step: &Step) -> bool {
        match step {
            Step::Commit(writes) => return self.commit(writes).is_ok(),
            Step::Checkpoint => return self.state.checkpoint(0).is_ok(),
            Step::Spill => return self.state.spill(0).is_ok(),
            Step::Compact(bytes) => return self.state.compact(*bytes).is_ok(),
            Step::LoadIntoMemory => return self.state.load_into_memory().is_ok(),
            Step::Restart => return self.restart().is_ok(),
            Step::BulkLoad(spill_every) => self.bulk_load(*spill_every),
            Step::FlipBit(file, bit) => {
                let mut files = files_in(self.storage.scratch().root());
                files.retain(|file| file.metadata().unwrap().len() > 0);
                files.sort_by_key(|file| file.metadata().unwrap().len());
                if !files.is_empty() {
                    let mut bytes = fs::read(file.get(&files)).unwrap();
                    let bit = bit.index(bytes.len() * 8);
                    bytes[bit / 8] ^= 1 << (bit % 8);
                    fs::write(file.get(&files), bytes).unwrap();
                    self.has_damage = true;
                }
            }
        }
        true
    }

    fn check(&self, from: &[u8], until: &[u8], time: i64) -> DecodeResult<()> {
        assert_eq!(self.state.verify(), Ok(()));
        let transaction = Transaction::new(&self.state);
        let range = KeyRange { from: from.to_vec(), until: until.to_vec() };
        let mut expected = Vec::from_iter(self.expected.clone());
        expected.retain(|(key, _)| from <= &key[..] && &key[..] < until);
        for direction in [Direction::Ascending, Direction::Descending] {
            let found: Vec<_> = transaction.scan(&range, direction).collect::<DecodeResult<_>>()?;
            let found = found.iter().map(|(key, value)| (key.to_vec(), (value.expires_at, value.content.to_vec())));
            assert!(found.eq(expected.iter().cloned()), "{direction:?}");
            expected.reverse();
        }
        for table in TABLES {
            let own = || self.expected.iter().filter(|(key, _)| key.starts_with(table.prefix()));
            assert_eq!(self.state.entries_in(table), own().count() as u64);
            let mut due = Vec::from_iter(own().map(|(key, (at, _))| (*at, &key[..])));
            due.retain(|(at, _)| *at <= time && *at != NEVER);
            due.sort_unstable();
            let found: Vec<_> = transaction.expired(table, time).collect::<DecodeResult<_>>()?;
            assert!(found.iter().map(|key| &key[..]).eq(due.iter().map(|(_, key)| *key)));
        }
        Ok(())
    }
}

proptest! {
    #![proptest_config(config(30))]

    #[test]
    fn a_read_gives_what_a_map_holds_or_tells_of_damage(
        max_bytes in select(&[0, 20_000, 1 << 20][..]),
        steps in prop::collection::vec((step(), key(), key(), select(&[-9, 1, 2, NEVER][..])), 0..60),
    ) {
        let mut worker = Worker::new(max_bytes, 1 << 30);
        for (step, from, until, time) in &steps {
            if !worker.take(step) || worker.check(from, until, *time).is_err() {
                prop_assert!(worker.has_damage && worker.state.disk_failure().is_some());
                worker.bulk_load(50);
            }
        }
        if !worker.has_damage {
            worker.check(&[], &[9], NEVER).unwrap();
        }
    }
}

fn numbered(numbers: impl Iterator<Item = u32>, value: Option<(i64, usize)>) -> Vec<Write> {
    numbers.map(|number| (TABLES[1].key(&number.to_be_bytes()), value)).collect()
}

#[test]
fn damage_to_any_byte_of_the_files_is_noticed() {
    let mut worker = Worker::new(0, 1 << 30);
    for round in 0..2 {
        worker.commit(&numbered(round * 4..round * 4 + 6, Some((1, 3)))).unwrap();
        worker.state.spill(0).unwrap();
    }
    worker.state = State::default();
    let files = Vec::from_iter(files_in(worker.storage.scratch().root()).into_iter().map(|it| (fs::read(&it), it)));
    assert_eq!(files.len(), 3);
    for (bytes, file) in &files {
        for at in 0..bytes.as_ref().unwrap().len() {
            files.iter().for_each(|(bytes, file)| fs::write(file, bytes.as_ref().unwrap()).unwrap());
            let mut damaged = bytes.as_ref().unwrap().clone();
            damaged[at] ^= 0x80;
            fs::write(file, damaged).unwrap();
            let opened = State::open(worker.storage.clone(), "p".into());
            let read = opened.and_then(|state| state.unwrap().load_into_memory());
            assert!(matches!(read, Err(DiskError::Read(_))), "byte {at} of {file:?}");
        }
    }
}

#[test]
fn files_with_several_indexes_are_read_in_both_directions() {
    let mut worker = Worker::new(1 << 20, 1 << 30);
    for round in 0..3 {
        worker.commit(&numbered((round..3000).step_by(2), Some((round.into(), 400)))).unwrap();
        worker.commit(&numbered((round..3000).step_by(7), None)).unwrap();
        worker.state.spill(0).unwrap();
    }
    worker.restart().unwrap();
    for from in (0..3000u32).step_by(337) {
        worker.check(&TABLES[1].key(&from.to_be_bytes()), &TABLES[1].key(&(from + 900).to_be_bytes()), 0).unwrap();
    }
}

#[test]
fn at_the_bound_on_disk_nothing_is_lost_and_deletions_make_room() {
    let max_disk_bytes = 300_000;
    let mut worker = Worker::new(0, max_disk_bytes);
    let mut count = 0;
    let error = loop {
        worker.commit(&numbered(count..count + 50, Some((NEVER, 200)))).unwrap();
        count += 50;
        if let Err(error) = worker.state.spill(worker.state.disk_bytes()) {
            break error;
        }
        worker.state.compact(u64::MAX).unwrap();
    };
    assert_eq!(error, DiskError::AtBound);
    let on_disk = |worker: &Worker| -> u64 {
        files_in(worker.storage.scratch().root()).iter().map(|file| file.metadata().unwrap().len()).sum()
    };
    assert!((max_disk_bytes / 3..max_disk_bytes).contains(&on_disk(&worker)));
    worker.check(&[], &[9], NEVER).unwrap();

    worker.commit(&numbered(10..count, None)).unwrap();
    worker.state.spill(worker.state.disk_bytes()).unwrap();
    worker.state.compact(u64::MAX).unwrap();
    assert!(on_disk(&worker) < 5000);
    worker.check(&[], &[9], NEVER).unwrap();
}

#[test]
fn the_files_of_a_closed_state_still_count_toward_the_bound_on_disk() {
    let mut first = Worker::new(0, 30_000);
    let mut second = Worker { state: State::new(first.storage.clone(), "q".into()), ..Worker::new(0, 0) };
    for worker in [&mut first, &mut second] {
        worker.commit(&numbered(0..100, Some((NEVER, 200)))).unwrap();
    }
    first.state.checkpoint(0).unwrap();
    first.state.close();
    assert_eq!(second.state.checkpoint(0), Err(DiskError::AtBound));
}

#[test]
fn a_bulk_load_that_found_no_room_for_its_timers_can_read_on() {
    let mut worker = Worker::new(0, 8 << 20);
    let long_keys = |value| Vec::from_iter((0..30).map(|number| (TABLES[1].key(&vec![number; 50_000]), value)));
    worker.commit(&long_keys(Some((1, 0)))).unwrap();
    let first_commit = worker.log.len();
    worker.commit(&long_keys(Some((2, 0)))).unwrap();
    let second_commit = worker.log.split_off(first_commit);

    worker.state = State::for_bulk_load(worker.storage.clone(), "p".into());
    worker.replay(0, usize::MAX).unwrap();
    // That leaves room for the entries, and for the first of two files of timers.
    assert_eq!(worker.state.end_bulk_load((8 << 20) - 2_900_000), Err(DiskError::AtBound));
    worker.log.extend(second_commit);
    worker.replay(first_commit, usize::MAX).unwrap();
    worker.state.end_bulk_load(0).unwrap();
    worker.check(&[], &[9], 1).unwrap();
}

#[test]
fn the_files_of_another_changelog_are_not_taken_for_whole() {
    let [mut first, mut second] = [1, 2].map(|length| {
        let mut worker = Worker::new(0, 1 << 30);
        worker.commit(&numbered(0..5, Some((NEVER, length)))).unwrap();
        worker
    });
    first.state.checkpoint(0).unwrap();
    first.log = std::mem::take(&mut second.log);
    first.restart().unwrap();
    assert_eq!(first.state.commit_count(), 1);
    assert!(first.state.verify().is_err());
}
