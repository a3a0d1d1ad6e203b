//! The worker's Prometheus metrics. The only label is the output's name, so their number is bounded.

use std::sync::LazyLock;

use prometheus::{GaugeVec, HistogramVec, IntCounterVec};

const LABELS: &[&str] = &["output"];
const FIXED: &str = "the name is valid and is registered once";

/// Declares each metric, and lists them all for the reference in the manual.
macro_rules! metrics {
    ($($metric:ident: $kind:ty = $register:ident($name:literal, $help:literal);)*) => {
        $(#[doc = $help] pub static $metric: LazyLock<$kind> = LazyLock::new(|| $register($name, $help));)*

        #[test]
        fn the_reference_has_every_metric_of_a_worker() {
            use lockstep_e2e::generated;
            $($metric.with_label_values(&["example"]);)*
            let table = generated::metrics_table(&text());
            generated::assert_part("docs/reference/metrics.md", "the workers' metrics", &table);
        }
    };
}

metrics! {
    RECORDS: IntCounterVec = counter("lockstep_records_total", "Records in committed batches.");
    BAD_RECORDS: IntCounterVec =
        counter("lockstep_bad_records_total", "Records that were skipped or sent to the dead letters.");
    LATE_RECORDS: IntCounterVec =
        counter("lockstep_late_records_total", "Records that came after their window had closed.");
    LOST_RECORDS: IntCounterVec =
        counter("lockstep_lost_records_total", "Offsets that were gone from Kafka, and were passed over.");

    BATCH_SECONDS: HistogramVec =
        histogram("lockstep_batch_duration_seconds", "The time from closing a batch to its commit.");
    COMMIT_SECONDS: HistogramVec =
        histogram("lockstep_commit_duration_seconds", "How long the sink took to commit a batch.");

    LAG_RECORDS: GaugeVec = gauge("lockstep_lag_records", "Offsets left to read on this worker. Absent while unknown.");
    LAG_SECONDS: GaugeVec =
        gauge("lockstep_lag_seconds", "How old the oldest unread record may be, by timestamps. Absent while unknown.");
    STATE_BYTES: GaugeVec =
        gauge("lockstep_state_bytes", "The memory that an aggregation through Kafka takes on this worker.");
    STATE_KEYS: GaugeVec =
        gauge("lockstep_state_keys", "The keys that an aggregation through Kafka holds on this worker.");
}

fn counter(name: &str, help: &str) -> IntCounterVec {
    prometheus::register_int_counter_vec!(name, help, LABELS).expect(FIXED)
}

fn gauge(name: &str, help: &str) -> GaugeVec {
    prometheus::register_gauge_vec!(name, help, LABELS).expect(FIXED)
}

fn histogram(name: &str, help: &str) -> HistogramVec {
    prometheus::register_histogram_vec!(name, help, LABELS).expect(FIXED)
}

/// Starts an output's counters at 0, so that a rate sees their first increase.
pub fn add_output(output: &str) {
    for counter in [&RECORDS, &BAD_RECORDS, &LATE_RECORDS, &LOST_RECORDS] {
        counter.with_label_values(&[output]);
    }
}

/// Sets an output's gauge, or takes it away.
pub fn set(gauge: &GaugeVec, output: &str, value: Option<f64>) {
    match value {
        Some(value) => gauge.with_label_values(&[output]).set(value),
        None => drop(gauge.remove_label_values(&[output])),
    }
}

/// Every metric, in Prometheus's text format.
pub fn text() -> String {
    prometheus::TextEncoder::new().encode_to_string(&prometheus::gather()).unwrap_or_default()
}
