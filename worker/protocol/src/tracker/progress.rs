use std::time::Duration;

use super::Tracker;
use super::state::{PartitionState, ReadMode};
use crate::{
    BadRecordCounts, ClaimedPosition, Epoch, HighestClaim, Partition, PartitionProgress, Problem, ProblemKind,
    Progress, Role,
};

/// How old a mark may be, beyond what the trigger explains, for reaching it to count as having caught up.
const CATCH_UP_SLACK: Duration = Duration::from_secs(5);
/// A shadow's successor starts at the stored position wherever the shadow is, so on a busy node it may trail by more.
const SHADOW_CATCH_UP_SLACK: Duration = Duration::from_secs(15);
/// Lag is unknown once the log's bounds are this old.
const BOUNDS_EXPIRY: Duration = Duration::from_secs(15);
/// Transactional producers always have a transaction open, so only one that stays open is worth a notice.
const LONG_TRANSACTION: Duration = Duration::from_secs(5);
/// Keeps a report small when every partition has the same trouble.
const MAX_PROBLEMS: usize = 8;

impl Tracker {
    /// The state of the output, for the report. Call it often: it is what notices that a candidate fell behind.
    pub fn progress(&mut self, now: Duration) -> Progress {
        let partitions: Vec<_> = self.partitions().map(|partition| self.progress_of(now, partition)).collect();
        let caught_up = !partitions.is_empty() && partitions.iter().all(|at| at.caught_up || at.stopped_at.is_some());
        self.lapses +=
            u64::from(self.was_caught_up && !caught_up && matches!(self.assignment.role, Role::Candidate { .. }));
        self.was_caught_up = caught_up;

        let mut problems: Vec<_> =
            self.refusal().into_iter().chain(self.supersession()).chain(self.refused_seek()).collect();
        problems.extend(self.states.iter().filter_map(|(partition, state)| self.partition_problem(partition, state)));
        problems.sort_by_key(|problem| problem.kind);
        problems.truncate(MAX_PROBLEMS);

        Progress {
            epoch: self.assignment.epoch,
            highest: self.highest(),
            shadow: self.shadow,
            reads_other_cluster: self.reads_other_cluster(),
            lapses: self.lapses,
            comparison: self.shadow.then(|| self.comparison()),
            state: None,
            accepts_seek: self.accepts_seek(),
            problems,
            partitions,
        }
    }

    /// The highest claim in the ledger, once that has been read.
    pub fn highest(&self) -> Option<HighestClaim> {
        let entry = self.ledger.as_ref()?.values().max_by_key(|entry| entry.epoch);
        Some(entry.map(|entry| HighestClaim { epoch: entry.epoch, owner: entry.owner.clone() }).unwrap_or_default())
    }

    /// Why this revision must not write the target at all.
    pub fn refusal(&self) -> Option<Problem> {
        let settings = &self.settings;
        let builds = matches!(self.assignment.role, Role::Candidate { .. }) && !self.shadow;
        let cause = self.entries().find_map(|(_, entry)| {
            if builds && entry.has_rows_of_other_candidate(&settings.sql) {
                return Some(format!(
                    "revision {} wrote to this target with other SQL and never took over, so going on would mix the \
                     rows of the two",
                    entry.revision
                ));
            }
            entry.has_other_fingerprint(settings.fingerprint.as_deref()).then(|| {
                format!(
                    "the target's rows were made with other keys or aggregates ({}) than this query has ({}), so going \
                     on would count wrongly",
                    entry.fingerprint.as_deref().unwrap_or("none"),
                    settings.fingerprint.as_deref().unwrap_or("none"),
                )
            })
        })?;
        let way_out = "Write to a new target, which is built from startingOffsets. To start afresh";
        Some(Problem::new(ProblemKind::Invalid, format!("{cause}. {way_out}, {}", settings.how_to_clear)))
    }

    fn reads_other_cluster(&self) -> bool {
        self.entries().filter(|(partition, _)| self.exists(partition)).any(|(partition, entry)| {
            self.topics.get(&partition.topic).is_some_and(|topic| topic.identity.is_on_other_cluster(&entry.source))
        })
    }

    fn supersession(&self) -> Option<Problem> {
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
        if state.claimed_epoch().is_some() && self.is_recreated(partition) {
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
        state.claimed_epoch()?;
        let held =
            state.log.filter(|log| log.held_since.is_some_and(|at| log.seen_at.saturating_sub(at) >= LONG_TRANSACTION));
        let ending = self.entry(partition)?.ending.as_ref().map(|ending| ending.offset);
        let message = match (held, self.entry(partition)?.last_gap) {
            (Some(log), _) if state.position >= log.bounds.end => format!(
                "{partition} is waiting at offset {} for an open upstream transaction to commit or abort",
                log.bounds.end
            ),
            _ if let Some(end) = ending.filter(|&end| state.position > end) => format!(
                "{partition} is already at offset {}, past the ending offset {end}, so nothing is read; to read that \
                 range again, seek to it",
                state.position
            ),
            _ if let Some(end) = ending.filter(|&end| state.log.is_some_and(|log| log.bounds.high_watermark < end)) => {
                format!(
                    "{partition} is to end at offset {end}, which its log has not reached; waiting for more records"
                )
            }
            (_, Some(gap)) if gap.from < gap.until => format!(
                "{partition} lost offsets {} to {}, which were removed from the log before they were read",
                gap.from,
                gap.until - 1
            ),
            (_, Some(gap)) => {
                format!("{partition} went back from offset {} to {}, where the log ended", gap.from, gap.until)
            }
            _ => return None,
        };
        Some(Problem::new(ProblemKind::Notice, message))
    }

    fn comparison(&self) -> BadRecordCounts {
        self.states.values().fold(BadRecordCounts::default(), |sum, state| match &state.mode {
            ReadMode::Shadow(counts) => BadRecordCounts {
                records: sum.records + counts.comparison.records,
                bad: sum.bad + counts.comparison.bad,
                active_bad: sum.active_bad + counts.comparison.active_bad,
            },
            _ => sum,
        })
    }

    fn progress_of(&self, now: Duration, partition: &Partition) -> PartitionProgress {
        let (state, entry, end) = (self.states.get(partition), self.entry(partition), self.end_of(partition));
        let writer = state.filter(|state| state.claimed_epoch().is_some());
        let recreated = self.is_recreated(partition);
        let slack = if self.shadow { SHADOW_CATCH_UP_SLACK } else { CATCH_UP_SLACK };
        let allowed_age = slack + self.settings.interval * 2 + self.settings.delay;
        let is_recent = |at: Option<Duration>| at.is_some_and(|at| now.saturating_sub(at) <= allowed_age);
        let log = state.and_then(|state| state.log).filter(|log| now.saturating_sub(log.seen_at) <= BOUNDS_EXPIRY);
        let at_end = state.zip(end).is_some_and(|(state, end)| state.position >= end);

        // A shadow has nothing to reach where the active revision has no position, or one that cannot be read any more.
        let unreadable = recreated || !self.exists(partition);
        let nothing_to_follow = self.shadow && (unreadable || at_end || entry.is_none_or(|at| at.epoch == Epoch::NONE));
        let catch_up_target = match state.map(|state| &state.mode) {
            Some(ReadMode::Shadow(_)) => entry.map(|entry| entry.until),
            _ => log.map(|log| end.map_or(log.bounds.end, |end| end.min(log.bounds.end))),
        };
        let lag = match state.zip(catch_up_target) {
            _ if nothing_to_follow || at_end => Some(0),
            Some((state, catch_up_target)) if !recreated => {
                Some(catch_up_target.saturating_sub(state.position).max(0).unsigned_abs())
            }
            _ => None,
        };
        let reached = match state {
            _ if nothing_to_follow => is_recent(self.read_at),
            Some(state) => is_recent(state.caught_up_as_of),
            None => false,
        };
        let is_in_the_log = |state: &PartitionState| {
            Some(state.position) == end || state.log.is_some_and(|log| state.position <= log.bounds.high_watermark)
        };
        // A run must not end on a stop that a seek is about to clear.
        let is_moving = self.assignment.role == Role::Active && self.is_seeking(partition);
        let stopped =
            |state: &&PartitionState| !is_moving && (state.current_stop().is_some() || (recreated && writer.is_some()));
        PartitionProgress {
            partition: partition.clone(),
            claimed: writer.and(entry).map(|entry| ClaimedPosition {
                range: entry.range(),
                switched_at: entry.switched_at,
                records: entry.records,
                bad_records: entry.bad_records,
                lost_records: entry.lost_records,
                late_records: entry.late_records(),
            }),
            lag,
            caught_up: matches!(self.assignment.role, Role::Candidate { .. }) && reached,
            stopped_at: state.filter(stopped).map(|state| state.position),
            is_stopped_later: false,
            done: at_end && writer.is_some_and(is_in_the_log) && !self.is_seeking(partition),
        }
    }
}
