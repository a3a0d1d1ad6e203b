//! Killing and freezing the processes of pods.

use std::time::Duration;

use lockstep_blackbox::cluster::get;
use lockstep_e2e::wait_until;

use super::Effect;
use crate::node::Node;
use crate::subject::Subject;

/// A process, by its id inside its node.
#[derive(Clone, Copy)]
pub struct Victim(Node, u32);

/// One of the pipeline's workers, of any revision.
pub fn worker(subject: &Subject, choice: usize) -> Result<Victim, String> {
    let command_line = format!("/usr/local/bin/lockstep worker --pipeline {} ", subject.deployed.name);
    let on = |node: Node| node.processes(&command_line).into_iter().map(move |id| Victim(node, id));
    let workers = Vec::from_iter(on(Node::ControlPlane).chain(on(Node::Fragile)));
    choice.checked_rem(workers.len()).map(|at| workers[at]).ok_or("no worker runs".to_owned())
}

pub fn operator() -> Result<Victim, String> {
    on_control_plane("lockstep-operator")
}

fn on_control_plane(program: &str) -> Result<Victim, String> {
    let found = Node::ControlPlane.processes(&format!("[^ ]*{program}( |$)"));
    found.first().map(|&id| Victim(Node::ControlPlane, id)).ok_or(format!("{program} does not run"))
}

pub fn kill(Victim(node, id): Victim) -> Effect {
    node.run(&format!("kill -KILL {id}"))?;
    Ok(format!("process {id} on the {node:?} node"))
}

/// The thaw is part of the same script, so it also happens on a node that is paused meanwhile.
pub fn freeze(Victim(node, id): Victim, length: Duration) -> Effect {
    let seconds = length.as_secs_f32();
    let fate =
        node.run(&format!("kill -STOP {id}; sleep {seconds}; kill -CONT {id} && echo thawed || echo replaced"))?;
    Ok(format!("process {id} on the {node:?} node, {fate} after {seconds:.1} s"))
}

pub fn restart_api_server() -> Effect {
    let killed = kill(on_control_plane("kube-apiserver")?)?;
    wait_until("the API server to serve pipelines again", || !get("/apis/lockstep.dev/v1alpha1").is_null());
    Ok(killed)
}
