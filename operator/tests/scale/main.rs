//! Measures one operator with many pipelines, on the test bed's bare API server. `make scale` runs it, and
//! docs/scale.md has the method.

#[path = "../operator/fake_reporter.rs"]
mod fake_reporter;
mod gauges;
mod pods;

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::api::{DynamicObject, Patch};
use kube::{Api, Client, CustomResourceExt};
use lockstep_crds::{StreamPipeline, names};
use lockstep_operator::Cluster;
use lockstep_operator::object::Kind;
use serde_json::{Value, json};
use tokio::sync::watch;

use crate::gauges::Operator;

const NAMESPACE: &str = "default";
const PATIENCE: Duration = Duration::from_secs(900);
/// How long the operator gets to settle into a new load.
const LEAD_IN: Duration = Duration::from_secs(15);
const WINDOW: Duration = Duration::from_secs(30);
const EDITS: usize = 9;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    ensure!(std::env::var_os("TESTBED_APISERVER").is_some(), "this needs the test bed's API server, so run make scale");
    let arguments: Vec<String> = std::env::args().collect();
    let [_, binary, count] = arguments.as_slice() else { anyhow::bail!("usage: scale OPERATOR PIPELINES") };
    let count = count.parse().ok().filter(|&count| count >= EDITS);
    let count = count.with_context(|| format!("give a number of pipelines, at least {EDITS}"))?;
    #[allow(deprecated, reason = "ring is the workspace's one provider")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    lockstep_operator::raise_file_limit()?;

    let client = Client::try_default().await?;
    let cluster = Cluster::new(client.clone());
    Api::<CustomResourceDefinition>::all(client).create(&Default::default(), &StreamPipeline::crd()).await?;
    let pipelines = cluster.api(Kind::StreamPipeline, NAMESPACE);
    until("the CRD to be served", async || Ok(pipelines.list(&Default::default()).await.is_ok())).await?;
    let (flowing, flow) = watch::channel(false);
    tokio::select! {
        failure = pods::run(cluster.clone(), flow) => failure.context("the fake workers failed"),
        outcome = measure(&cluster, binary, count, flowing) => outcome,
    }
}

async fn measure(cluster: &Cluster, binary: &str, count: usize, flowing: watch::Sender<bool>) -> anyhow::Result<()> {
    let pipelines = &cluster.api(Kind::StreamPipeline, NAMESPACE);
    let show = |what: &str, gauge_value: String| println!("{count} pipelines | {what} | {gauge_value}");
    let operator = Operator::start(binary).await?;
    let before = operator.meter().await?;
    let create = async |number| pipelines.create(&Default::default(), &pipeline(number)).await.map(drop);
    stream::iter(0..count).map(create).buffer_unordered(8).try_collect::<()>().await?;
    until("all to be ready", async || Ok(operator.ready_pipelines().await? == count)).await?;
    show("From applying all to all ready", operator.meter().await?.totals_since(&before));

    tokio::time::sleep(LEAD_IN).await;
    show("Idle", operator.cost(WINDOW / 2).await?);
    flowing.send_replace(true);
    tokio::time::sleep(LEAD_IN).await;
    show("All flowing", operator.cost(WINDOW).await?);

    let mut started = Vec::new();
    let mut promoted = Vec::new();
    for name in (0..EDITS).map(|edit| name(edit * count / EDITS)) {
        let sets = cluster.api(Kind::StatefulSet, NAMESPACE);
        let revision = names::revision(&name, 2);
        let began = Instant::now();
        pipelines.patch(&name, &Default::default(), &Patch::Merge(json!({"spec": {"outputs": outputs(2)}}))).await?;
        until("the new workers", async || Ok(sets.get_opt(&revision).await?.is_some())).await?;
        started.push(began.elapsed());
        until("the promotion", async || Ok(pipelines.get(&name).await?.data["status"]["revision"] == 2)).await?;
        promoted.push(began.elapsed());
    }
    show("From an edit to its StatefulSet", spread(started));
    show("From an edit to its promotion", spread(promoted));
    show("Memory", operator.memory()?);
    ensure!(operator.evictions().await? == 0.0, "the operator took a worker for dead");

    drop(operator);
    let began = Instant::now();
    let operator = Operator::start(binary).await?;
    until("all to be ready again", async || Ok(operator.ready_pipelines().await? == count)).await?;
    show("From a restart to all ready", format!("{:.1?}; {}", began.elapsed(), operator.memory()?));
    Ok(())
}

fn name(number: usize) -> String {
    format!("pipeline-{number}")
}

fn outputs(version: u32) -> Value {
    let sql = format!("SELECT CAST(value AS STRING) AS line, timestamp, {version} AS version FROM source");
    json!([{"name": pods::OUTPUT, "sql": sql, "sink": {"postgres": {"url": "${secret:db/uri}", "table": "lines"}}}])
}

fn pipeline(number: usize) -> DynamicObject {
    let source = json!({"kafka": {"bootstrapServers": "kafka:9092", "subscribe": ["t"]}});
    let spec = json!({"source": source, "outputs": outputs(1), "upgrade": {"soak": "0s"}});
    DynamicObject::new(&name(number), &Kind::StreamPipeline.resource()).data(json!({"spec": spec}))
}

/// A costly question is asked less often, so that asking does not slow down what is measured.
async fn until(what: &str, mut holds: impl AsyncFnMut() -> anyhow::Result<bool>) -> anyhow::Result<()> {
    let began = Instant::now();
    loop {
        let asked = Instant::now();
        if holds().await? {
            return Ok(());
        }
        ensure!(began.elapsed() < PATIENCE, "gave up waiting for {what}");
        tokio::time::sleep((asked.elapsed() * 10).clamp(Duration::from_millis(20), Duration::from_secs(1))).await;
    }
}

fn spread(mut times: Vec<Duration>) -> String {
    times.sort();
    format!("median {:.2?}, longest {:.2?}", times[times.len() / 2], times[times.len() - 1])
}
