//! What a worker's stages are made from.

use std::sync::Arc;

use lockstep_connector::sink::Sink;
use lockstep_protocol::{Entries, Owner, Problem};
use lockstep_sql::Query;

use crate::build::planning::sink_context;
use crate::environment::Environment;
use crate::pipeline::Pipeline;
use crate::side_inputs::SideInputs;
use crate::topics::SourceTopics;

/// One revision of a pipeline, ready to have its outputs planned and its sinks opened.
pub struct StageBuilder {
    pub pipeline: Arc<Pipeline>,
    pub side_inputs: SideInputs,
    pub source: SourceTopics,
    /// The owner and the revision in whose name the stages claim.
    pub owner: Owner,
    pub revision: u32,
    pub environment: Environment,
}

/// What stages are made for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Run,
    /// To see whether they could run. No topic is created for them.
    DryRun,
}

impl StageBuilder {
    /// Starts to load the static tables and functions. It does not connect to Kafka.
    pub fn new(pipeline: Pipeline, owner: Owner, revision: u32, environment: Environment) -> Result<Self, Problem> {
        let spec = pipeline.spec().source.kafka.clone();
        let client = environment.connectors.topic_client(&spec, &pipeline.secrets)?;
        let pipeline = Arc::new(pipeline);
        let side_inputs = SideInputs::start(&pipeline, &environment);
        Ok(Self { pipeline, side_inputs, source: SourceTopics::new(spec, client), owner, revision, environment })
    }

    /// Makes the sink of the output with this index, without connecting.
    pub fn open_sink(&self, index: usize, query: &Query) -> Result<Box<dyn Sink>, Problem> {
        let context = sink_context(&self.pipeline, index, query)?;
        self.environment.connectors.sink(&context, query.is_deterministic()).map_err(|error| {
            let problem = Problem::from(error);
            Problem::new(problem.kind, format!("spec.outputs[{index}]: {problem}"))
        })
    }

    /// Reads the ledger of a sink that no stage has told of the source's topics yet.
    pub async fn read_ledger(&self, sink: &mut dyn Sink) -> Result<Entries, Problem> {
        let topics = match self.source.metadata().topics {
            Some(topics) => topics,
            None => self.source.refresh().await?,
        };
        sink.expect_topics(&topics);
        Ok(sink.read().await?)
    }
}
