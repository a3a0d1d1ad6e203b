//! The preview of a seek: which offsets it would write again or skip in each partition.

use std::collections::{BTreeMap, BTreeSet};

use lockstep_crds::spec::{Offsets, PartitionOffset};
use lockstep_protocol::Partition;
use serde_json::{Value, json};

use super::positions::Position;
use crate::exit::Failure;

/// One position that a seek concerns.
pub struct Move<'a> {
    pub at: &'a Position,
    destination: PartitionOffset,
    /// The destination as a number, if that is known.
    to: Option<i64>,
}

/// The moves of those positions that the offsets name. `resolved` has the brokers' offsets, if they were asked.
pub fn moves<'a>(positions: &'a [Position], to: &Offsets, resolved: &BTreeMap<Partition, i64>) -> Vec<Move<'a>> {
    let moved = |at: &'a Position| {
        let destination = to.of(&at.partition.topic, at.partition.index)?;
        let known = match destination {
            PartitionOffset::Exact(offset) => Some(offset),
            PartitionOffset::Latest => end_of(at),
            PartitionOffset::Earliest | PartitionOffset::At(_) => None,
        };
        Some(Move { at, destination, to: resolved.get(&at.partition).copied().or(known) })
    };
    positions.iter().filter_map(moved).collect()
}

fn end_of(at: &Position) -> Option<i64> {
    at.range.until.checked_add_unsigned(at.lag?.saturating_sub(at.in_flight))
}

impl Move<'_> {
    /// A worker gives no lag for a partition whose topic was created again, where the position means nothing.
    fn may_be_new_topic(&self) -> bool {
        self.at.stopped_at.is_some() && self.at.lag.is_none()
    }

    /// Whether records that the output has processed are sure to be read again.
    pub fn repeats(&self) -> bool {
        let goes_back = match self.to {
            Some(to) => to < self.at.range.until,
            // The log of a stopped partition may begin after its position.
            None => {
                self.destination == PartitionOffset::Earliest && self.at.stopped_at.is_none() && self.at.range.until > 0
            }
        };
        goes_back && !self.at.is_untouched && !self.may_be_new_topic()
    }

    fn effect(&self) -> String {
        let position = self.at.range.until;
        let span = |from: i64, until: i64| match until.abs_diff(from) {
            1 => format!("offset {from}"),
            count => format!("{count} offsets, {from} to {}", until - 1),
        };
        match (self.to, self.destination) {
            (Some(to), _) if to < position => format!("writes again {}", span(to, position)),
            (Some(to), _) if to == position => "stays".to_owned(),
            (Some(to), PartitionOffset::Exact(_)) if end_of(self.at).is_some_and(|end| to > end) => {
                format!("skips {}, which is past the end of the log as last seen", span(position, to))
            }
            (Some(to), PartitionOffset::Latest) => format!("skips {}, and what arrives meanwhile", span(position, to)),
            (Some(to), _) => format!("skips {}", span(position, to)),
            (None, PartitionOffset::Earliest) => format!("writes again all that the log still has before {position}"),
            (None, PartitionOffset::Latest) => format!("skips all from {position} to the end of the log"),
            (None, _) => format!("writes again or skips all between {position} and that time"),
        }
    }

    pub fn row(&self) -> Value {
        let Position { output, partition, range, .. } = self.at;
        let caveat =
            if self.may_be_new_topic() { "; if the topic was created again, it just starts there" } else { "" };
        json!({
            "output": output, "topic": partition.topic, "partition": partition.index,
            "position": range.until, "to": self.to, "effect": self.effect() + caveat,
        })
    }
}

/// The offsets just past each record at which a partition is stopped, and the outputs that are stopped there.
pub fn past_stopped(positions: &[Position]) -> Result<(Offsets, Vec<String>), Failure> {
    let mut outputs: BTreeMap<String, BTreeMap<String, BTreeMap<i32, i64>>> = BTreeMap::new();
    for at in positions {
        let Some(offset) = at.stopped_at else { continue };
        if at.lag.is_none_or(|lag| lag <= at.in_flight) {
            return Err(Failure::Failed(format!(
                "{} of output {} is stopped, but no record is known to be at offset {offset}: the topic may have been \
                 created again, or its worker has only just started or does not run. `lockstep status` has the cause; \
                 try again, or name the place with --to",
                at.partition, at.output
            )));
        }
        let partitions = outputs.entry(at.output.clone()).or_default().entry(at.partition.topic.clone()).or_default();
        partitions.insert(at.partition.index, offset.saturating_add(1));
    }
    let names: Vec<String> = outputs.keys().cloned().collect();
    let mut targets: BTreeSet<_> = outputs.into_values().collect();
    match targets.pop_first() {
        None => Err(Failure::Failed(
            "no partition is stopped at a record of the source, so there is none to go past. To pass a bad result of \
             a query with state, set badRecords.policy"
                .to_owned(),
        )),
        Some(target) if targets.is_empty() => Ok((Offsets::Each(target), names)),
        Some(_) => Err(Failure::Invalid(format!(
            "the outputs {} are stopped at different records; move one at a time, with --output-name",
            names.join(", ")
        ))),
    }
}
