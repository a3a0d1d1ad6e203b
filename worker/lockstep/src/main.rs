//! The `lockstep` binary: the worker and the command line.

mod allocator;
mod cleanup;
mod cluster;
mod environment;
mod exit;
mod import;
mod inspect;
mod local;
mod logging;
mod manage;
mod manifest_file;
mod progress;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::exit::Failure;

/// Planning recurses over a query, up to the stated limit of its depth.
const STACK_BYTES: usize = 32 << 20;

/// Runs Kafka pipelines exactly once.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Runs a manifest in this process, without a cluster and with the same guarantees.
    #[command(after_help = "Example:\n  lockstep run pipeline.yaml --secrets ./secrets --until-caught-up")]
    Run(local::Arguments),
    /// Validates a manifest, and prints each output's columns, guarantee and state.
    #[command(after_help = "Example:\n  lockstep check pipeline.yaml --connect --secrets ./secrets")]
    Check(inspect::check::Arguments),
    /// Prints what a manifest's outputs would write for sample records.
    #[command(
        after_help = "Example:\n  kcat -C -J -e -c 100 -b kafka:9092 -t alog | lockstep preview pipeline.yaml --records -"
    )]
    Preview(inspect::preview::Arguments),
    /// Runs one Spark SQL query over a file or a range of a topic.
    #[command(
        after_help = "Example:\n  lockstep sql \"SELECT count(*) FROM source WHERE value LIKE '%ERROR%'\" --lines app.log"
    )]
    Sql(inspect::sql::Arguments),
    /// Lists and removes a pipeline's internal topics that no output of its manifest uses any more.
    #[command(after_help = "Example:\n  lockstep cleanup -f pipeline.yaml --secrets ./secrets --dry-run")]
    Cleanup(cleanup::Arguments),
    #[command(flatten)]
    Manage(manage::Command),
    /// Prints the script that completes this command in a shell.
    #[command(after_help = "Example:\n  source <(lockstep completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Runs as a pod of a pipeline. The operator starts this.
    #[command(hide = true)]
    Worker(cluster::Arguments),
}

fn main() -> ExitCode {
    let Arguments { command } = Arguments::parse();
    logging::start(matches!(command, Command::Worker(_)));
    lockstep_connector::tls::install_tls_provider();
    exit::code(execute(command))
}

fn completions(shell: clap_complete::Shell) -> Result<(), Failure> {
    // The generator panics if a write fails, as it does on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "lockstep", &mut script);
    inspect::print::lines([String::from_utf8_lossy(&script).trim_end().to_owned()])
}

fn execute(command: Command) -> Result<(), Failure> {
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(STACK_BYTES).build()?;
    let handle = runtime.handle().clone();
    let work = runtime.spawn_blocking(move || {
        handle.block_on(async {
            match command {
                Command::Run(arguments) => local::run(arguments).await,
                Command::Check(arguments) => inspect::check::run(arguments).await,
                Command::Preview(arguments) => inspect::preview::run(arguments).await,
                Command::Sql(arguments) => inspect::sql::run(arguments).await,
                Command::Cleanup(arguments) => cleanup::run(arguments).await,
                Command::Manage(command) => manage::run(command).await,
                Command::Completions { shell } => completions(shell),
                Command::Worker(arguments) => cluster::run(arguments).await,
            }
        })
    });
    let result = runtime.block_on(work);
    // A call to a broker that is down may still be blocking a thread, and nothing depends on its answer.
    runtime.shutdown_background();
    // The tasks that hold the tables may not be dropped before the process ends.
    _ = std::fs::remove_dir_all(environment::temporary_scratch().root());
    result?
}
