//! Gives each pipeline a task of its own, so that a slow or broken one holds no other up.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, mpsc};
use tracing::Instrument;

use crate::build::WorkerImage;
use crate::cluster::{CallError, Cluster};
use crate::metrics::Metrics;
use crate::observe::{CreationFailures, Identity, Prober, Subscription};
use crate::permissions::Permissions;
use crate::reconciler::{Reconciler, Requeue};
use crate::status_rate_limiter::StatusRateLimiter;

/// The least time between two passes over a pipeline. Changes that come meanwhile are handled together.
const LEAST_PAUSE: Duration = Duration::from_millis(100);
const BUSY_PAUSE: Duration = Duration::from_secs(1);
const IDLE_PAUSE: Duration = Duration::from_secs(30);
/// Timers count only while passes are frequent, so a pipeline that keeps failing must still be looked at often.
const LONGEST_BACKOFF: Duration = Duration::from_secs(3);
/// How many pipelines may read past the cache and write at once.
const MAX_WRITING_PIPELINES: usize = 16;
/// How many more may write their status and their copies at once. Each call at once needs a connection of its own.
const MAX_STATUS_WRITES: usize = 16;

/// What all pipelines share.
pub struct Controller {
    pub(crate) cluster: Cluster,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) image: WorkerImage,
    pub(crate) permissions: Permissions,
    pub(crate) write_permits: Semaphore,
    pub(crate) status_permits: Semaphore,
    pub(crate) status_rate_limiter: StatusRateLimiter,
    pub(crate) creation_failures: CreationFailures,
    prober: Prober,
}

impl Controller {
    pub fn new(
        cluster: Cluster,
        metrics: Arc<Metrics>,
        image: WorkerImage,
        permissions: Permissions,
    ) -> reqwest::Result<Self> {
        Ok(Self {
            cluster,
            metrics,
            image,
            permissions,
            write_permits: Semaphore::new(MAX_WRITING_PIPELINES),
            status_permits: Semaphore::new(MAX_STATUS_WRITES),
            status_rate_limiter: StatusRateLimiter::default(),
            creation_failures: CreationFailures::default(),
            prober: Prober::new()?,
        })
    }

    /// Looks after every pipeline that arrives. It returns only if a task panics, which a restart may mend.
    pub async fn run(self, mut pipelines: mpsc::UnboundedReceiver<Subscription>) -> tokio::task::JoinError {
        let (controller, mut tasks) = (Arc::new(self), tokio::task::JoinSet::new());
        tasks.spawn(controller.cluster.clone().heartbeat());
        tracing::info!("watching pipelines");
        loop {
            tokio::select! {
                Some(pipeline) = pipelines.recv() => {
                    let Some(identity) = pipeline.snapshot().map(|snapshot| Identity::of(&snapshot.pipeline)) else {
                        continue;
                    };
                    let Identity { namespace, name, .. } = &identity;
                    let span = tracing::info_span!("pipeline", namespace, pipeline = name);
                    tasks.spawn(controller.clone().follow(pipeline, identity).instrument(span));
                }
                Some(ended) = tasks.join_next() => {
                    if let Err(panic) = ended {
                        return panic;
                    }
                }
            }
        }
    }

    async fn follow(self: Arc<Self>, pipeline: Subscription, identity: Identity) {
        pipeline.filled().await;
        let mut probes = self.prober.follow(pipeline.clone());
        // A pass before the first poll would show every worker as silent after each restart of the operator.
        if probes.wait_for(Option::is_some).await.is_err() {
            return;
        }
        let mut reconciler = Reconciler::new(&self, identity);
        let (mut backoff, mut last_error) = (LEAST_PAUSE, None);
        while let Some(snapshot) = pipeline.snapshot() {
            let (started, answers) = (Instant::now(), probes.borrow().clone().unwrap_or_default());
            let outcome = reconciler.pass(snapshot, answers).await;
            self.metrics.count_pass(outcome.as_ref().err(), started.elapsed());
            let (least, most) = match &outcome {
                Ok(Requeue::Soon) => (LEAST_PAUSE, BUSY_PAUSE),
                Ok(Requeue::Idle) => (LEAST_PAUSE, IDLE_PAUSE),
                Ok(Requeue::At(turn)) => (LEAST_PAUSE, turn.saturating_duration_since(Instant::now()).min(IDLE_PAUSE)),
                Err(_) => (backoff, Duration::ZERO),
            };
            backoff = if outcome.is_ok() { LEAST_PAUSE } else { (backoff * 2).min(LONGEST_BACKOFF) };
            let error = outcome.err().filter(|error| *error != CallError::Stale);
            if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                tracing::warn!(%error, "a pass failed, and is tried again");
            }
            last_error = error;
            tokio::time::sleep(least).await;
            let _ = tokio::time::timeout(most, pipeline.changed.notified()).await;
        }
    }
}
