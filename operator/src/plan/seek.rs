//! Makes a seek all or nothing.
//!
//! Only workers can tell whether a request would make an aggregate count records twice, and each knows only its own
//! partitions. So a request is first held: the partitions that it concerns wait, and every worker judges it. One refusal
//! withdraws it before any position has moved.
//!
//! A request that comes with an edit is not published until the edit has taken over, since it is the new query that the
//! user wants to replay with.

use lockstep_crds::spec::Seek;
use lockstep_protocol::{Epoch, ProblemKind, Progress};
use serde::{Deserialize, Serialize};

use super::liveness::{Liveness, progress_of};
use super::{DesiredSpec, RevisionState, State, truncate_message};

/// The workers' verdict on the spec's seek request.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum SeekVerdict {
    #[default]
    Pending,
    /// They are not asked until the spec's revision is the active one.
    Deferred,
    Accepted,
    /// A worker has refused the request, for this cause.
    Refused(String),
}

/// The verdict to start from, or to go on with, now that the spec has been read.
pub(super) fn verdict_for_spec(before: &State, desired: &DesiredSpec) -> SeekVerdict {
    let is_revised = desired.template != before.template;
    let is_active = before.active.as_ref().is_none_or(|active| active.template == desired.template);
    let is_new = desired.settings.seek != before.settings.seek;
    // Edits that are made during a suspension take effect together.
    let comes_with_edit = desired.settings.seek.is_some() && !is_active && (is_revised || before.settings.suspend);
    match &before.seek_verdict {
        _ if is_new && comes_with_edit => SeekVerdict::Deferred,
        _ if is_new => SeekVerdict::Pending,
        SeekVerdict::Deferred if is_active => {
            SeekVerdict::Refused("the request came with an edit that has been withdrawn".to_owned())
        }
        verdict => verdict.clone(),
    }
}

/// One worker's progress on one output, if it has reported since the request was published.
struct Answer<'a> {
    ordinal: u32,
    output: &'a str,
    progress: Option<&'a Progress>,
}

impl Answer<'_> {
    fn accepts(&self) -> Option<bool> {
        self.progress?.accepts_seek
    }
}

fn answers<'a>(seek: &Seek, active: &'a RevisionState, liveness: &Liveness<'a>, epoch: Epoch) -> Vec<Answer<'a>> {
    let mut answers = Vec::new();
    for &ordinal in active.worker_set.workers.keys() {
        for output in active.template.outputs.iter().filter(|output| seek.request_for(output).is_some()) {
            let progress = liveness.reports.get(&ordinal).and_then(|report| progress_of(report, output));
            answers.push(Answer { ordinal, output, progress: progress.filter(|progress| progress.epoch >= epoch) });
        }
    }
    answers
}

/// The verdict on a request that was published with this epoch.
pub(super) fn judge(seek: &Seek, active: &RevisionState, liveness: &Liveness, epoch: Epoch) -> SeekVerdict {
    let answers = answers(seek, active, liveness, epoch);
    if let Some(refusal) = answers.iter().find(|answer| answer.accepts() == Some(false)) {
        let mut problems = refusal.progress.iter().flat_map(|progress| &progress.problems);
        let cause = problems.find(|problem| problem.kind == ProblemKind::Invalid);
        let cause = cause.map_or("spec.seek is refused", |problem| &problem.message);
        return SeekVerdict::Refused(truncate_message(&format!("output {}: {cause}", refusal.output)));
    }
    let is_assigned = active.partitions.is_some() && active.assigned_count() == active.partition_count();
    if is_assigned && answers.iter().all(|answer| answer.accepts() == Some(true)) {
        SeekVerdict::Accepted
    } else {
        SeekVerdict::Pending
    }
}

/// Says whom a request waits for, if it is holding workers up. No time limit ends that wait: going on from the old
/// positions might write just what the user has asked to skip.
pub(super) fn hold(state: &State, liveness: &Liveness) -> Option<String> {
    let seek = state.held_seek()?;
    let active = state.active.as_ref().filter(|active| active.running)?;
    let judges = match answers(seek, active, liveness, state.epoch).iter().find(|answer| answer.accepts().is_none()) {
        Some(awaited) => format!("{} has judged it for output {}", liveness.worker(awaited.ordinal), awaited.output),
        None => "every worker has judged it".to_owned(),
    };
    Some(format!("the seek request {} holds its outputs until {judges}, or spec.seek is removed", seek.request))
}
