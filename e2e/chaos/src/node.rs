//! Running commands inside the containers that are the cluster's nodes. No fault reaches outside the test bed.

use lockstep_blackbox::cluster::{control_plane, fragile_node, tool};
use lockstep_e2e::Process;

/// One of the cluster's two nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Node {
    ControlPlane,
    Fragile,
}

impl Node {
    /// The name of its container.
    pub fn name(self) -> String {
        match self {
            Self::ControlPlane => control_plane(),
            Self::Fragile => fragile_node(),
        }
    }

    /// Runs a shell script there, and gives what it printed. It fails while the node is stopped or paused.
    pub fn run(self, script: &str) -> Result<String, String> {
        let finished = Process::spawn(tool("docker").args(["exec", &self.name(), "sh", "-ec", script])).wait();
        match finished.code {
            0 => Ok(finished.stdout.trim().to_owned()),
            code => Err(format!("a command on the {self:?} node ended with {code} {}", finished.stderr.trim())),
        }
    }

    /// The ids of its processes whose command line matches, from its start.
    pub fn processes(self, command_line: &str) -> Vec<u32> {
        let found = self.run(&format!("pgrep -f '^{command_line}'")).unwrap_or_default();
        found.lines().map(|id| id.parse().unwrap()).collect()
    }
}
