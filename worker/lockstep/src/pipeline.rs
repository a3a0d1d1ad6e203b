//! One revision of a pipeline, with where its process finds things.

use std::io::Read;
use std::path::{Path, PathBuf};

use lockstep_connector::Secrets;
use lockstep_crds::manifest::{self, Manifest};

use crate::exit::Failure;

pub struct Pipeline {
    pub manifest: Manifest,
    pub secrets: Secrets,
    /// The folder that has the ConfigMaps of functions, as `NAME/KEY`.
    pub functions_dir: Option<PathBuf>,
}

impl Pipeline {
    /// Reads a manifest from a file, or from standard input if the path is `-`.
    pub fn read(file: &Path, secrets_dir: Option<PathBuf>) -> Result<Self, Failure> {
        let unreadable = |error| Failure::Invalid(format!("{} cannot be read: {error}", file.display()));
        let input: Box<dyn Read> = if file == Path::new("-") {
            Box::new(std::io::stdin())
        } else {
            Box::new(std::fs::File::open(file).map_err(unreadable)?)
        };
        let mut bytes = Vec::new();
        input.take(manifest::MAX_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(unreadable)?;
        let manifest = Manifest::parse(&bytes)?;
        Ok(Self { manifest, secrets: Secrets::new(secrets_dir.clone()), functions_dir: secrets_dir })
    }

    /// The consumer group to which an output's positions are copied.
    pub fn consumer_group(&self, output: &str) -> String {
        let Manifest { namespace, name, spec } = &self.manifest;
        match &spec.source.kafka.consumer_group {
            Some(group) => format!("{group}.{output}"),
            None => format!("lockstep.{namespace}.{name}.{output}"),
        }
    }
}
