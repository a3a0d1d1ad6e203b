//! Running pipelines with `lockstep run`.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use lockstep_e2e::{Finished, Process, binary, unique};
use tempfile::TempDir;

use crate::Pipeline;

/// A folder for manifests, secrets and state, which successive runs share.
pub struct Workspace(TempDir);

impl Default for Workspace {
    fn default() -> Self {
        let workspace = Self(TempDir::new().unwrap());
        fs::create_dir(workspace.path("secrets")).unwrap();
        workspace
    }
}

impl Workspace {
    /// A path inside the folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Sets the secret `NAME/KEY`, in one step, as the kubelet would.
    pub fn set_secret(&self, reference: &str, value: &str) {
        let (draft, path) = (self.path("draft"), self.path("secrets").join(reference));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&draft, value).unwrap();
        fs::rename(draft, path).unwrap();
    }

    /// Starts `lockstep run` on any text, with further arguments.
    pub fn run_manifest(&self, manifest: impl AsRef<[u8]>, arguments: &[&str]) -> Process {
        self.run_binary("lockstep", manifest, arguments)
    }

    /// The same with another build of `lockstep`, such as a release's.
    pub fn run_binary(&self, name: &str, manifest: impl AsRef<[u8]>, arguments: &[&str]) -> Process {
        let file = self.path(&format!("{}.yaml", unique("pipeline")));
        fs::write(&file, manifest).unwrap();
        let mut command = Command::new(binary(name));
        command.current_dir(&self.0).arg("run").arg(file).args(["--secrets", "secrets", "--state-dir", "state"]);
        Process::spawn(command.args(arguments))
    }

    /// Starts the pipeline.
    pub fn run(&self, pipeline: &Pipeline) -> Process {
        self.run_manifest(pipeline.yaml(), &[])
    }

    /// Runs the pipeline with `--until-caught-up`, however that ends.
    #[track_caller]
    pub fn try_catch_up(&self, pipeline: &Pipeline) -> Finished {
        self.run_manifest(pipeline.yaml(), &["--until-caught-up"]).wait()
    }

    /// Runs the pipeline with `--until-caught-up`, which must succeed.
    #[track_caller]
    pub fn catch_up(&self, pipeline: &Pipeline) -> Finished {
        self.try_catch_up(pipeline).expect(0, &[])
    }
}
