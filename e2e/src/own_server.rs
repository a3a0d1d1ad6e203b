//! A database server that belongs to one test, which may therefore change its global settings.

use std::path::PathBuf;
use std::process::Command;

use crate::services::{setting, testbed};

/// A test bed of its own. Dropping this stops it.
pub struct OwnServer {
    /// The file that sets its addresses.
    env: PathBuf,
}

impl OwnServer {
    /// Starts `postgres`, `mariadb` or `mysql`.
    pub fn start(part: &str) -> Self {
        Self { env: testbed(&["up", part]).into() }
    }

    /// The `host:port` of `POSTGRES` or `MYSQL`.
    pub fn address(&self, name: &str) -> String {
        self.run(&format!("echo $TESTBED_{name}"))
    }

    /// A path among its data.
    pub fn path(&self, name: &str) -> PathBuf {
        self.env.with_file_name(name)
    }

    fn run(&self, script: &str) -> String {
        let mut bash = Command::new("bash");
        let output =
            bash.args(["-c", &format!("source \"$0\" && {script}")]).arg(&self.env).arg(setting("SCRIPT")).output();
        String::from_utf8(output.unwrap().stdout).unwrap().trim().to_owned()
    }
}

impl Drop for OwnServer {
    fn drop(&mut self) {
        self.run("\"$1\" down");
    }
}
