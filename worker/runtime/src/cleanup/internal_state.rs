//! What Kafka holds of one generation of one output's state, as found by the names of topics and ledgers.

use std::collections::BTreeMap;

use lockstep_crds::names::{self, Generation};
use lockstep_protocol::{Entries, Entry, Epoch, Partition, Rebuild};

use crate::stateful::internal_topics::REBUILD_LEDGER;

/// The number of the stage `merge-0`, which every query with internal topics has.
const FIRST_MERGE: usize = 1;

/// The topics and ledgers that share a prefix. Some may be missing, as when a creation or a removal was cut off.
#[derive(Clone, Debug, PartialEq)]
pub struct InternalState {
    pub output: String,
    /// As [`names::aggregation`] gives it, so it is the same in all generations.
    pub output_prefix: String,
    pub generation: Option<Generation>,
    pub topics: Vec<String>,
    /// By name. Two ids can give topics the same start, so only a ledger proves that the state is this pipeline's.
    pub ledgers: BTreeMap<String, Entries>,
    /// `OUTPUT.DIGEST` or `OUTPUT.DIGEST-GENERATION`, with which the names of its ledgers start.
    name: String,
}

impl InternalState {
    /// Groups the names that an output of the pipeline with this id could have, and passes over all others.
    pub fn all(id: &str, topics: Vec<String>, ledgers: BTreeMap<String, Entries>) -> Vec<Self> {
        let pipeline_prefix = names::pipeline_prefix(id);
        let mut states = BTreeMap::new();
        for topic in topics {
            if let Some((name, kind)) = topic.strip_prefix(&pipeline_prefix).and_then(|rest| rest.rsplit_once('.'))
                && names::is_internal_topic_kind(kind)
                && let Some(empty) = Self::named(&pipeline_prefix, name)
            {
                states.entry(name.to_owned()).or_insert(empty).topics.push(topic);
            }
        }
        for (ledger, entries) in ledgers {
            let Some((name, stage)) = ledger.rsplit_once('.') else { continue };
            // The copy of the last rebuild is named as the first generation is, and lasts as long as the one that it is of.
            let name = match Rebuild::latest(&entries) {
                Some(rebuild) if stage == REBUILD_LEDGER => format!("{name}-{}", rebuild.generation),
                _ => name.to_owned(),
            };
            if let Some(empty) = Self::named(&pipeline_prefix, &name) {
                states.entry(name).or_insert(empty).ledgers.insert(ledger, entries);
            }
        }
        for state in states.values_mut() {
            state.topics.sort();
        }
        states.into_values().collect()
    }

    fn named(pipeline_prefix: &str, name: &str) -> Option<Self> {
        let (output, rest) = name.split_once('.')?;
        let (digest, generation) = match rest.split_once('-') {
            Some((digest, generation)) => (digest, Some(generation.parse().ok()?)),
            None => (rest, None),
        };
        names::is_digest(digest).then(|| Self {
            output: output.to_owned(),
            output_prefix: format!("{pipeline_prefix}{output}.{digest}"),
            generation,
            topics: Vec::new(),
            ledgers: BTreeMap::new(),
            name: name.to_owned(),
        })
    }

    /// What the names of its topics start with.
    pub fn prefix(&self) -> String {
        Generation::prefix(self.generation, &self.output_prefix)
    }

    /// The first partition of the first merge, which whoever runs the output must claim.
    pub fn first_partition(&self) -> Partition {
        Partition::new(format!("{}.repartition-0", self.prefix()), 0)
    }

    /// The name of the ledger that has the entry of the [first partition](Self::first_partition).
    pub(crate) fn first_merge_ledger(&self) -> String {
        format!("{}.{FIRST_MERGE}", self.name)
    }

    pub(crate) fn first_entry(&self) -> Option<&Entry> {
        self.ledgers.get(&self.first_merge_ledger())?.get(&self.first_partition())
    }

    /// Whether it is the last that a rebuild has handed the target over to. A target that is emptied, or restored from an
    /// older backup, is written from it again.
    pub(crate) fn is_last_rebuilt(&self) -> bool {
        self.ledgers.values().any(|entries| Rebuild::latest(entries).is_some())
    }

    /// Whether its removal has begun. No output can use it then, so anyone may finish that.
    pub fn is_being_removed(&self) -> bool {
        self.first_entry().is_some_and(|entry| entry.migrated)
    }

    /// The entry that shows who ran it last, if anyone has.
    pub fn last_claim(&self) -> Option<&Entry> {
        let is_claimed = |entry: &&Entry| entry.epoch != Epoch::NONE;
        let all = self.ledgers.values().flat_map(Entries::values);
        self.first_entry().filter(is_claimed).or_else(|| all.filter(is_claimed).max_by_key(|entry| entry.epoch))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DIGEST: &str = "0123456789abcdef";

    fn found(id: &str, topics: &[String]) -> Vec<(String, usize)> {
        let states = InternalState::all(id, topics.to_vec(), BTreeMap::new());
        states.iter().map(|state| (state.prefix(), state.topics.len())).collect()
    }

    #[test]
    fn topics_are_grouped_by_generation() {
        let first = format!("lockstep.ns.p.per-hour.{DIGEST}");
        let rebuilt = format!("{first}-r7x1f0c55e2");
        let topics = [format!("{first}.results"), format!("{rebuilt}.changelog-0"), format!("{first}.repartition-12")];
        assert_eq!(found("ns/p", &topics), [(first, 2), (rebuilt, 1)]);
    }

    #[test]
    fn names_that_only_begin_alike_are_passed_over() {
        let topics = [
            format!("lockstep.ns.p2.out.{DIGEST}.results"),
            format!("lockstep.ns.p.child.out.{DIGEST}.results"),
            format!("lockstep.ns.p.out.{DIGEST}.out.{DIGEST}.results"),
            format!("lockstep.ns.p.out.{DIGEST}.progress"),
            format!("lockstep.ns.p.out.{DIGEST}.results-copy"),
            format!("lockstep.ns.p.out.{DIGEST}.changelog-x"),
            format!("lockstep.ns.p.out.{DIGEST}-copy.results"),
            format!("lockstep.ns.p.out.{DIGEST}0.results"),
        ];
        assert_eq!(found("ns/p", &topics), []);
    }
}
