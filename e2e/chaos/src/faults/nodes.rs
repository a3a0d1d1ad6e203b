//! Stopping a node, pausing it, and cutting it off.

use std::thread::sleep;
use std::time::Duration;

use lockstep_blackbox::cluster::docker;
use lockstep_e2e::wait_for;

use super::{Effect, met};
use crate::node::Node;
use crate::plan::Kind;

/// Ends the node with no warning, as a power cut would.
pub fn stop(length: Duration) -> Effect {
    let effect = lose(&["stop", "-t", "0"], "start", length)?;
    wait_for("the node to boot", || Node::Fragile.run("pidof kubelet"));
    Ok(effect)
}

pub fn pause(length: Duration) -> Effect {
    lose(&["pause"], "unpause", length)
}

fn lose(loss: &[&str], repair: &str, length: Duration) -> Effect {
    let workers = met(Node::Fragile.processes("/usr/local/bin/lockstep worker ").len() as u64, "workers on the node")?;
    let node = Node::Fragile.name();
    docker(&[loss, &[&node]].concat());
    sleep(length);
    docker(&[repair, &node]);
    Ok(workers)
}

/// Drops, without a word to either end, the packets between these ports and the node or its pods.
pub fn cut(node: Node, kind: Kind, ports: &[String], length: Duration) -> Effect {
    let (table, ports, seconds) = (format!("inet {kind:?}"), ports.join(", "), length.as_secs_f32());
    let listing = node.run(&format!(
        "nft -f - <<RULES
        table {table} {{
          chain leaving {{ type filter hook postrouting priority 0; tcp dport {{ {ports} }} counter drop; }}
          chain arriving {{ type filter hook prerouting priority 0; tcp sport {{ {ports} }} counter drop; }}
        }}\nRULES
        sleep {seconds}
        nft list table {table}
        nft delete table {table}"
    ))?;
    let counters =
        listing.split("packets ").skip(1).map(|rest| rest.split(' ').next().unwrap().parse::<u64>().unwrap());
    met(counters.sum(), &format!("packets dropped on the {node:?} node"))
}
