//! One partition's state, as its changelog has it.
//!
//! A changelog key is the format, a kind and the rest. A value is when the entry expires, and then its content. Each
//! commit ends with a header that counts and sums the entries, so a changelog with anything missing is noticed.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::shuffle_record::{NEVER, ProgressMarker, ShuffleRecord, read_sender};
use super::wire::{DecodeResult, FORMAT, Reader, WireWriter, hash};
use super::{SenderId, StagedQuery};

pub const GROUP: u8 = 0;
pub const DISTINCT_VALUE: u8 = 1;
/// A key to deduplicate by. In a merge of groups, one that was written at the end of a bounded run.
pub const SEEN: u8 = 2;
pub const SENDER: u8 = 3;
pub const HEADER: [u8; 2] = [FORMAT, 4];

/// The overhead of an entry besides its bytes: its slot in a hash table that is part full, two allocations, and a
/// timer.
const ENTRY_OVERHEAD_BYTES: usize = 128;

/// The state of one partition of one merge. Only [`MergeState::restore`] changes it, so it is always what a new worker would
/// read from the changelog.
pub struct MergeState {
    pub(super) staged: StagedQuery,
    pub(super) shuffle: usize,
    pub(super) partition: i32,
    pub(super) partitions: i32,
    pub(super) entries: HashMap<Arc<[u8]>, Box<[u8]>>,
    /// The entries that expire, by when.
    pub(super) timers: BTreeSet<(i64, Arc<[u8]>)>,
    pub(super) markers: BTreeMap<SenderId, ProgressMarker>,
    pub(super) header: Header,
    /// The checksum of the entries that have been restored.
    pub(super) checksum: StateChecksum,
    bytes: usize,
}

/// The changelog record that ends each commit.
#[derive(Clone, Copy, Default)]
pub struct Header {
    pub commits: u64,
    pub watermark: Option<i64>,
    pub checksum: StateChecksum,
}

/// The number of entries and the sum of their hashes, which does not depend on their order.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct StateChecksum {
    entries: u64,
    hash_sum: u64,
}

/// How far a merge has heard from a source partition.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SenderProgress {
    /// Its position.
    pub until: i64,
    /// The time of its last batch of which the query kept a row, in microseconds.
    pub rows_at: Option<i64>,
}

impl StateChecksum {
    pub fn replace(&mut self, key: &[u8], old: Option<&[u8]>, new: Option<&[u8]>) {
        let sum = |value: Option<&[u8]>| value.map_or(0, |value| hash(hash(1, key), value));
        self.hash_sum = self.hash_sum.wrapping_sub(sum(old)).wrapping_add(sum(new));
        self.entries = self.entries + u64::from(new.is_some()) - u64::from(old.is_some());
    }
}

impl Header {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        for number in [self.commits, self.checksum.entries, self.checksum.hash_sum] {
            out.put_varint(number);
        }
        out.put_optional(self.watermark);
        out
    }

    fn read(reader: &mut Reader) -> DecodeResult<Self> {
        let commits = reader.varint()?;
        let entries = reader.varint()?;
        let hash_sum = reader.varint()?;
        Ok(Self { commits, checksum: StateChecksum { entries, hash_sum }, watermark: reader.optional()? })
    }
}

pub fn entry_key(kind: u8, rest: &[u8]) -> Vec<u8> {
    [&[FORMAT, kind], rest].concat()
}

pub fn entry_value(expires_at: i64, content: &[u8]) -> Vec<u8> {
    [&expires_at.to_be_bytes(), content].concat()
}

/// When an entry expires, and its content.
pub fn split_value(value: &[u8]) -> DecodeResult<(i64, &[u8])> {
    let mut reader = Reader(value);
    Ok((i64::from_be_bytes(reader.array()?), reader.0))
}

impl MergeState {
    pub(super) fn new(staged: StagedQuery, shuffle: usize, partition: i32, partitions: i32) -> Self {
        Self {
            staged,
            shuffle,
            partition,
            partitions,
            entries: HashMap::new(),
            timers: BTreeSet::new(),
            markers: BTreeMap::new(),
            header: Header::default(),
            checksum: StateChecksum::default(),
            bytes: 0,
        }
    }

    /// Folds one changelog record in.
    pub fn restore(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<(), String> {
        let mut rest = Reader::versioned(key)?;
        if key == HEADER {
            self.header = Header::read(&mut Reader(value.unwrap_or_default()))?;
            return Ok(());
        }
        let new = value.map(split_value).transpose()?;
        if let (SENDER, Some((_, content))) = (rest.byte()?, new) {
            let (topic, index) = read_sender(&mut rest)?;
            self.markers.insert((topic.to_owned(), index), ProgressMarker::read(&mut Reader(content))?);
        }
        let (key, old) =
            self.entries.remove_entry(key).map_or_else(|| (key.into(), None), |(key, old)| (key, Some(old)));
        self.checksum.replace(&key, old.as_deref(), value);
        let size = |value: Option<&[u8]>| value.map_or(0, |value| key.len() + value.len() + ENTRY_OVERHEAD_BYTES);
        self.bytes = self.bytes + size(value) - size(old.as_deref());
        let timer = |entry: Option<(i64, &[u8])>| entry.map(|(at, _)| at).filter(|&at| at != NEVER);
        let before = timer(old.as_deref().map(split_value).transpose()?);
        let after = timer(new);
        if before != after {
            if let Some(at) = before {
                self.timers.remove(&(at, key.clone()));
            }
            if let Some(at) = after {
                self.timers.insert((at, key.clone()));
            }
        }
        if let Some(value) = value {
            self.entries.insert(key, value.into());
        }
        Ok(())
    }

    /// How many commits it holds.
    pub fn commit_count(&self) -> u64 {
        self.header.commits
    }

    /// Checks, at the end of a commit, that nothing is missing from what was restored, and nothing added.
    pub fn verify(&self) -> Result<(), String> {
        let found = self.checksum.entries;
        let written = self.header.checksum.entries;
        if self.checksum == self.header.checksum {
            return Ok(());
        }
        Err(format!("its {found} entries are not the {written} that were committed"))
    }

    /// An estimate of its memory.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// How many groups, distinct values and deduplication keys it holds.
    pub fn keys(&self) -> usize {
        self.entries.len().saturating_sub(self.markers.len())
    }

    /// How far it will have heard from each sender after these messages.
    pub fn reached(&self, messages: &[&[u8]]) -> Result<BTreeMap<SenderId, SenderProgress>, String> {
        let markers = self.markers_after(
            &messages.iter().map(|message| ShuffleRecord::decode(message)).collect::<DecodeResult<Vec<_>>>()?,
        );
        Ok(markers
            .into_iter()
            .map(|(sender, ProgressMarker { until, rows_at, .. })| (sender, SenderProgress { until, rows_at }))
            .collect())
    }

    pub(super) fn markers_after(&self, items: &[ShuffleRecord]) -> BTreeMap<SenderId, ProgressMarker> {
        let mut markers = self.markers.clone();
        for item in items {
            if let ShuffleRecord::ProgressMarker(sender, marker) = item {
                let stored = markers.entry(sender.clone()).or_default();
                *stored = ProgressMarker { rows_at: marker.rows_at.or(stored.rows_at), ..*marker };
            }
        }
        markers
    }
}
