//! The worker's Prometheus metrics. The only labels are the output and the stage, so their number is bounded.

use std::sync::LazyLock;

use prometheus::{GaugeVec, HistogramVec, IntCounterVec};

const OUTPUT: &[&str] = &["output"];
const STAGE: &[&str] = &["output", "stage"];
const FIXED: &str = "the name is valid and is registered once";

/// Declares each metric, and lists them all for the reference in the manual.
macro_rules! metrics {
    ($($metric:ident: $kind:ty = $register:ident($name:literal, $labels:ident, $help:literal);)*) => {
        $(#[doc = $help] pub(crate) static $metric: LazyLock<$kind> = LazyLock::new(|| $register($name, $labels, $help));)*

        #[test]
        fn the_reference_has_every_metric_of_a_worker() {
            use lockstep_e2e::generated;
            $($metric.with_label_values($labels);)*
            let table = generated::metrics_table(&text());
            generated::assert_part("docs/reference/metrics.md", "the workers' metrics", &table);
        }
    };
}

metrics! {
    RECORDS: IntCounterVec = counter("lockstep_records_total", STAGE, "Records of the source in committed batches.");
    BAD_RECORDS: IntCounterVec =
        counter("lockstep_bad_records_total", STAGE, "Records that were skipped or sent to the dead letters.");
    LATE_RECORDS: IntCounterVec =
        counter("lockstep_late_records_total", STAGE, "Records that came after their window had closed.");
    LOST_RECORDS: IntCounterVec =
        counter("lockstep_lost_records_total", STAGE, "Offsets that were gone from Kafka, and were passed over.");

    BATCH_SECONDS: HistogramVec =
        histogram("lockstep_batch_duration_seconds", STAGE, "The time from closing a batch to its commit.");
    COMMIT_SECONDS: HistogramVec =
        histogram("lockstep_commit_duration_seconds", STAGE, "How long the sink took to commit a batch.");

    LAG_RECORDS: GaugeVec =
        gauge("lockstep_lag_records", OUTPUT, "Offsets of the source left to process on this worker. Absent while unknown.");
    LAG_SECONDS: GaugeVec = gauge(
        "lockstep_lag_seconds", OUTPUT, "How old the oldest unprocessed record may be, by timestamps. Absent while unknown."
    );
    STATE_BYTES: GaugeVec =
        gauge("lockstep_state_bytes", STAGE, "The memory that a query's state takes on this worker.");
    STATE_DISK_BYTES: GaugeVec =
        gauge("lockstep_state_disk_bytes", STAGE, "The disk that a query's state takes on this worker.");
    RESTORE_OFFSETS: GaugeVec = gauge(
        "lockstep_state_restore_offsets", STAGE, "Offsets of the changelog that a restore has left to read. Absent while none runs."
    );
    STATE_KEYS: GaugeVec =
        gauge("lockstep_state_keys", STAGE, "The keys that a query's state holds on this worker.");
    EXPIRED_KEYS: GaugeVec = gauge(
        "lockstep_state_expired_keys", STAGE, "The keys that state.ttl has forgotten, in this worker's partitions."
    );
    SHARED_KEYS: GaugeVec = gauge(
        "lockstep_state_shared_keys", STAGE, "The sink's keys that several rows of the result share, on this worker."
    );
}

fn counter(name: &str, labels: &[&str], help: &str) -> IntCounterVec {
    prometheus::register_int_counter_vec!(name, help, labels).expect(FIXED)
}

fn gauge(name: &str, labels: &[&str], help: &str) -> GaugeVec {
    prometheus::register_gauge_vec!(name, help, labels).expect(FIXED)
}

fn histogram(name: &str, labels: &[&str], help: &str) -> HistogramVec {
    prometheus::register_histogram_vec!(name, help, labels).expect(FIXED)
}

/// Sets a gauge, or takes it away while its value is unknown.
pub(crate) fn set(gauge: &GaugeVec, labels: &[&str], value: Option<f64>) {
    match value {
        Some(value) => gauge.with_label_values(labels).set(value),
        None => drop(gauge.remove_label_values(labels)),
    }
}

/// Every metric, in Prometheus's text format.
pub fn text() -> String {
    prometheus::TextEncoder::new().encode_to_string(&prometheus::gather()).unwrap_or_default()
}
