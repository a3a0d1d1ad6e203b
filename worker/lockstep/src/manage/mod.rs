//! The commands that look at a pipeline on a cluster, or edit it. They change nothing but the resource, so the
//! operator and the workers check each request as they would an edit by hand.

mod client;
mod edit;
mod history;
mod offsets;
mod positions;
mod seek;
mod seek_preview;
mod status;

use serde_json::Value;

pub use self::client::ClusterArguments;
use self::client::PipelineArguments;
use crate::exit::Failure;
use crate::inspect::print::{self, Format};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Says whether a pipeline is healthy, and what to do if it is not.
    #[command(after_help = "Example:\n  lockstep status error-counts -n logs --watch")]
    Status(status::Arguments),
    /// Prints every committed range with its lag, or imports an old job's offsets.
    #[command(after_help = "Example:\n  lockstep offsets error-counts -o json")]
    Offsets(offsets::Arguments),
    /// Moves positions, after showing what would be written again or skipped.
    #[command(after_help = "Examples:\n  lockstep seek archive --to 2026-01-31T12:00:00Z --dry-run\n  \
        lockstep seek error-counts --to past-stopped")]
    Seek(seek::Arguments),
    /// Removes a pipeline's workers, and keeps its positions.
    #[command(after_help = "Example:\n  lockstep suspend error-counts")]
    Suspend(PipelineArguments),
    /// Lets a suspended pipeline go on from its positions.
    #[command(after_help = "Example:\n  lockstep resume error-counts")]
    Resume(PipelineArguments),
    /// Approves the revision that is on trial, under `promotion: Manual`.
    #[command(after_help = "Example:\n  lockstep promote error-counts --revision 4")]
    Promote(edit::Promote),
    /// Withdraws an edit that has not taken over, by putting the active revision's spec back.
    #[command(after_help = "Example:\n  lockstep abort error-counts")]
    Abort(PipelineArguments),
    /// Lists the revisions, and the offsets from which each one wrote.
    #[command(after_help = "Example:\n  lockstep history error-counts --revision 3")]
    History(history::Arguments),
    /// Goes back to the spec of an earlier revision, through the usual trial.
    #[command(after_help = "Example:\n  lockstep undo error-counts --to-revision 2")]
    Undo(edit::Undo),
}

pub async fn run(command: Command) -> Result<(), Failure> {
    let result = match command {
        Command::Status(arguments) => status::run(arguments).await,
        Command::Offsets(arguments) => offsets::run(arguments).await,
        Command::Seek(arguments) => seek::run(arguments).await,
        Command::Suspend(pipeline) => edit::suspend(pipeline, true).await,
        Command::Resume(pipeline) => edit::suspend(pipeline, false).await,
        Command::Promote(arguments) => edit::promote(arguments).await,
        Command::Abort(pipeline) => edit::abort(pipeline).await,
        Command::History(arguments) => history::run(arguments).await,
        Command::Undo(arguments) => edit::undo(arguments).await,
    };
    result.map_err(|failure| match failure {
        Failure::Failed(message) => Failure::Failed(indented(&message, 2)),
        Failure::Invalid(message) => Failure::Invalid(indented(&message, 2)),
    })
}

/// Text from the cluster, which may quote a record, with no control character but the breaks between indented lines.
fn indented(text: &str, indent: usize) -> String {
    text.lines().map(print::printable).collect::<Vec<_>>().join(&format!("\n{:indent$}", ""))
}

/// JSON on one line. The control characters that JSON allows in a string are escaped too.
fn json_line(value: &Value) -> String {
    let mut line = String::new();
    for c in value.to_string().chars() {
        if c.is_control() { line.push_str(&format!("\\u{:04x}", u32::from(c))) } else { line.push(c) }
    }
    line
}

/// Prints objects, one a line, or these of their fields as a table.
fn print_rows(rows: &[Value], columns: &[&str], format: Format) -> Result<(), Failure> {
    match format {
        Format::Json => print::lines(rows.iter().map(json_line)),
        Format::Table => print::lines([table(rows, columns)]),
    }
}

fn table(rows: &[Value], columns: &[&str]) -> String {
    use comfy_table::{Cell, CellAlignment};
    let cell = |value: &Value| match value {
        Value::String(text) => Cell::new(print::printable(text)),
        Value::Null => Cell::new("-").set_alignment(CellAlignment::Right),
        other => Cell::new(json_line(other)).set_alignment(CellAlignment::Right),
    };
    let mut table = print::table(columns.iter().copied());
    for row in rows {
        table.add_row(columns.iter().map(|column| cell(&row[*column])));
    }
    table.to_string()
}
