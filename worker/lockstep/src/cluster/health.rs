//! The worker's HTTP endpoints.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use axum::Router;
use axum::http::StatusCode;
use axum::routing::get;
use lockstep_crds::contract::{HEALTH_PATH, WORKER_PORT};
use tokio::net::TcpListener;
use tokio::sync::watch;

/// How long the worker's loop may go without a beat. It is longer than the calls that set the worker up.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);

/// Shows that the worker is not stuck. It beats on while Kafka or a sink is down, since a restart would not help.
#[derive(Clone)]
pub struct Heartbeat(watch::Sender<Beat>);

#[derive(Clone, Copy)]
struct Beat {
    at: Instant,
    query_hangs: bool,
}

impl Heartbeat {
    pub fn beat(&self, query_hangs: bool) {
        let before = self.0.send_replace(Beat { at: Instant::now(), query_hangs });
        if query_hangs && !before.query_hangs {
            tracing::error!(
                "a query has run for too long, so the worker counts as stuck and will be restarted; if one \
                 record can take that long, raise LOCKSTEP_STUCK_AFTER in workers.env"
            );
        }
    }

    fn answer(&self, boot: &str) -> (StatusCode, String) {
        let beat = *self.0.borrow();
        if beat.query_hangs || beat.at.elapsed() > LONGEST_SILENCE {
            return (StatusCode::SERVICE_UNAVAILABLE, "the worker is stuck".to_owned());
        }
        (StatusCode::OK, boot.to_owned())
    }
}

/// Serves the health endpoint and the metrics in the background.
pub async fn serve(boot: String) -> std::io::Result<Heartbeat> {
    let heartbeat = Heartbeat(watch::Sender::new(Beat { at: Instant::now(), query_hangs: false }));
    let served = heartbeat.clone();
    let listener = match TcpListener::bind((Ipv6Addr::UNSPECIFIED, WORKER_PORT)).await {
        Ok(both_families) => both_families,
        Err(_) => TcpListener::bind((Ipv4Addr::UNSPECIFIED, WORKER_PORT)).await?,
    };
    let routes = Router::new()
        .route(HEALTH_PATH, get(move || std::future::ready(served.answer(&boot))))
        .route("/metrics", get(async || lockstep_runtime::metrics::text()));
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(heartbeat)
}
