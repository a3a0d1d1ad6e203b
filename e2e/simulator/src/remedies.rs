//! What the user does about a rebuild that cannot go on: just what its message says.

use crate::world::World;

/// After this many, the run fails for not settling.
const MAX_REMEDIES: u64 = 3;

/// Edits the spec, if its own revision has failed or is stuck with a message that names a remedy.
pub fn follow_message_of_rebuild(world: &mut World) {
    let World { api, sinks, checker, now, .. } = world;
    if !api.spec.allows_rebuilds() || checker.counts.remedies >= MAX_REMEDIES {
        return;
    }
    let mut messages = Vec::from_iter(api.state.failed_upgrade.iter().map(|failed| failed.cause.as_str()));
    if api.active_revision() == Some(&api.spec.revision) {
        let reports = api.reports.iter().filter(|(worker, _)| worker.revision == api.assignment.active.revision);
        let problems = reports.flat_map(|(_, report)| &report.outputs).flat_map(|output| &output.progress.problems);
        messages.extend(problems.map(|problem| problem.message.as_str()));
    }
    let says = |words: &str| messages.iter().any(|message| message.contains(words));
    let mut revision = api.spec.revision.clone();
    revision.version = *now as u32;
    if says("apply its spec again") {
        revision.shape = sinks.shapes.get(&revision.targets[0]).copied().unwrap_or(revision.shape);
    } else if says("has appended the open windows") || says("was started again during the handover") {
        revision.targets[0].table = revision.version;
    } else if !says("make the edit again") {
        return;
    }
    let messages = format!("{messages:?}");
    api.edit(|spec| spec.revision = revision);
    checker.counts.remedies += 1;
    world.trace(format_args!("the user does as {messages} says"));
}
