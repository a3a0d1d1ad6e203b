//! The operator's Prometheus metrics. A pipeline has a fixed number of series, which go when it does.

#[cfg(test)]
mod reference;

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use lockstep_crds::status::StreamPipelineStatus;
use prometheus::core::Collector;
use prometheus::{Histogram, HistogramOpts, IntCounterVec, IntGaugeVec, Opts, Registry, TextEncoder};

use crate::cluster::CallError;
use crate::object::Kind;
use crate::observe::Identity;
use crate::plan::Reason;

type GaugeValue = fn(&StreamPipelineStatus) -> Option<i64>;

/// The gauges that each pipeline has. One whose value is unknown is left out.
const GAUGES: [(&str, &str, GaugeValue); 7] = [
    ("lag_records", "Offsets that the slowest output has left to read.", |status| status.lag),
    ("partitions", "Partitions of the source.", |status| Some(status.partitions.into())),
    ("workers", "Workers that the active revision should have.", |status| Some(status.replicas.into())),
    ("ready_workers", "Workers of the active revision that answer.", |status| Some(status.ready_replicas.into())),
    ("revision", "The revision that writes.", |status| status.revision),
    ("candidate_revision", "The revision on trial.", |status| Some(status.candidate.as_ref()?.revision)),
    ("candidate_behind_records", "Offsets that the revision on trial has left to read.", |status| {
        status.candidate.as_ref()?.behind
    }),
];

/// All of the operator's metrics.
pub struct Metrics {
    registry: Registry,
    passes: IntCounterVec,
    pass_seconds: Histogram,
    writes: IntCounterVec,
    events: IntCounterVec,
    pipelines: Mutex<BTreeMap<Identity, StreamPipelineStatus>>,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new_custom(Some("lockstep_operator".to_owned()), None)?;
        let counter = |name, help, labels| register(&registry, IntCounterVec::new(Opts::new(name, help), labels)?);
        let pass_seconds =
            Histogram::with_opts(HistogramOpts::new("pass_seconds", "How long a pass over a pipeline takes."))?;
        Ok(Self {
            passes: counter("passes_total", "Passes over a pipeline: ok, stale, refused or unavailable.", &["result"])?,
            pass_seconds: register(&registry, pass_seconds)?,
            writes: counter(
                "api_writes_total",
                "Writes to the API server. An idle pipeline causes none.",
                &["kind", "verb"],
            )?,
            events: counter("events_total", "Events on pipelines, such as Promoted and FailedOver.", &["reason"])?,
            pipelines: Mutex::default(),
            registry,
        })
    }

    /// The metrics in Prometheus' text format.
    pub fn render(&self) -> prometheus::Result<String> {
        let mut families = self.registry.gather();
        families.extend(self.of_pipelines()?.gather());
        TextEncoder::new().encode_to_string(&families)
    }

    /// Takes note of a pipeline's status.
    pub fn observe(&self, pipeline: &Identity, status: &StreamPipelineStatus) {
        self.pipelines().insert(pipeline.clone(), StreamPipelineStatus { outputs: Vec::new(), ..status.clone() });
    }

    /// Drops the series of a pipeline that is gone.
    pub fn forget(&self, pipeline: &Identity) {
        self.pipelines().remove(pipeline);
    }

    fn pipelines(&self) -> MutexGuard<'_, BTreeMap<Identity, StreamPipelineStatus>> {
        self.pipelines.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The pipelines' gauges. They are made anew for each scrape, so no series outlives what it describes.
    fn of_pipelines(&self) -> prometheus::Result<Registry> {
        let registry = Registry::new_custom(Some("lockstep_pipeline".to_owned()), None)?;
        let pipelines = self.pipelines();
        let gauge = |name, help, labels| register(&registry, IntGaugeVec::new(Opts::new(name, help), labels)?);
        for (name, help, gauge_value) in GAUGES {
            let gauge = gauge(name, help, &["namespace", "pipeline"])?;
            for (pipeline, status) in pipelines.iter() {
                if let Some(value) = gauge_value(status) {
                    gauge.with_label_values(&[&pipeline.namespace, &pipeline.name]).set(value);
                }
            }
        }
        let labels = &["namespace", "pipeline", "phase", "condition", "reason"];
        let state =
            gauge("status", "Always 1. It names the phase, the condition that is true, and its reason.", labels)?;
        for (Identity { namespace, name, .. }, status) in pipelines.iter() {
            for holding in status.conditions.iter().filter(|condition| condition.status == "True") {
                let phase = format!("{:?}", status.phase);
                state.with_label_values(&[namespace, name, &phase, &holding.type_, &holding.reason]).set(1);
            }
        }
        Ok(registry)
    }

    pub(crate) fn count_pass(&self, error: Option<&CallError>, took: Duration) {
        let result = match error {
            None => "ok",
            Some(CallError::Stale) => "stale",
            Some(CallError::Refused { .. }) => "refused",
            Some(CallError::Unavailable(_)) => "unavailable",
        };
        self.passes.with_label_values(&[result]).inc();
        self.pass_seconds.observe(took.as_secs_f64());
    }

    pub(crate) fn count_write(&self, kind: Kind, verb: &str) {
        self.writes.with_label_values(&[kind.to_string().as_str(), verb]).inc();
    }

    pub(crate) fn count_event(&self, reason: Reason) {
        self.events.with_label_values(&[reason.to_string()]).inc();
    }
}

fn register<C: Collector + Clone + 'static>(registry: &Registry, collector: C) -> prometheus::Result<C> {
    registry.register(Box::new(collector.clone()))?;
    Ok(collector)
}
