//! The resource's status.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{self as meta, Time};
use lockstep_crds::spec::Output;
use lockstep_crds::status::{CandidateStatus, CommittedRange, MAX_RANGES, OutputStatus, StreamPipelineStatus};
use lockstep_protocol::{RestoreProgress, StateSize};

use super::metadata::selector;
use super::{Positions, Row};
use crate::observe::ParsedSnapshot;
use crate::plan::{Condition, Plan, RevisionState, StatusSummary, progress_of, truncate_message};

/// The most ranges in one status, over all outputs. With the longest topic names they take about 300 KiB.
const MAX_RANGES_IN_ALL: usize = 1024;

/// The status that a plan calls for. It holds no time of its own, so an idle pipeline's never changes.
pub fn status(
    parsed: &ParsedSnapshot,
    plan: &Plan,
    positions: &Positions,
    before: &StreamPipelineStatus,
    now: &Time,
) -> StreamPipelineStatus {
    let generation = parsed.snapshot.pipeline.metadata.generation.unwrap_or_default();

    let mut status = StreamPipelineStatus {
        observed_generation: generation,
        phase: plan.summary.phase,
        conditions: conditions(&plan.summary, generation, &before.conditions, now),
        candidate: candidate_status(plan),
        ..StreamPipelineStatus::default()
    };
    let revision = plan.state.active.as_ref().map(RevisionState::number);
    let labels: Vec<_> =
        selector(&parsed.identity, revision).iter().map(|(key, value)| format!("{key}={value}")).collect();
    status.selector = Some(labels.join(","));
    let Some(active) = &plan.state.active else { return status };
    let count = |count: usize| i32::try_from(count).unwrap_or(i32::MAX);
    let replicas = if active.running { active.desired_size(&plan.state.settings) } else { 0 };
    let workers = (0..replicas).map(|ordinal| active.worker(ordinal));
    let outputs = parsed.revisions.get(&active.number()).map_or(&[][..], |revision| &revision.spec.outputs);
    let ranges = MAX_RANGES.min(MAX_RANGES_IN_ALL / outputs.len().max(1));
    status.revision = Some(active.number().into());
    status.replicas = count(replicas as usize);
    status.ready_replicas = count(workers.filter_map(|worker| parsed.observed.current_report(worker)).count());
    status.partitions = count(active.partition_count());
    status.outputs = outputs
        .iter()
        .map(|output| {
            output_status(parsed, active, output, positions.0.get(&output.name).map_or(&[], Vec::as_slice), ranges)
        })
        .collect();
    status.lag = status.outputs.iter().map(|output| output.lag).reduce(|a, b| Some(a?.max(b?))).flatten();
    status
}

fn candidate_status(plan: &Plan) -> Option<CandidateStatus> {
    let progress = plan.candidate_progress.as_ref()?;
    Some(CandidateStatus {
        revision: plan.state.candidate.as_ref()?.number().into(),
        behind: progress.behind.map(signed),
        message: truncate_message(&progress.message),
    })
}

fn output_status(
    parsed: &ParsedSnapshot,
    active: &RevisionState,
    output: &Output,
    rows: &[Row],
    ranges: usize,
) -> OutputStatus {
    let workers = (0..active.size).map(|ordinal| active.worker(ordinal));
    let answers: Vec<_> =
        workers.filter_map(|worker| progress_of(parsed.observed.current_report(worker)?, &output.name)).collect();
    let problems = answers.iter().flat_map(|progress| &progress.problems);
    let state = |size: fn(StateSize) -> u64| {
        answers.iter().filter_map(|progress| progress.state).map(size).reduce(u64::saturating_add).map(signed)
    };
    let total = |count: fn(&Row) -> u64| rows.iter().map(count).fold(0, u64::saturating_add);
    let is_known = active.partitions.is_some()
        && rows.len() == active.partition_count()
        && rows.iter().all(|row| row.lag.is_some());
    OutputStatus {
        name: output.name.clone(),
        delivery: output.delivery_in_force(),
        lag: is_known.then(|| signed(total(|row| row.lag.unwrap_or(0)))),
        bad_records: Some(signed(total(|row| row.bad))).filter(|&count| count > 0),
        lost_records: Some(signed(total(|row| row.lost))).filter(|&count| count > 0),
        late_records: Some(signed(total(|row| row.late))).filter(|&count| count > 0),
        state_keys: state(|size| size.keys),
        state_bytes: state(|size| size.bytes),
        state_disk_bytes: state(|size| size.disk_bytes).filter(|&bytes| bytes > 0),
        restore_percent: RestoreProgress::sum(answers.iter().filter_map(|progress| progress.restore))
            .map(|restore| signed(restore.percent())),
        expired_keys: state(|size| size.expired_keys).filter(|&count| count > 0),
        shared_keys: state(|size| size.shared_keys).filter(|&count| count > 0),
        message: problems.min_by_key(|problem| problem.kind).map(|problem| truncate_message(&problem.message)),
        committed: (rows.iter().take(ranges))
            .map(|row| CommittedRange {
                topic: row.topic.clone(),
                partition: row.partition,
                from: row.from,
                until: row.until,
            })
            .collect(),
    }
}

fn signed(count: u64) -> i64 {
    i64::try_from(count).unwrap_or(i64::MAX)
}

/// `Ready`, `Reconciling` and `Stalled`, of which exactly one is true.
pub fn conditions(
    summary: &StatusSummary,
    generation: i64,
    before: &[meta::Condition],
    now: &Time,
) -> Vec<meta::Condition> {
    let condition = |(name, condition): (&str, Condition)| {
        let holds = summary.condition == condition;
        let status = if holds { "True" } else { "False" };
        let unchanged = before.iter().find(|old| old.type_ == name && old.status == status);
        meta::Condition {
            type_: name.to_owned(),
            status: status.to_owned(),
            reason: summary.reason.to_string(),
            message: if holds || condition == Condition::Ready { summary.message.clone() } else { String::new() },
            observed_generation: Some(generation),
            last_transition_time: unchanged.map_or(now, |old| &old.last_transition_time).clone(),
        }
    };
    [("Ready", Condition::Ready), ("Reconciling", Condition::Reconciling), ("Stalled", Condition::Stalled)]
        .map(condition)
        .into()
}

/// Whether two statuses differ in more than the numbers that move with every batch.
pub fn is_significant_change(before: &StreamPipelineStatus, after: &StreamPipelineStatus) -> bool {
    let without_counts = |status: &StreamPipelineStatus| StreamPipelineStatus {
        candidate: status.candidate.clone().map(|candidate| CandidateStatus { behind: None, ..candidate }),
        lag: None,
        outputs: Vec::new(),
        ..status.clone()
    };
    without_counts(before) != without_counts(after)
}
