//! Compares a candidate's failures with the active revision's. A failure that they share does not fail the upgrade.

use lockstep_crds::spec::Seek;
use lockstep_protocol::{BadRecordCounts, Partition, PartitionProgress, ProblemKind, Progress};

use super::liveness::{Liveness, progress_of, with_output_name};
use super::{Observed, RevisionState};

/// From how many records a share of bad ones is judged before the candidate has caught up.
const EARLY_RECORDS: u64 = 1000;

/// The active revision's last reports. They count even if its workers are dead, since the records stay the same.
pub(super) struct Baseline<'a> {
    pub active: &'a RevisionState,
    pub observed: &'a Observed,
}

/// Whose fault it is that a candidate has stopped at a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum StopCause {
    /// The active revision has stopped there too.
    Shared,
    /// The active revision has not come to that record yet.
    Undecided,
    /// The fault is the candidate's.
    Own,
}

/// The point of an upgrade at which the share of bad records is judged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum UpgradePhase {
    CatchingUp,
    Promotion,
}

#[derive(Clone, Copy, Default)]
struct RecordCounts {
    records: u64,
    bad: u64,
}

impl RecordCounts {
    fn plus(self, records: u64, bad: u64) -> Self {
        Self { records: self.records.saturating_add(records), bad: self.bad.saturating_add(bad) }
    }

    fn bad_share(self) -> f64 {
        self.bad as f64 / self.records.max(1) as f64
    }
}

impl Baseline<'_> {
    /// Judges a stop of an output that builds a new target.
    pub fn stop_cause(&self, partition: &Partition, offset: i64) -> StopCause {
        let outputs = self.observed.reports_of(self.active.number()).flat_map(|(_, report)| &report.outputs);
        let of_active: Vec<&PartitionProgress> =
            outputs.flat_map(|output| &output.progress.partitions).filter(|at| at.partition == *partition).collect();
        if of_active.iter().any(|at| at.stopped_at == Some(offset)) {
            return StopCause::Shared;
        }
        let reads_topic = self.active.running
            && self.active.partitions.as_ref().is_some_and(|set| set.0.contains_key(&partition.topic));
        // An output that has stopped earlier will never come to the record.
        let is_decided = |at: &PartitionProgress| {
            at.stopped_at.is_some() || at.claimed.is_some_and(|claimed| claimed.range.until > offset)
        };
        let decided_outputs = of_active.iter().filter(|at| is_decided(at)).count();
        if reads_topic && decided_outputs < self.active.template.outputs.len() {
            StopCause::Undecided
        } else {
            StopCause::Own
        }
    }

    /// Why a candidate that has stopped at a record fails, if it does.
    pub fn own_stop(&self, liveness: &Liveness) -> Option<String> {
        liveness.progress().find_map(|(output, progress)| self.own_stop_of_output(output, progress))
    }

    fn own_stop_of_output(&self, output: &str, progress: &Progress) -> Option<String> {
        let problems: Vec<_> =
            progress.problems.iter().filter(|problem| problem.kind == ProblemKind::Stopped).collect();
        for at in &progress.partitions {
            let Some(offset) = at.stopped_at else { continue };
            if !progress.shadow && self.stop_cause(&at.partition, offset) != StopCause::Own {
                continue;
            }
            // A report's problem names its partition only in its text, and workers of 0.1.0 send nothing else. The
            // text picks which message is shown, never whether the candidate fails.
            let partition = at.partition.to_string();
            let named = problems.iter().find(|problem| problem.message.contains(&partition));
            return Some(match named.or(problems.first()) {
                Some(problem) => with_output_name(output, problem),
                None => format!("output {output}: {partition} stopped at offset {offset}"),
            });
        }
        if progress.shadow { problems.first().map(|problem| with_output_name(output, problem)) } else { None }
    }

    /// Why a candidate whose source is on another Kafka cluster fails, if it does. It would stop at every position,
    /// unless the seek that it came with gives it new ones.
    pub fn other_cluster(&self, liveness: &Liveness, seek: Option<&Seek>) -> Option<String> {
        let is_shared = |output: &str| {
            let mut reports = self.observed.reports_of(self.active.number());
            reports.any(|(_, report)| progress_of(report, output).is_some_and(|active| active.reads_other_cluster))
        };
        let is_moved = |output: &str| seek.is_some_and(|seek| seek.request_for(output).is_some());
        let mut elsewhere = liveness.progress().filter(|(_, progress)| progress.shadow && progress.reads_other_cluster);
        let (output, _) = elsewhere.find(|(output, _)| !is_shared(output) && !is_moved(output))?;
        Some(format!(
            "output {output}: the source is now on another Kafka cluster, where the stored offsets name other records; \
             check bootstrapServers. To move there, undo the edit, then make it again together with a spec.seek"
        ))
    }

    /// Why a candidate has too many bad records, if it does.
    pub fn excess_bad_records(
        &self,
        candidate: &RevisionState,
        liveness: &Liveness,
        tolerance: f64,
        phase: UpgradePhase,
    ) -> Option<String> {
        for output in &candidate.template.outputs {
            let reported = || liveness.progress().filter(|(name, _)| name == output).map(|(_, progress)| progress);
            let (own, active) = if reported().any(|progress| progress.shadow) {
                shadow_counts(reported().filter_map(|progress| progress.comparison))
            } else {
                (ledger_counts(candidate, self.observed, output), self.active_counts(output))
            };
            // A rebuild may meet the bad records of all history in its first batch, so it is failed early only when
            // it has more of them than the active revision has met in all.
            let is_beyond_doubt = own.records >= EARLY_RECORDS
                && own.bad.saturating_sub(active.bad) as f64 > tolerance * own.records as f64;
            let exceeds_tolerance = own.bad_share() - active.bad_share() > tolerance + f64::EPSILON;
            if exceeds_tolerance && (is_beyond_doubt || phase == UpgradePhase::Promotion) {
                return Some(format!(
                    "output {output}: {} of {} records were bad ({:.1}%), against {:.1}% for revision {}; mend the \
                     query, or raise spec.upgrade.badRecordTolerance",
                    own.bad,
                    own.records,
                    own.bad_share() * 100.0,
                    active.bad_share() * 100.0,
                    self.active.number()
                ));
            }
        }
        None
    }

    /// The active revision's counts for the output of this name, or else for its worst.
    fn active_counts(&self, output: &str) -> RecordCounts {
        let outputs = &self.active.template.outputs;
        let has_namesake = outputs.iter().any(|name| name == output);
        (outputs.iter().filter(|name| !has_namesake || *name == output))
            .map(|name| ledger_counts(self.active, self.observed, name))
            .max_by(|a, b| a.bad_share().total_cmp(&b.bad_share()))
            .unwrap_or_default()
    }
}

/// Adds up what shadows have counted: the candidate's records, and the active revision's on the same offsets.
fn shadow_counts(comparisons: impl Iterator<Item = BadRecordCounts>) -> (RecordCounts, RecordCounts) {
    let mut own = RecordCounts::default();
    let mut active = RecordCounts::default();
    for each in comparisons {
        own = own.plus(each.records, each.bad);
        active = active.plus(each.records, each.active_bad);
    }
    (own, active)
}

/// Adds up an output's ledger entries. Two workers may both list a partition that is moving, and it counts once.
fn ledger_counts(revision: &RevisionState, observed: &Observed, output: &str) -> RecordCounts {
    let reported = observed.reports_of(revision.number()).filter_map(|(_, report)| progress_of(report, output));
    let mut entries: Vec<_> = (reported.flat_map(|progress| &progress.partitions))
        .filter_map(|at| Some((&at.partition, at.claimed?)))
        .collect();
    entries.sort_by_key(|(partition, entry)| (*partition, std::cmp::Reverse(entry.records)));
    entries.dedup_by_key(|(partition, _)| *partition);
    entries.iter().fold(RecordCounts::default(), |counts, (_, entry)| counts.plus(entry.records, entry.bad_records))
}
