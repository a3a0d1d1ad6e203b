//! `lockstep offsets`: every committed range.

use serde_json::json;

use super::client::PipelineArguments;
use super::positions::{Position, Positions};
use crate::exit::Failure;
use crate::import;
use crate::inspect::print::{self, Format};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true, disable_help_subcommand = true)]
pub struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    pipeline: Option<PipelineArguments>,
    /// How to print the ranges
    #[arg(short, long, value_name = "FORMAT", default_value = "table")]
    output: Format,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Prints where an old job stopped, as a value for `startingOffsets`.
    #[command(after_help = import::EXAMPLES)]
    Import(Box<import::Arguments>),
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let client = match (arguments.command, arguments.pipeline) {
        (Some(Command::Import(arguments)), _) => return import::run(*arguments).await,
        (None, Some(pipeline)) => pipeline.connect().await?,
        (None, None) => return Err(Failure::Invalid("name a pipeline, or use `offsets import`".to_owned())),
    };
    let config_maps = client.config_maps(&client.resource().await?).await?;
    let Positions { rows, omission } = Positions::read(&config_maps, &client.name)?;
    if rows.is_empty() {
        print::note(&format!("{0} has no positions yet; `lockstep status {0}` says why.", client.name));
    }
    let row = |at: &Position| {
        json!({
            "output": at.output, "topic": at.partition.topic, "partition": at.partition.index, "from": at.range.from,
            "until": at.range.until, "lag": at.lag, "revision": at.revision, "stoppedAt": at.stopped_at,
        })
    };
    let mut columns = vec!["output", "topic", "partition", "from", "until", "lag", "revision"];
    if rows.iter().any(|at| at.stopped_at.is_some()) {
        columns.push("stoppedAt");
    }
    super::print_rows(&rows.iter().map(row).collect::<Vec<_>>(), &columns, arguments.output)?;
    if let Some(omission) = &omission {
        print::note(omission);
    }
    Ok(())
}
