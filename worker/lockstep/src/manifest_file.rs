//! Reads the manifest that a command is given.

use std::io::Read;
use std::path::{Path, PathBuf};

use lockstep_connector::Secrets;
use lockstep_crds::manifest::{self, Manifest};
use lockstep_runtime::Pipeline;

use crate::exit::Failure;

/// Reads a manifest from a file, or from standard input if the path is `-`.
pub fn read(file: &Path, secrets_dir: Option<PathBuf>) -> Result<Pipeline, Failure> {
    let unreadable = |error| Failure::Invalid(format!("{} cannot be read: {error}", file.display()));
    let input: Box<dyn Read> = if file == Path::new("-") {
        Box::new(std::io::stdin())
    } else {
        Box::new(std::fs::File::open(file).map_err(unreadable)?)
    };
    let mut bytes = Vec::new();
    input.take(manifest::MAX_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    let manifest = Manifest::parse(&bytes)?;
    Ok(Pipeline { manifest, secrets: Secrets::new(secrets_dir.clone()), functions_dir: secrets_dir })
}
