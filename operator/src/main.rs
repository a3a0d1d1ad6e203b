//! The `lockstep-operator` binary.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context;
use axum::Router;
use axum::http::StatusCode;
use axum::routing::get;
use clap::Parser;
use lockstep_operator::build::WorkerImage;
use lockstep_operator::observe::Cache;
use lockstep_operator::{Cluster, Controller, Metrics, Permissions};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

/// Runs the StreamPipelines of a Kubernetes cluster. The Helm chart starts it.
#[derive(Parser)]
#[command(name = "lockstep-operator", version)]
struct Arguments {
    /// The image of the workers of new revisions, unless their spec names one.
    #[arg(long, env = "LOCKSTEP_WORKER_IMAGE")]
    worker_image: String,
    /// The pull policy of that image.
    #[arg(long, default_value = "IfNotPresent", value_parser = ["Always", "IfNotPresent", "Never"])]
    worker_image_pull_policy: String,
    /// A namespace to watch; it may be repeated. By default all.
    #[arg(long = "namespace", value_name = "NAMESPACE")]
    namespaces: Vec<String>,
    #[command(flatten)]
    permissions: Permissions,
    /// Where /healthz, /readyz and /metrics are served.
    #[arg(long, default_value = "[::]:8080")]
    listen: SocketAddr,
    /// What is logged, such as `debug` or `info,kube=debug`.
    #[arg(long, env = "RUST_LOG", default_value = "info")]
    log: String,
}

// By default there would be a thread for each of the node's cores, and memory to match.
#[tokio::main(worker_threads = 2)]
async fn main() -> anyhow::Result<()> {
    let arguments = Arguments::parse();
    let filter = EnvFilter::try_new(&arguments.log).context("--log is not a filter; give a level, such as info")?;
    tracing_subscriber::fmt().json().with_span_list(false).with_env_filter(filter).with_writer(std::io::stderr).init();
    // This fails only if a provider is installed already.
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is the workspace's one provider")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    if let Err(error) = lockstep_operator::raise_file_limit() {
        tracing::warn!(%error, "the limit of open files cannot be raised; it must be above the number of workers");
    }

    let mut terminate = signal(SignalKind::terminate())?;
    let listener = listen(arguments.listen).await.with_context(|| format!("cannot listen on {}", arguments.listen))?;
    let client = kube::Client::try_default().await.context("no cluster was found; run in a pod, or set KUBECONFIG")?;
    let cluster = Cluster::new(client);
    let metrics = Arc::new(Metrics::new()?);
    let image = WorkerImage { name: arguments.worker_image, pull_policy: arguments.worker_image_pull_policy };
    let controller = Controller::new(cluster.clone(), metrics.clone(), image, arguments.permissions)?;
    let (cache, pipelines) = Cache::start(&cluster, &arguments.namespaces);

    // The operator may be killed between any two writes, so there is nothing to finish on a signal.
    tokio::select! {
        panic = controller.run(pipelines) => Err(panic).context("a pipeline's task failed"),
        ended = axum::serve(listener, routes(cache, metrics)) => ended.context("the health endpoint failed"),
        _ = terminate.recv() => Ok(()),
        _ = tokio::signal::ctrl_c() => Ok(()),
    }
}

/// `[::]` takes both families, except on a node that has IPv6 turned off.
async fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    match TcpListener::bind(address).await {
        Err(_) if address.ip().is_unspecified() => TcpListener::bind(("0.0.0.0", address.port())).await,
        bound => bound,
    }
}

fn routes(cache: Arc<Cache>, metrics: Arc<Metrics>) -> Router {
    let readiness =
        move || std::future::ready(if cache.is_filled() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE });
    Router::new().route("/healthz", get(async || "ok")).route("/readyz", get(readiness)).route(
        "/metrics",
        get(move || std::future::ready(metrics.render().map_err(|_| StatusCode::INTERNAL_SERVER_ERROR))),
    )
}
