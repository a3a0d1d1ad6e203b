//! Holds a candidate's failures against the active revision's. One that they share does not count.

use lockstep_crds::spec::Seek;
use lockstep_protocol::{BadRecordCounts, Partition, PartitionProgress, ProblemKind, Progress};

use super::liveness::{Liveness, progress_of, with_output_name};
use super::{Observed, RevisionState};

/// From how many records a share of bad ones is judged before the candidate has caught up.
const EARLY_RECORDS: u64 = 1000;

/// What the active revision has last said. Its reports count even if it is dead, since the records stay the same.
pub(super) struct Baseline<'a> {
    pub active: &'a RevisionState,
    pub observed: &'a Observed,
}

/// What it means that a candidate has stopped at a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum StopCause {
    /// The active revision has stopped there too.
    Shared,
    /// The active revision has not come to that record yet.
    Undecided,
    /// The fault is the candidate's.
    Own,
}

/// When the share of bad records is judged.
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

    fn share(self) -> f64 {
        self.bad as f64 / self.records.max(1) as f64
    }
}

impl Baseline<'_> {
    /// Judges a stop of an output that builds a new target.
    pub fn stop(&self, partition: &Partition, offset: i64) -> StopCause {
        let reports = self.observed.reports_of(self.active.number());
        let outputs = reports.flat_map(|(_, report)| &report.outputs);
        let there: Vec<&PartitionProgress> =
            outputs.flat_map(|output| &output.progress.partitions).filter(|at| at.partition == *partition).collect();
        let topics = self.active.partitions.as_ref().map(|set| &set.0);
        let reads_it = self.active.running && topics.is_some_and(|topics| topics.contains_key(&partition.topic));
        // An output that has stopped earlier will never come to the record.
        let settled =
            there.iter().filter(|at| at.stopped_at.is_some() || at.claimed.is_some_and(|c| c.range.until > offset));
        if there.iter().any(|at| at.stopped_at == Some(offset)) {
            StopCause::Shared
        } else if reads_it && settled.count() < self.active.template.outputs.len() {
            StopCause::Undecided
        } else {
            StopCause::Own
        }
    }

    /// Why a candidate that has stopped at a record fails, if it does.
    pub fn own_stop(&self, liveness: &Liveness) -> Option<String> {
        liveness.progress().find_map(|(output, progress)| {
            let mut stops = progress.partitions.iter().filter_map(|at| Some((&at.partition, at.stopped_at?)));
            let own = stops.find(|(partition, at)| progress.shadow || self.stop(partition, *at) == StopCause::Own);
            let mut problems = progress.problems.iter().filter(|problem| problem.kind == ProblemKind::Stopped);
            match own {
                Some((partition, offset)) => {
                    let place = partition.to_string();
                    let named = problems.clone().find(|problem| problem.message.contains(&place));
                    Some(named.or(problems.next()).map_or_else(
                        || format!("output {output}: {place} stopped at offset {offset}"),
                        |problem| with_output_name(output, problem),
                    ))
                }
                None => problems.next().filter(|_| progress.shadow).map(|problem| with_output_name(output, problem)),
            }
        })
    }

    /// Why a candidate whose source is on another Kafka cluster fails, if it does. It would stop at every position,
    /// unless the seek that it came with gives it new ones.
    pub fn other_cluster(&self, liveness: &Liveness, seek: Option<&Seek>) -> Option<String> {
        let is_shared = |output: &str| {
            let mut reports = self.observed.reports_of(self.active.number());
            reports.any(|(_, report)| progress_of(report, output).is_some_and(|active| active.reads_other_cluster))
        };
        let is_moved = |output: &str| seek.is_some_and(|seek| seek.request_for(output).is_some());
        let mut strays = liveness.progress().filter(|(_, progress)| progress.shadow && progress.reads_other_cluster);
        let (output, _) = strays.find(|(output, _)| !is_shared(output) && !is_moved(output))?;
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
        candidate.template.outputs.iter().find_map(|output| {
            let answers = || liveness.progress().filter(|(name, _)| name == output).map(|(_, progress)| progress);
            let (own, base) = if answers().any(|progress| progress.shadow) {
                compared(answers().filter_map(|progress| progress.comparison))
            } else {
                (claimed(candidate, self.observed, output), self.counts(output))
            };
            // A rebuild may meet the bad records of all history in its first batch, so it is failed early only when
            // it has more of them than the active revision has met in all.
            let beyond_doubt = own.records >= EARLY_RECORDS
                && own.bad.saturating_sub(base.bad) as f64 > tolerance * own.records as f64;
            let excess = own.share() - base.share() > tolerance + f64::EPSILON;
            (excess && (beyond_doubt || phase == UpgradePhase::Promotion)).then(|| {
                format!(
                    "output {output}: {} of {} records were bad ({:.1}%), against {:.1}% for revision {}; mend the \
                     query, or raise spec.upgrade.badRecordTolerance",
                    own.bad,
                    own.records,
                    own.share() * 100.0,
                    base.share() * 100.0,
                    self.active.number()
                )
            })
        })
    }

    /// The active revision's counts for the output of this name, or else for its worst.
    fn counts(&self, output: &str) -> RecordCounts {
        let outputs = &self.active.template.outputs;
        let has_namesake = outputs.iter().any(|name| name == output);
        (outputs.iter().filter(|name| !has_namesake || *name == output))
            .map(|name| claimed(self.active, self.observed, name))
            .max_by(|a, b| a.share().total_cmp(&b.share()))
            .unwrap_or_default()
    }
}

fn compared(comparisons: impl Iterator<Item = BadRecordCounts>) -> (RecordCounts, RecordCounts) {
    comparisons.fold(Default::default(), |(own, base): (RecordCounts, RecordCounts), each| {
        (own.plus(each.records, each.bad), base.plus(each.records, each.active_bad))
    })
}

/// Adds up an output's ledger entries. Two workers may both list a partition that is moving, and it counts once.
fn claimed(revision: &RevisionState, observed: &Observed, output: &str) -> RecordCounts {
    let answers = observed.reports_of(revision.number()).filter_map(|(_, report)| progress_of(report, output));
    let mut entries: Vec<_> = (answers.flat_map(|progress: &Progress| &progress.partitions))
        .filter_map(|at| Some((&at.partition, at.claimed?)))
        .collect();
    entries.sort_by_key(|(partition, entry)| (*partition, std::cmp::Reverse(entry.records)));
    entries.dedup_by_key(|(partition, _)| *partition);
    entries.iter().fold(RecordCounts::default(), |counts, (_, entry)| counts.plus(entry.records, entry.bad_records))
}
