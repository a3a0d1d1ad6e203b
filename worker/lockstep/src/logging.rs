//! The log on standard error, which is quiet while nothing changes.

use std::collections::BTreeSet;
use std::io::IsTerminal;

use lockstep_crds::contract::{OutputReport, Report};
use lockstep_protocol::{Problem, ProblemKind};
use tracing_subscriber::EnvFilter;

/// Libraries stay silent unless asked for, since their messages may hold addresses and settings.
const DEFAULT_FILTER: &str = "off,lockstep=info";

/// Starts the log: JSON in a pod, and plain text elsewhere. `LOCKSTEP_LOG` sets the filter.
pub fn start(json: bool) {
    let filter = EnvFilter::try_from_env("LOCKSTEP_LOG").unwrap_or_else(|_| EnvFilter::new(DEFAULT_FILTER));
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).with_target(false);
    if json {
        log.json().flatten_event(true).init();
    } else {
        log.with_ansi(std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none()).init();
    }
}

/// Every problem in a report, each saying which output it belongs to.
pub fn all_problems(report: &Report) -> impl Iterator<Item = Problem> {
    let of_outputs = report.outputs.iter().flat_map(|OutputReport { name, progress }| {
        progress.problems.iter().map(move |problem| Problem::new(problem.kind, format!("output {name}: {problem}")))
    });
    report.problems.iter().cloned().chain(of_outputs)
}

/// Logs each problem once, when it appears, however often it is retried.
#[derive(Default)]
pub struct ProblemLog {
    logged: BTreeSet<(ProblemKind, String)>,
}

impl ProblemLog {
    pub fn note(&mut self, report: &Report) {
        let now: BTreeSet<_> = all_problems(report).map(|problem| (problem.kind, problem.message)).collect();
        for (kind, message) in now.difference(&self.logged) {
            match kind {
                ProblemKind::Outage => tracing::warn!("{message} (retrying)"),
                ProblemKind::Warning => tracing::warn!("{message}"),
                _ => tracing::error!("{message}"),
            }
        }
        let is_failing = |problems: &BTreeSet<_>| problems.iter().any(|(kind, _)| *kind != ProblemKind::Warning);
        if is_failing(&self.logged) && !is_failing(&now) {
            tracing::info!("recovered");
        }
        self.logged = now;
    }
}
