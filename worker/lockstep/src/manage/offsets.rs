//! `lockstep offsets`: every committed range.

use serde_json::json;

use super::client::Target;
use super::positions::{Position, Positions};
use crate::exit::Failure;
use crate::import;
use crate::trial::print::{self, Format};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true, disable_help_subcommand = true)]
pub struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    target: Option<Target>,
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
    let remote = match (arguments.command, arguments.target) {
        (Some(Command::Import(arguments)), _) => return import::run(*arguments).await,
        (None, Some(target)) => target.connect().await?,
        (None, None) => return Err(Failure::Invalid("name a pipeline, or use `offsets import`".to_owned())),
    };
    let stored = remote.stored(&remote.resource().await?).await?;
    let Positions { rows, omission } = Positions::read(&stored, &remote.name)?;
    if rows.is_empty() {
        print::note(&format!("{0} has no positions yet; `lockstep status {0}` says why.", remote.name));
    }
    let row = |at: &Position| {
        json!({
            "output": at.output, "topic": at.partition.topic, "partition": at.partition.index, "from": at.range.from,
            "until": at.range.until, "lag": at.lag, "revision": at.revision, "stoppedAt": at.stopped_at,
        })
    };
    let mut columns = vec!["output", "topic", "partition", "from", "until", "lag", "revision"];
    columns.extend(rows.iter().any(|at| at.stopped_at.is_some()).then_some("stoppedAt"));
    super::print_rows(&rows.iter().map(row).collect::<Vec<_>>(), &columns, arguments.output)?;
    omission.as_deref().into_iter().for_each(print::note);
    Ok(())
}
