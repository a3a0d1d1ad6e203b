//! Words for the user on why a stage or one of its partitions is not going on.

use std::time::Duration;

use super::Tracker;
use super::state::PartitionState;
use crate::{Entry, Partition, Problem, ProblemKind, Role};

/// Transactional producers always have a transaction open, so only one that stays open is worth a notice.
const LONG_TRANSACTION: Duration = Duration::from_secs(5);
/// Keeps a report small when every partition has the same problem.
const MAX_PROBLEMS: usize = 8;

impl Tracker {
    /// The first few problems, worst first.
    pub(super) fn problems(&self) -> Vec<Problem> {
        let mut problems: Vec<_> =
            self.refusal().into_iter().chain(self.superseded()).chain(self.refused_seek()).collect();
        problems.extend(self.states.iter().filter_map(|(partition, state)| self.partition_problem(partition, state)));
        problems.sort_by_key(|problem| problem.kind);
        problems.truncate(MAX_PROBLEMS);
        problems
    }

    /// Why this revision must not write the target at all.
    pub fn refusal(&self) -> Option<Problem> {
        if self.awaits_rebuild() {
            return None;
        }
        if self.settings.writes_internal_topics && self.entries().any(|(_, entry)| entry.migrated) {
            let message = "the output's state was found unused, and its removal has begun. Write to a new target, which is \
                           built from startingOffsets. To keep the target, first let `lockstep cleanup` finish the removal";
            return Some(Problem::new(ProblemKind::Invalid, message));
        }
        let cause = self.entries().find_map(|(_, entry)| self.conflict_with(entry))?;
        let remedy =
            "To leave those rows alone, write to a new target, which is built from startingOffsets. To start afresh";
        Some(Problem::new(ProblemKind::Invalid, format!("{cause}. {remedy}, {}", self.settings.how_to_clear)))
    }

    /// Why this revision's rows cannot join those that an entry shows the target to have.
    fn conflict_with(&self, entry: &Entry) -> Option<String> {
        let settings = &self.settings;
        let builds_new_target = matches!(self.assignment.role, Role::Candidate { .. }) && !self.shadow;
        if builds_new_target && entry.has_rows_of_other_candidate(&settings.sql) {
            return Some(format!(
                "revision {} wrote to this target with other SQL and never took over, so going on would mix the rows \
                 of the two",
                entry.revision
            ));
        }
        if entry.has_other_fingerprint(settings.fingerprint.as_deref()) {
            let rebuild = match settings.fingerprint {
                Some(_) => ". To keep the target and build the state again from history, set upgrade.state: Rebuild",
                None => "",
            };
            return Some(format!(
                "the target's rows were made with other keys or aggregates ({}) than this query has ({}), so going on \
                 would count wrongly{rebuild}",
                entry.fingerprint.as_deref().unwrap_or("none"),
                settings.fingerprint.as_deref().unwrap_or("none"),
            ));
        }
        None
    }

    fn superseded(&self) -> Option<Problem> {
        let mut entries = self.assignment.partitions.iter().filter_map(|partition| self.entry(partition));
        let entry = entries.find(|entry| entry.epoch > self.assignment.epoch && entry.owner != self.settings.owner)?;
        let message = format!(
            "superseded: {} has taken over with epoch {}, which is above this one's {}",
            entry.owner, entry.epoch, self.assignment.epoch
        );
        Some(Problem::new(ProblemKind::Superseded, message))
    }

    fn refused_seek(&self) -> Option<Problem> {
        let (partition, entry) = self.seek_that_would_count_again()?;
        let message = format!(
            "spec.seek: the request {} is refused, because it goes back from offset {} of {partition}, and the aggregate \
             would count those records twice. Remove it, seek forward, or write to a new target",
            self.assignment.seek.as_ref()?,
            entry.until
        );
        Some(Problem::new(ProblemKind::Invalid, message))
    }

    fn partition_problem(&self, partition: &Partition, state: &PartitionState) -> Option<Problem> {
        if state.is_writer() && self.is_recreated(partition) {
            let message = format!(
                "{partition} is stopped at offset {}: the topic was deleted and created again, or is on \
                 another cluster, so that offset no longer names the same record. To go on, seek: set \
                 spec.seek, with `to: earliest` for all of the new topic",
                state.position
            );
            return Some(Problem::new(ProblemKind::Stopped, message));
        }
        if let Some(stop) = state.current_stop() {
            return Some(Problem::new(ProblemKind::Stopped, &stop.message));
        }
        if !state.is_writer() {
            return None;
        }
        Some(Problem::new(ProblemKind::Warning, warning(partition, state, self.entry(partition)?)?))
    }
}

/// What is worth knowing about a claimed partition that is not stopped.
fn warning(partition: &Partition, state: &PartitionState, entry: &Entry) -> Option<String> {
    if let Some(log) = state.log
        && log.held_since.is_some_and(|at| log.seen_at.saturating_sub(at) >= LONG_TRANSACTION)
        && state.position >= log.bounds.end
    {
        let offset = log.bounds.end;
        return Some(format!(
            "{partition} is waiting at offset {offset} for an open upstream transaction to commit or abort"
        ));
    }
    if let Some(end) = entry.ending.as_ref().map(|ending| ending.offset) {
        if state.position > end {
            return Some(format!(
                "{partition} is already at offset {}, past the ending offset {end}, so nothing is read; to read that \
                 range again, seek to it",
                state.position
            ));
        }
        if state.log.is_some_and(|log| log.bounds.high_watermark < end) {
            return Some(format!(
                "{partition} is to end at offset {end}, which its log has not reached; waiting for more records"
            ));
        }
    }
    let gap = entry.last_gap?;
    if gap.from < gap.until {
        return Some(format!(
            "{partition} lost offsets {} to {}, which were removed from the log before they were read",
            gap.from,
            gap.until - 1
        ));
    }
    Some(format!("{partition} went back from offset {} to {}, where the log ended", gap.from, gap.until))
}
