//! The sinks' side of a commit: their ledgers, and the atomic write.

use std::collections::BTreeMap;

use arrow::array::{Array, AsArray};
use arrow::datatypes::{Int32Type, Int64Type};
use lockstep_connector::sink::SinkBatch;
use lockstep_crds::names::Generation;
use lockstep_protocol::{Change, Entries, Partition};

use crate::kafka::Record;
use crate::spec::{QueryKind, RevisionId, Shape, Target};
use crate::time::FaultWindow;

/// The [`LedgerId::internal_stage`] of the ledger that has a copy of a target's last rebuild, and belongs to no stage.
const COPY_OF_REBUILD: u32 = u32::MAX;

/// Names the ledger of one stage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LedgerId {
    pub target: Target,
    /// For a stage that writes internal topics, its number. `None` for the stage that writes the target.
    pub internal_stage: Option<u32>,
    /// For a stage that writes the internal topics of a rebuilt state, their generation.
    pub generation: Option<Generation>,
}

/// Names one generation of the state behind a target. A copy has only the first, which is `None`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct StateId {
    pub target: Target,
    pub generation: Option<Generation>,
}

impl LedgerId {
    /// The ledger with the name `OUTPUT.DIGEST.STAGE`, `OUTPUT.DIGEST-GENERATION.STAGE` or `OUTPUT.DIGEST.rebuild`.
    pub fn internal(target: Target, name: &str) -> Self {
        let (state, stage) = name.rsplit_once('.').expect("the name ends in the stage");
        let stage = if stage == "rebuild" { COPY_OF_REBUILD } else { stage.parse().expect("the stage is a number") };
        let generation = state.split_once('-').map(|(_, name)| name.parse().expect("it names a generation"));
        Self { target, internal_stage: Some(stage), generation }
    }

    pub fn is_copy_of_rebuild(self) -> bool {
        self.internal_stage == Some(COPY_OF_REBUILD)
    }

    /// The state that this ledger's entry for a partition belongs to. A target's ledger has entries of several.
    pub fn state_of(self, partition: &Partition) -> StateId {
        let of_results = || Generation::split_results(&partition.topic).map(|(_, generation)| generation);
        StateId { target: self.target, generation: self.generation.or_else(of_results) }
    }
}

/// A group's total, or a window's.
#[derive(Clone, Copy, Debug)]
pub struct Group {
    pub key: i64,
    pub count: i64,
    pub sum: i64,
    /// The other columns, which are only stored and read back.
    pub other: i64,
    pub version: i64,
}

/// One row that a stage writes.
#[derive(Clone, Debug)]
pub enum Row {
    /// What a query that copies records makes of one.
    Copy {
        partition: i32,
        offset: i64,
    },
    Group(Group),
    /// Deletes the group with this key.
    Deletion(i64),
    /// A record for an internal topic.
    Message(Partition, Record),
}

/// A change to a ledger, with the rows that stand or fall with it.
#[derive(Clone, Debug)]
pub struct Transaction {
    pub ledger: LedgerId,
    pub writer: RevisionId,
    /// That of the writer's query.
    pub shape: Shape,
    pub change: Change,
    /// Each with the partition that it was made from, if the batch says.
    pub rows: Vec<(Option<Partition>, Row)>,
    /// Whether the batch has no origins, so that the change cannot be stored in part.
    pub is_whole: bool,
}

#[derive(Default)]
pub struct Sinks {
    pub ledgers: BTreeMap<LedgerId, Entries>,
    /// The ledgers of the stages that write internal topics, by the names that workers have opened them under.
    pub names: BTreeMap<String, LedgerId>,
    /// The rows of the targets of queries with state, by key.
    pub tables: BTreeMap<Target, BTreeMap<i64, Group>>,
    /// For each target, the shape of the query that has claimed its ledger last.
    pub shapes: BTreeMap<Target, Shape>,
    pub down: FaultWindow,
}

impl Sinks {
    /// The entries of these partitions.
    pub fn entries(&self, ledger: LedgerId, partitions: Vec<Partition>) -> Entries {
        let Some(ledger) = self.ledgers.get(&ledger) else { return Entries::new() };
        partitions
            .into_iter()
            .filter_map(|partition| Some((partition.clone(), ledger.get(&partition)?.clone())))
            .collect()
    }
}

/// The entries that a change stores. A database takes a commit whole or not at all. Kafka's ledger, which the stages of an
/// aggregation have, takes each partition's part by itself, if the rows have origins.
pub fn decide(transaction: &Transaction, stored: &Entries) -> Entries {
    let change = &transaction.change;
    if transaction.ledger.internal_stage.is_none() || transaction.is_whole || !matches!(change, Change::Commit(_)) {
        return change.decide(stored).unwrap_or_default();
    }
    let parts = change.partitions().into_iter().map(|partition| change.only(|other| *other == partition));
    parts.filter_map(|part| part.decide(stored)).flatten().collect()
}

/// The rows of a batch, each with the partition that it was made from.
pub fn rows_of(batch: &SinkBatch, ledger: LedgerId) -> Vec<(Option<Partition>, Row)> {
    let SinkBatch { rows, records, origins, .. } = batch;
    let origin = |row: usize| {
        let record = origins.as_ref()?[row] as usize;
        let index = records["partition"].as_primitive::<Int32Type>().value(record);
        Some(Partition::new(records["topic"].as_string::<i32>().value(record), index))
    };
    let partition = |row| rows["partition"].as_primitive::<Int32Type>().value(row);
    let number = |column: &str, row| rows[column].as_primitive::<Int64Type>().value(row);
    let bytes =
        |column: &str, row| rows[column].is_valid(row).then(|| rows[column].as_binary::<i32>().value(row).to_vec());
    let row = |row| {
        if ledger.internal_stage.is_some() {
            let to = Partition::new(rows["topic"].as_string::<i32>().value(row), partition(row));
            Row::Message(to, Record { key: bytes("key", row), value: bytes("value", row), ..Record::default() })
        } else if ledger.target.query == QueryKind::Copy {
            Row::Copy { partition: partition(row), offset: number("offset", row) }
        } else if rows.column_by_name("lockstep_removed").is_some_and(|removed| removed.as_boolean().value(row)) {
            Row::Deletion(number("k", row))
        } else {
            let [key, count, sum, other] = ["k", "n", "total", "other"].map(|column| number(column, row));
            let version = rows["version"].as_primitive::<Int32Type>().value(row).into();
            Row::Group(Group { key, count, sum, other, version })
        }
    };
    (0..rows.num_rows()).map(|index| (origin(index), row(index))).collect()
}
