//! `lockstep cleanup`: removes the internal topics of a pipeline that its manifest has no use for.

mod in_use;

use std::path::PathBuf;

use lockstep_connector::stage_ledgers::StageLedgers;
use lockstep_protocol::{Entries, Owner, Problem};
use lockstep_runtime::{GenerationUse, InternalState, StageBuilder, StateRemover, plan_output};
use lockstep_sinks::external::Ledgers;
use lockstep_sinks::kafka::StageProgress;
use tokio_util::sync::CancellationToken;

use crate::exit::Failure;
use crate::inspect::print;
use crate::manage::ClusterArguments;
use crate::{environment, manifest_file};

#[derive(clap::Args)]
pub struct Arguments {
    /// The manifest, or `-` for standard input
    #[arg(short, long)]
    file: PathBuf,
    /// Only list the topics
    #[arg(long)]
    dry_run: bool,
    /// Also remove the topics of the manifest's own outputs, once the whole pipeline is deleted
    #[arg(long)]
    all: bool,
    /// Do not look whether something still uses the topics. Whatever does, stops and loses its state
    #[arg(long)]
    force: bool,
    /// The folder from which `${secret:NAME/KEY}` is read, as DIR/NAME/KEY
    #[arg(long, value_name = "DIR")]
    secrets: Option<PathBuf>,
    /// The folder with the positions of outputs whose delivery is not ExactlyOnce
    #[arg(long, value_name = "DIR", default_value = ".lockstep")]
    state_dir: PathBuf,
    #[command(flatten)]
    cluster: ClusterArguments,
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let pipeline = manifest_file::read(&arguments.file, arguments.secrets.clone())?;
    let environment = environment::new(
        Ledgers::Directory(arguments.state_dir.clone()),
        environment::temporary_scratch(),
        CancellationToken::new(),
    );
    let builder = StageBuilder::new(pipeline, Owner::default(), 0, environment)?;
    let secrets = &builder.pipeline.secrets;
    clean_up(&builder, arguments).await.map_err(|failure| match failure {
        Failure::Failed(message) => Failure::Failed(print::printable(&secrets.redact(&message))),
        Failure::Invalid(message) => Failure::Invalid(print::printable(&secrets.redact(&message))),
    })
}

async fn clean_up(builder: &StageBuilder, arguments: Arguments) -> Result<(), Failure> {
    let pipeline = &builder.pipeline;
    let id = pipeline.manifest.id();
    let mut remover = StateRemover::new(pipeline, &*builder.environment.connectors)?;
    let mut progress = StageProgress::new(&id, &pipeline.spec().source.kafka, pipeline.secrets.clone())?;
    let unused = choose_unused(builder, remover.list().await?, arguments.all).await?;
    if !arguments.dry_run && !arguments.force {
        in_use::refuse_if_on_cluster(&pipeline.manifest, &unused, arguments.cluster, arguments.all).await?;
        in_use::refuse_if_written(&mut progress, &unused).await?;
    }
    let mut count = 0;
    for state in &unused {
        if !arguments.dry_run && !remover.remove(state).await? {
            return Err(Failure::Failed(format!(
                "the state {} was claimed or removed by another process meanwhile; run this again",
                state.prefix()
            )));
        }
        print::lines(state.topics.iter().cloned())?;
        count += state.topics.len();
    }
    if arguments.all && remove_progress_topic(&mut progress, &unused, arguments.dry_run).await? {
        print::lines([progress.topic().to_owned()])?;
        count += 1;
    }
    print::note(&match (count, arguments.dry_run) {
        (0, _) => format!("the pipeline {id} has no internal topic to remove"),
        (_, true) => format!("{count} topics of the pipeline {id} would be removed"),
        (_, false) => format!("{count} topics of the pipeline {id} were removed"),
    });
    Ok(())
}

/// The states that are to go. It says why it leaves one that the user might expect among them.
async fn choose_unused(
    builder: &StageBuilder,
    states: Vec<InternalState>,
    all: bool,
) -> Result<Vec<InternalState>, Failure> {
    let manifest = &builder.pipeline.manifest;
    let prefixes = manifest.spec.state_prefixes(&manifest.id());
    let mut unused = Vec::new();
    for state in states {
        let is_unused = match prefixes.iter().position(|prefix| *prefix == state.output_prefix) {
            Some(_) if all || state.is_being_removed() => true,
            Some(index) => is_unused_generation(builder, index, &state).await,
            None if state.ledgers.is_empty() => {
                print::note(&format!(
                    "warning: the topics {}.* are left, since no ledger shows them to be this pipeline's. They have \
                     never been used, or belong to a pipeline with a similar id",
                    state.prefix()
                ));
                false
            }
            None => true,
        };
        if is_unused {
            unused.push(state);
        }
    }
    Ok(unused)
}

/// Whether the sink's ledger shows that the output with this index is written from another generation than this one.
async fn is_unused_generation(builder: &StageBuilder, index: usize, state: &InternalState) -> bool {
    let cause = match sink_ledger(builder, index).await.map(|ledger| GenerationUse::of(state, &ledger)) {
        Ok(GenerationUse::InUse) => return false,
        Ok(GenerationUse::Replaced | GenerationUse::NeverUsed) => return true,
        Ok(GenerationUse::Unknown) => "its sink's ledger is empty, or shows a rebuild that is not finished".to_owned(),
        Err(problem) => builder.pipeline.redacted(&problem).message,
    };
    // That the topics of an output which was never rebuilt stay is no surprise.
    if state.generation.is_some() {
        let prefix = state.prefix();
        print::note(&format!("warning: the topics {prefix}.* are left, since {} may need them: {cause}", state.output));
    }
    false
}

async fn sink_ledger(builder: &StageBuilder, index: usize) -> Result<Entries, Problem> {
    let query = plan_output(&builder.pipeline, &builder.side_inputs, &builder.environment.executor, index).await?;
    builder.read_ledger(&mut *builder.open_sink(index, &query)?).await
}

/// Deletes the topic of the stages' ledgers if it has no other ledger, and says whether it did, or would.
async fn remove_progress_topic(
    progress: &mut StageProgress,
    unused: &[InternalState],
    dry_run: bool,
) -> Result<bool, Failure> {
    if !dry_run {
        return Ok(progress.delete_if_empty().await?);
    }
    let ledgers = progress.read().await?;
    let is_unused = |name: &String| unused.iter().any(|state| state.ledgers.contains_key(name));
    Ok(!ledgers.is_empty() && ledgers.keys().all(is_unused))
}
