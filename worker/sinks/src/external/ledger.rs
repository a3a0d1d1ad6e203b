//! Entries in shards: one shard for each topic and range of partitions, with a key for each target and partition.
//!
//! A shard is replaced only if it has not changed since [`Change::decide`] read it, so a frozen worker cannot move a
//! position after its successor has claimed. The rows are not part of that write, so such a worker may still repeat one
//! batch, or under `AtMostOnce` lose it. `delivery.rs` has the order of the two.
//!
//! A write is atomic within one shard. That is enough for all changes but a [`Start`], which would lose records if a
//! crash left it half stored: the other partitions would look new. So a start is one write to the topic's first shard,
//! which keeps the starting positions of the later shards under a key of their own. They count until the partition's
//! own shard has an entry.

use std::collections::{BTreeMap, BTreeSet};

use lockstep_connector::sink::SinkContext;
use lockstep_connector::{Error, Result};
use lockstep_crds::names::{self, Generation, LEDGER_SHARD_PARTITIONS};
use lockstep_protocol::{
    Change, Entries, Entry, EntryError, FORMAT, Partition, Start, TopicIdentity, read_stored, refuse_negative,
};
use serde::{Deserialize, Serialize};

use super::store::{ShardData, ShardLookup, ShardStore};
use crate::conflict::ConflictRetry;

/// A topic, and the number of one of its shards.
type Shard = (String, i32);

/// The starting positions of the partitions that are not in the first shard.
#[derive(Serialize, Deserialize)]
struct Overflow {
    format: u32,
    source: TopicIdentity,
    positions: BTreeMap<i32, i64>,
}

/// The result of [`ShardedLedger::apply`].
#[derive(Default)]
pub(super) struct AppliedChange {
    /// The entries of the change's partitions, as they now stand.
    pub(super) entries: Entries,
    /// The partitions whose entries this very call is known to have stored.
    pub(super) stored: BTreeSet<Partition>,
}

pub(super) struct ShardedLedger<S> {
    store: S,
    id: String,
    output: String,
    /// The number of each topic's last shard. Shards cannot be listed, so no others are looked for.
    last_shards: BTreeMap<String, i32>,
}

fn shard_of(partition: &Partition) -> Shard {
    (partition.topic.clone(), partition.index / LEDGER_SHARD_PARTITIONS)
}

/// The keys of one target within a shard.
pub(super) struct ShardKeys(String);

impl ShardKeys {
    pub(super) fn of(target: &str) -> Self {
        Self(format!("{}.", names::digest([target])))
    }

    /// The results of all generations share their shards, so their keys also name the generation.
    fn key_in(&self, topic: &str, suffix: impl std::fmt::Display) -> String {
        match Generation::split_results(topic) {
            Some((_, generation)) => format!("{}{generation}.{suffix}", self.0),
            None => format!("{}{suffix}", self.0),
        }
    }

    fn partition_of(&self, topic: &str, key: &str) -> Option<Partition> {
        let topic = Generation::split_results(topic).map_or(topic.to_owned(), |(first, _)| first);
        let rest = key.strip_prefix(&self.0)?;
        Some(match rest.split_once('.') {
            Some((generation, index)) => {
                Partition::new(generation.parse::<Generation>().ok()?.results(&topic), index.parse().ok()?)
            }
            None => Partition::new(topic, rest.parse().ok()?),
        })
    }

    fn entries(&self, topic: &str, data: &ShardData) -> Result<Entries> {
        (data.iter())
            .filter_map(|(key, text)| Some((self.partition_of(topic, key)?, text)))
            .map(|(partition, text)| Ok((partition, Entry::decode(text)?)))
            .collect()
    }

    fn overflow(&self, topic: &str, first_shard: &ShardData) -> Result<Entries> {
        let Some(text) = first_shard.get(&self.key_in(topic, "start")) else { return Ok(Entries::new()) };
        let Overflow { source, positions, .. } = read_stored(text)?;
        refuse_negative(positions.values().copied())?;
        let positions = positions.into_iter().map(|(index, at)| (Partition::new(topic, index), at)).collect();
        Ok(Change::Start(Start { source, positions }).decide(&Entries::new()).unwrap_or_default())
    }

    fn insert(&self, shard: &Shard, entries: &Entries, data: &mut ShardData) -> Result<()> {
        let (own, later): (Vec<_>, Vec<_>) = entries.iter().partition(|(partition, _)| shard_of(partition) == *shard);
        data.extend(own.into_iter().map(|(partition, entry)| (self.key_in(&shard.0, partition.index), entry.encode())));
        if let Some((_, first)) = later.first() {
            let positions = later.iter().map(|(partition, entry)| (partition.index, entry.until)).collect();
            let overflow = Overflow { format: FORMAT, source: first.source.clone(), positions };
            data.insert(self.key_in(&shard.0, "start"), serde_json::to_string(&overflow).map_err(EntryError::Damaged)?);
        }
        Ok(())
    }
}

impl<S: ShardStore> ShardedLedger<S> {
    pub(super) fn new(context: &SinkContext, store: S) -> Self {
        // If an earlier query aggregated through Kafka, its position is in the results, and must be seen to be refused.
        let results = names::results(&context.id, &context.output);
        let topics = context.source.named_topics().into_iter().map(str::to_owned).chain([results]);
        let last_shards = topics.map(|topic| (topic, 0)).collect();
        Self { store, id: context.id.clone(), output: context.output.name.clone(), last_shards }
    }

    /// Makes [`ShardedLedger::read`] look for this partition's entry, and for those of the partitions before it.
    pub(super) fn expect(&mut self, partition: &Partition) {
        let (topic, number) = shard_of(partition);
        let last = self.last_shards.entry(topic).or_default();
        *last = number.max(*last);
    }

    pub(super) async fn read(&self, keys: &ShardKeys, forbidden_is_empty: bool) -> Result<Entries> {
        let mut entries = Entries::new();
        for shard in self.shards() {
            match self.store.get(&self.name(&shard)).await? {
                ShardLookup::Shard(data, _) => {
                    entries.extend(keys.overflow(&shard.0, &data)?);
                    entries.extend(keys.entries(&shard.0, &data)?);
                }
                ShardLookup::Forbidden(message) if !forbidden_is_empty => return Err(Error::Outage(message)),
                ShardLookup::Forbidden(_) | ShardLookup::Absent(_) => {}
            }
        }
        Ok(entries)
    }

    /// The entries of a change's partitions. It fails if one of their shards could not be written.
    pub(super) async fn entries_for(&self, keys: &ShardKeys, change: &Change) -> Result<Entries> {
        let mut entries = Entries::new();
        for (shard, part) in split(change) {
            entries.extend(self.stored(keys, &shard, &part, &self.get(&shard).await?.0).await?);
        }
        Ok(entries)
    }

    /// Stores the change in each shard that does not refuse its part.
    pub(super) async fn apply(&self, keys: &ShardKeys, change: &Change) -> Result<AppliedChange> {
        let mut applied = AppliedChange::default();
        for (shard, part) in split(change) {
            let mut retry = ConflictRetry::default();
            let current = loop {
                let (mut data, version) = self.get(&shard).await?;
                let mut entries = self.stored(keys, &shard, &part, &data).await?;
                let Some(decided) = part.decide(&entries) else { break entries };
                let before = data.clone();
                keys.insert(&shard, &decided, &mut data)?;
                if data == before || self.store.replace(&self.name(&shard), data, version).await? {
                    applied.stored.extend(decided.keys().cloned());
                    entries.extend(decided);
                    break entries;
                }
                retry.wait(&self.name(&shard)).await?;
            };
            applied.entries.extend(current);
        }
        Ok(applied)
    }

    pub(super) fn how_to_clear(&self) -> String {
        let mut names: Vec<_> = self.shards().iter().map(|shard| self.name(shard)).collect();
        names.dedup();
        format!("{}, which forgets this output's positions in every target", self.store.how_to_remove(&names))
    }

    fn shards(&self) -> Vec<Shard> {
        (self.last_shards.iter()).flat_map(|(topic, &last)| (0..=last).map(|number| (topic.clone(), number))).collect()
    }

    fn name(&self, (topic, number): &Shard) -> String {
        names::ledger(&self.id, &self.output, topic, number * LEDGER_SHARD_PARTITIONS)
    }

    async fn get(&self, shard: &Shard) -> Result<(ShardData, S::Version)> {
        match self.store.get(&self.name(shard)).await? {
            ShardLookup::Shard(data, version) => Ok((data, version)),
            ShardLookup::Absent(message) | ShardLookup::Forbidden(message) => Err(Error::Outage(message)),
        }
    }

    /// The entries that decide one shard's part of a change.
    async fn stored(&self, keys: &ShardKeys, shard: &Shard, part: &Change, data: &ShardData) -> Result<Entries> {
        let topic = &shard.0;
        let partitions = part.partitions();
        let mut own = keys.entries(topic, data)?;
        let mut started = match shard.1 {
            _ if partitions.iter().all(|partition| own.contains_key(partition)) => Entries::new(),
            0 => keys.overflow(topic, data)?,
            _ => keys.overflow(topic, &self.get(&(topic.clone(), 0)).await?.0)?,
        };
        let entry = |partition| own.remove_entry(&partition).or_else(|| started.remove_entry(&partition));
        Ok(partitions.into_iter().filter_map(entry).collect())
    }
}

/// The part of a change that each shard stores.
fn split(change: &Change) -> Vec<(Shard, Change)> {
    let shards: BTreeSet<_> = change.partitions().iter().map(shard_of).collect();
    if let Change::Start(start) = change {
        let topics: BTreeSet<_> = shards.into_iter().map(|(topic, _)| topic).collect();
        let of_topic = |topic: String| {
            let mut start = start.clone();
            start.positions.retain(|partition, _| partition.topic == topic);
            ((topic, 0), Change::Start(start))
        };
        return topics.into_iter().map(of_topic).collect();
    }
    shards.into_iter().map(|shard| (shard.clone(), change.only(|partition| shard_of(partition) == shard))).collect()
}
