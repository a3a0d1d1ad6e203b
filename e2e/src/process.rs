//! Running the product's binaries as a user would, and sending them signals.

use std::ffi::OsStr;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

pub use nix::sys::signal::Signal;
use nix::unistd::Pid;
use tempfile::NamedTempFile;

use crate::{wait_for, wait_until};

/// The path of a binary of this workspace, built with the same profile as the running test. `TESTBED_WORKER` may name
/// another `lockstep`.
pub fn binary(name: &str) -> PathBuf {
    if let Some(worker) = std::env::var_os("TESTBED_WORKER").filter(|_| name == "lockstep") {
        return worker.into();
    }
    let test = std::env::current_exe().unwrap();
    let beside = test.ancestors().skip(1).take(2).map(|directory| directory.join(name)).find(|path| path.is_file());
    beside.unwrap_or_else(|| panic!("{name} has not been built: run make test"))
}

/// Starts `lockstep` with these arguments.
pub fn lockstep(arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Process {
    Process::spawn(Command::new(binary("lockstep")).args(arguments))
}

/// A running program. Dropping this kills it, and prints the end of its log if the test is failing.
pub struct Process {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

/// How a program ended.
#[derive(Debug)]
pub struct Finished {
    /// The exit code, or 128 plus the signal that ended it.
    pub code: i32,
    /// All of standard output.
    pub stdout: String,
    /// All of standard error.
    pub stderr: String,
}

impl Finished {
    /// Asserts the exit code, and that standard error has each of the phrases, in any case.
    #[track_caller]
    pub fn expect(self, code: i32, phrases: &[&str]) -> Self {
        assert_eq!(self.code, code, "wrong exit code; it said:\n{}", self.stderr);
        assert!(mentions(&self.stderr, phrases), "it did not say {phrases:?}, but:\n{}", self.stderr);
        self
    }
}

impl Process {
    /// Starts any program, with its output captured.
    pub fn spawn(command: &mut Command) -> Self {
        let (stdout, stderr) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        command.stdin(Stdio::null()).stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        let child = command.spawn().unwrap_or_else(|error| panic!("could not start {command:?}: {error}"));
        Self { child, stdout, stderr }
    }

    /// The process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Sends a signal, such as `SIGSTOP` to freeze it.
    pub fn signal(&self, signal: Signal) {
        nix::sys::signal::kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    /// Whether it has not ended yet.
    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// What it has written to standard output so far.
    pub fn stdout(&self) -> String {
        text_of(&self.stdout)
    }

    /// What it has written to standard error so far.
    pub fn stderr(&self) -> String {
        text_of(&self.stderr)
    }

    /// Waits until one line of standard error has all of the phrases, in any case.
    #[track_caller]
    pub fn await_log(&mut self, phrases: &[&str]) {
        wait_until(&format!("a line with {phrases:?}"), || {
            let running = self.is_running();
            let found = self.stderr().lines().any(|line| mentions(line, phrases));
            assert!(found || running, "it ended without a line with {phrases:?}");
            found
        });
    }

    /// Waits until it ends by itself.
    #[track_caller]
    pub fn wait(mut self) -> Finished {
        let status = wait_for("the program to end", || self.child.try_wait().unwrap().ok_or("it still runs"));
        let code = status.code().or(status.signal().map(|signal| 128 + signal)).unwrap();
        Finished { code, stdout: self.stdout(), stderr: self.stderr() }
    }

    /// Sends a signal and waits until it ends.
    #[track_caller]
    pub fn stop(mut self, signal: Signal) -> Finished {
        assert!(self.is_running(), "it had ended before {signal} was sent");
        self.signal(signal);
        self.wait()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = (self.child.kill(), self.child.wait());
        if std::thread::panicking() {
            let log = self.stderr();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("--- process {} said:\n{}", self.id(), lines[lines.len().saturating_sub(40)..].join("\n"));
        }
    }
}

fn text_of(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&std::fs::read(file).unwrap()).into_owned()
}

fn mentions(text: &str, phrases: &[&str]) -> bool {
    let text = text.to_lowercase();
    phrases.iter().all(|phrase| text.contains(&phrase.to_lowercase()))
}
