//! Logs each decision as one line, with the namespace, pipeline, revision and epoch as fields.
//!
//! The pipeline's span has the first two as well, but a filter such as `--log warn` turns that span off.

use crate::observe::Identity;
use crate::plan::{BrokenInvariant, Event, Plan, RevisionState, State};

/// Logs the assignment and the takeovers of a plan that has just been recorded.
pub(crate) fn recorded(identity: &Identity, before: &State, plan: &Plan) {
    let Identity { namespace, name: pipeline, .. } = identity;
    let state = &plan.state;
    let epoch = state.epoch.0;
    if state.epoch != before.epoch {
        let assignment = state.assignment();
        tracing::info!(
            namespace,
            pipeline,
            revision = state.active_number(),
            epoch,
            previous_epoch = before.epoch.0,
            candidate = state.candidate.as_ref().map(RevisionState::number),
            workers = assignment.active.workers.len(),
            partitions = state.active.as_ref().map(RevisionState::assigned_count),
            seek = assignment.seek.as_ref().map(|seek| seek.request.as_str()),
            seek_is_held = assignment.seek.is_some().then_some(assignment.seek_is_held),
            "a new assignment is published"
        );
    }
    for takeover in &plan.takeovers {
        tracing::info!(
            namespace,
            pipeline,
            revision = takeover.revision,
            epoch,
            output = takeover.output,
            previous_owner = %takeover.previous.owner,
            previous_epoch = takeover.previous.epoch.0,
            "a ledger is taken over from another owner"
        );
    }
}

/// Logs an event. One that names no revision is logged with the active one. There is no state if planning failed.
pub(crate) fn event(identity: &Identity, event: &Event, state: Option<&State>) {
    let Identity { namespace, name: pipeline, .. } = identity;
    let Event { reason, revision, message } = event;
    let revision = revision.or(state.and_then(State::active_number));
    let epoch = state.map(|state| state.epoch.0);
    if reason.is_warning() {
        tracing::warn!(namespace, pipeline, revision, epoch, %reason, "{message}");
    } else {
        tracing::info!(namespace, pipeline, revision, epoch, %reason, "{message}");
    }
}

/// Logs that a plan broke an invariant. Unlike the event, this line does not wait for the status to be written.
pub(crate) fn withheld(identity: &Identity, invariant: &BrokenInvariant) {
    let Identity { namespace, name: pipeline, .. } = identity;
    tracing::error!(namespace, pipeline, %invariant, "a plan breaks an invariant, and is not recorded");
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::sync::Arc;

    use lockstep_crds::status::Phase;
    use lockstep_protocol::{Epoch, HighestClaim, Owner};
    use serde_json::{Value, json};

    use super::*;
    use crate::plan::{Reason, RevisionTemplate, StatusSummary, Takeover};

    /// The fields of each line that `log` writes.
    fn logged(log: impl FnOnce()) -> Vec<Value> {
        let (mut reader, writer) = std::io::pipe().unwrap();
        tracing::subscriber::with_default(tracing_subscriber::fmt().json().with_writer(Arc::new(writer)).finish(), log);
        let mut text = String::new();
        reader.read_to_string(&mut text).unwrap();
        text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()["fields"].take()).collect()
    }

    #[test]
    fn each_decision_is_one_line_that_names_its_pipeline_revision_and_epoch() {
        let identity = Identity { namespace: "ns".to_owned(), name: "p".to_owned(), uid: String::new() };
        let active = Some(RevisionState::new(2, RevisionTemplate::default(), 1));
        let previous = HighestClaim { epoch: Epoch(5), owner: Owner::resource("other") };
        let plan = Plan {
            state: State { epoch: Epoch(7), active, ..State::default() },
            evictions: Vec::new(),
            events: vec![Event::new(Reason::SeekAccepted, ""), Event::for_revision(3, Reason::UpgradeFailed, "")],
            takeovers: vec![Takeover { revision: 2, output: "out".to_owned(), previous }],
            candidate_progress: None,
            summary: StatusSummary::stalled(Phase::Degraded, Reason::UpgradeFailed, ""),
        };
        let lines = logged(|| {
            recorded(&identity, &State::default(), &plan);
            for each in &plan.events {
                event(&identity, each, Some(&plan.state));
            }
        });
        let key = |line: &Value| json!([line["namespace"], line["pipeline"], line["revision"], line["epoch"]]);
        let expected = [2, 2, 2, 3].map(|revision| json!(["ns", "p", revision, 7]));
        assert_eq!(lines.iter().map(key).collect::<Vec<_>>(), expected);
        assert_eq!((&lines[1]["output"], &lines[3]["reason"]), (&json!("out"), &json!("UpgradeFailed")));
    }
}
