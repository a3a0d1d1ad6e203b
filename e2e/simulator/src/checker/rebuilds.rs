//! Checks what the readers of a target see while one state takes it over from another.

use std::collections::BTreeMap;

use super::records::RecordChecker;
use super::{Checked, require};
use crate::kafka::Kafka;
use crate::sinks::{Row, StateId};
use crate::spec::{Shape, Target};

#[derive(Default)]
pub struct RebuildChecker {
    /// The states that have written each target, in order.
    writers: BTreeMap<Target, Vec<StateId>>,
    /// For each target, how far the source had been read when a last stage last wrote it.
    positions: BTreeMap<Target, Vec<i64>>,
    /// For each state that has written a target after another, how far that one had read.
    inherited: BTreeMap<StateId, Vec<i64>>,
}

impl RebuildChecker {
    /// No row of an old query follows one of the new, and a total of the new covers all that the old had read.
    pub fn check_row(
        &mut self,
        state: StateId,
        shape: Shape,
        row: &Row,
        records: &RecordChecker,
        kafka: &Kafka,
    ) -> Checked {
        let (key, count) = match *row {
            Row::Group(group) => (group.key, group.count),
            Row::Deletion(key) => (key, 0),
            Row::Copy { .. } | Row::Message(..) => return Ok(()),
        };
        let target = state.target;
        let writers = self.writers.entry(target).or_default();
        if writers.last() != Some(&state) {
            require(!writers.contains(&state), || {
                format!("a row of an old query: {state:?} wrote {row:?} after {:?}", writers.last())
            })?;
            writers.push(state);
            self.inherited.extend(self.positions.get(&target).map(|positions| (state, positions.clone())));
        }
        if state == records.state_in_use(target) {
            // A seek can move a position past the ending, where no query reads.
            let read = (0..kafka.source().len() as i32).map(|partition| {
                records.history_of(state, partition).next.min(records.ending(target, partition).unwrap_or(i64::MAX))
            });
            self.positions.insert(target, read.collect());
        }
        let Some(ends) = self.inherited.get(&state).filter(|_| !target.query.has_windows()) else { return Ok(()) };
        let least = records.answer(state, shape, ends, kafka).get(&key).map_or(0, |&(count, _)| count);
        require(count >= least, || {
            format!(
                "a total of a part of the history: {state:?} wrote {row:?}, and the old query had read {least} of those"
            )
        })
    }
}
