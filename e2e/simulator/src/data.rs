//! The log, and the sinks with their ledgers.

use std::collections::BTreeMap;

use lockstep_protocol::{Change, Entries, LogBounds, Partition, Topic, Topics};

use crate::dice::Spell;
use crate::spec::Target;

pub const TOPIC: &str = "t";

/// A revision of one life of the resource. Deleting and re-applying it starts another life, numbered from 1 again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Author {
    pub life: u32,
    pub revision: u32,
}

/// What one record became in a sink.
#[derive(Clone, Copy, Debug)]
pub struct Row {
    pub partition: i32,
    pub offset: i64,
    pub author: Author,
}

/// A change to a ledger, with the rows that stand or fall with it.
#[derive(Clone, Debug)]
pub struct Transaction {
    pub target: Target,
    pub change: Change,
    pub rows: Vec<Row>,
}

#[derive(Default)]
pub struct Data {
    /// The end of each partition. A record is known by its offset.
    pub log: Vec<i64>,
    pub ledgers: BTreeMap<Target, Entries>,
    pub kafka_down: Spell,
    pub sinks_down: Spell,
}

impl Data {
    pub fn topics(&self) -> Topics {
        [(TOPIC.to_owned(), Topic { partitions: self.log.len() as i32, ..Topic::default() })].into()
    }

    pub fn bounds(&self) -> BTreeMap<Partition, LogBounds> {
        let bounds = |&end| LogBounds { start: 0, end, high_watermark: end };
        (0..).zip(&self.log).map(|(index, end)| (Partition::new(TOPIC, index), bounds(end))).collect()
    }

    /// The atomic write. Returns whether it was stored, and the entries as they are afterwards.
    pub fn transact(&mut self, transaction: &Transaction) -> (bool, Entries) {
        let (ledger, partitions) =
            (self.ledgers.entry(transaction.target).or_default(), transaction.change.partitions());
        let entry = |partition: Partition| ledger.get(&partition).cloned().map(|entry| (partition, entry));
        let mut entries: Entries = partitions.into_iter().filter_map(entry).collect();
        let Some(decided) = transaction.change.decide(&entries) else { return (false, entries) };
        ledger.extend(decided.clone());
        entries.extend(decided);
        (true, entries)
    }
}
