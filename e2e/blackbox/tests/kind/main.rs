//! Black-box tests of the chart, the operator and its workers, on one kind cluster. `make e2e` runs them.
//!
//! Tests run side by side, each in its own namespace, and must pass while another one kills the operator.

mod aggregation;
mod bad_input;
mod chart;
mod commands;
mod failover;
mod liveness;
mod nexmark;
mod operating;
mod prometheus;
mod racks;
mod rebuild;
mod running;
mod tutorial;
mod upgrades;
mod without_api_server;

use std::sync::{Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard};

use lockstep_blackbox::checker::{await_progress_everywhere, await_rows};
use lockstep_blackbox::cluster::{self, Deployed};
use lockstep_blackbox::{Feed, Pipeline, rows_output, rows_sql};
use lockstep_e2e::{Database, Kafka, Topic};
use serde_json::{Value, json};

const DATABASE: &str = "${secret:db/uri}";
/// Without a request, a worker gets only the time that Kubernetes' own processes and the other workers leave over.
const CPU_REQUEST: &str = "30m";

/// Every test shares this, but for the one that stops the API server.
static API_SERVER: RwLock<()> = RwLock::new(());

/// Held by a test that stops the operator, or that needs it left alone.
fn own_operator() -> MutexGuard<'static, ()> {
    static OPERATOR: Mutex<()> = Mutex::new(());
    OPERATOR.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A pipeline on the cluster that fills the table `landed`.
struct Scene {
    deployed: Deployed,
    topic: Topic,
    database: Database,
    pipeline: Pipeline,
    api_server: Option<RwLockReadGuard<'static, ()>>,
}

impl Scene {
    /// Makes the topic and the namespace, but does not apply the pipeline.
    fn prepare(partitions: i32, patch: Value) -> Self {
        cluster::install();
        let api_server = Some(API_SERVER.read().unwrap_or_else(PoisonError::into_inner));
        let (topic, database) = (Kafka::shared().topic(partitions), Database::postgres());
        let workers = json!({"resources": {"requests": {"cpu": CPU_REQUEST}}});
        let defaults = json!({"trigger": {"interval": "1s"}, "workers": workers, "upgrade": {"soak": "2s"}});
        let pipeline = Pipeline::new(&topic, [rows_output(DATABASE)]).with(defaults).with(patch);
        Self { deployed: Deployed::prepare(&pipeline.name, &database), topic, database, pipeline, api_server }
    }

    /// Applies the pipeline, and waits until every partition flows.
    fn under_load(partitions: i32, workers: usize, patch: Value) -> (Self, Feed) {
        let scene = Self::prepare(partitions, patch);
        scene.deployed.apply(&scene.pipeline);
        let feed = Feed::start(&scene.topic);
        scene.deployed.await_running(1, workers);
        scene.await_flow();
        (scene, feed)
    }

    /// The pipeline with a query that marks its rows with this version.
    fn version(&self, version: u32) -> Pipeline {
        self.pipeline.with_output(json!({"sql": rows_sql(version)}))
    }

    #[track_caller]
    fn await_flow(&self) {
        await_progress_everywhere(&self.database, "landed", self.topic.partitions() as usize);
    }

    /// Stops the feed, and checks that each event landed once.
    #[track_caller]
    fn finish(&self, feed: Feed) -> u64 {
        self.await_flow();
        let sent = feed.finish();
        self.await_no_lag();
        await_rows(&self.database, "landed", sent);
        sent
    }

    #[track_caller]
    fn await_no_lag(&self) -> Value {
        let ends: Vec<_> = (0..self.topic.partitions()).map(|partition| self.topic.watermarks(partition).1).collect();
        self.deployed.await_status("every output to reach the end", |status| {
            let at_end = |range: &Value| range["until"] == ends[range["partition"].as_u64().unwrap() as usize];
            let done = |output: &Value| {
                output["committed"].as_array().is_some_and(|all| all.len() == ends.len() && all.iter().all(at_end))
            };
            status["lag"] == 0 && status["outputs"].as_array().is_some_and(|outputs| outputs.iter().all(done))
        })
    }
}
