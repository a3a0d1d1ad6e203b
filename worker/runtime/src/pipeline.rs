use std::path::PathBuf;

use lockstep_connector::Secrets;
use lockstep_crds::manifest::Manifest;
use lockstep_crds::spec::StreamPipelineSpec;
use lockstep_protocol::Problem;

/// One revision of a pipeline, with where its process finds secrets and functions.
pub struct Pipeline {
    pub manifest: Manifest,
    pub secrets: Secrets,
    /// The folder that has the ConfigMaps of functions, as `NAME/KEY`.
    pub functions_dir: Option<PathBuf>,
}

impl Pipeline {
    pub fn spec(&self) -> &StreamPipelineSpec {
        &self.manifest.spec
    }

    /// A problem with every secret that has been read hidden.
    pub fn redacted(&self, problem: &Problem) -> Problem {
        Problem::new(problem.kind, self.secrets.redact(&problem.message))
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
