//! Writes the worker's report. Reports are coalesced, never queued, and an idle worker writes none.

use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::ConfigMap;
use kube::Api;
use kube::api::{Patch, PatchParams};
use lockstep_crds::contract::{Document, Report};
use lockstep_protocol::{ClaimedPosition, OffsetRange};
use tokio::sync::watch;
use tokio::task::JoinHandle;

/// The least time between two reports that differ only in their numbers.
const NUMBERS_INTERVAL: Duration = Duration::from_secs(5);
/// How often the ConfigMap is read back, in case it was deleted and made again.
const VERIFY_INTERVAL: Duration = Duration::from_secs(30);
const LAST_REPORT_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Reporter {
    boot: String,
    latest: watch::Sender<Report>,
    task: JoinHandle<()>,
}

impl Reporter {
    pub fn start(api: Api<ConfigMap>, name: String, boot: String) -> Self {
        let (latest, reports) = watch::channel(Report::default());
        let writer = ReportWriter { api, name, written: None, written_at: Instant::now(), verified_at: Instant::now() };
        Self { boot, latest, task: tokio::spawn(writer.run(reports)) }
    }

    /// Offers the present state. It never waits for the API server.
    pub fn publish(&self, report: Report) {
        self.latest.send_replace(Report { boot: self.boot.clone(), ..report });
    }

    /// Writes the last report, so that the status of a suspended pipeline shows exactly where it stopped.
    pub async fn finish(self, report: Report) {
        self.publish(report);
        drop(self.latest);
        if tokio::time::timeout(LAST_REPORT_TIMEOUT, self.task).await.is_err() {
            tracing::warn!("the last report was not written; the ledgers are not affected");
        }
    }
}

struct ReportWriter {
    api: Api<ConfigMap>,
    name: String,
    written: Option<Report>,
    written_at: Instant,
    verified_at: Instant,
}

impl ReportWriter {
    async fn run(mut self, mut reports: watch::Receiver<Report>) {
        let mut failing = false;
        while reports.changed().await.is_ok() {
            let report = reports.borrow_and_update().clone();
            self.verify().await;
            let due = self.written.as_ref().is_none_or(|written| {
                *written != report
                    && (self.written_at.elapsed() >= NUMBERS_INTERVAL
                        || without_numbers(written) != without_numbers(&report))
            });
            let failure = if due { self.write(report).await.err() } else { None };
            if let Some(cause) = &failure {
                if !failing {
                    tracing::warn!("the report cannot be written, so the status is stale (retrying): {cause}");
                }
                tokio::time::sleep(super::RETRY).await;
            }
            failing = failure.is_some();
        }
        let last = reports.borrow().clone();
        if self.written.as_ref() != Some(&last) {
            // The ConfigMap may be gone along with its revision.
            let _ = self.write(last).await;
        }
    }

    async fn write(&mut self, report: Report) -> Result<(), String> {
        self.written = None;
        let patch = Patch::Merge(serde_json::json!({"data": {Report::KEY: report.encode()}}));
        super::call(self.api.patch(&self.name, &PatchParams::default(), &patch)).await?;
        self.written = Some(report);
        self.written_at = Instant::now();
        Ok(())
    }

    async fn verify(&mut self) {
        if self.verified_at.elapsed() >= VERIFY_INTERVAL {
            self.verified_at = Instant::now();
            if let Ok(map) = super::call(self.api.get(&self.name)).await {
                let stored = super::data(&map, Report::KEY);
                if self.written.as_ref().is_some_and(|written| stored != Some(&written.encode())) {
                    self.written = None;
                }
            }
        }
    }
}

/// A report without the numbers that change with every batch.
fn without_numbers(report: &Report) -> Report {
    let mut state = report.clone();
    for progress in state.outputs.iter_mut().map(|output| &mut output.progress) {
        progress.comparison = None;
        progress.state = None;
        for partition in &mut progress.partitions {
            partition.lag = partition.lag.map(|_| 0);
            let range = OffsetRange::default();
            partition.claimed = partition.claimed.map(|claimed| ClaimedPosition {
                range,
                records: 0,
                bad_records: 0,
                late_records: 0,
                in_flight: 0,
                ..claimed
            });
        }
    }
    state
}
