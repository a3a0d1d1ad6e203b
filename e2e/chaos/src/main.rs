//! The command behind `make chaos` and `make soak`.

use std::time::Duration;

use clap::Parser;

/// Runs inside the test bed. See docs/testing.md.
#[derive(Parser)]
enum Command {
    /// Injects faults into pipelines on the kind cluster, heals them, and checks every record
    Faults {
        /// A run is made for each seed
        #[arg(required = true)]
        seeds: Vec<u64>,
        /// How many faults a run has; never fewer than one of each kind
        #[arg(long)]
        count: usize,
    },
    /// Runs a pipeline against a slow sink, and checks that nothing grows
    Soak {
        #[arg(long, value_parser = clap::value_parser!(u32).range(2..))]
        minutes: u32,
    },
}

fn main() {
    match Command::parse() {
        Command::Faults { seeds, count } => lockstep_chaos::survive(&seeds, count),
        Command::Soak { minutes } => lockstep_chaos::soak(Duration::from_secs(60) * minutes),
    }
}
