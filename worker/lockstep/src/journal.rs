//! The log on standard error, which is quiet while all is well.

use std::collections::BTreeSet;
use std::io::IsTerminal;

use lockstep_crds::contract::Report;
use lockstep_protocol::ProblemKind;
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

/// Logs each problem once, when it appears, however often it is retried.
#[derive(Default)]
pub struct ProblemLog {
    standing: BTreeSet<(ProblemKind, String)>,
}

impl ProblemLog {
    pub fn note(&mut self, report: &Report) {
        let now: BTreeSet<_> = crate::worker::problems(report).map(|problem| (problem.kind, problem.message)).collect();
        for (kind, message) in now.difference(&self.standing) {
            match kind {
                ProblemKind::Outage => tracing::warn!("{message} (retrying)"),
                ProblemKind::Notice => tracing::warn!("{message}"),
                _ => tracing::error!("{message}"),
            }
        }
        let troubled = |problems: &BTreeSet<_>| problems.iter().any(|(kind, _)| *kind != ProblemKind::Notice);
        if troubled(&self.standing) && !troubled(&now) {
            tracing::info!("recovered");
        }
        self.standing = now;
    }
}
