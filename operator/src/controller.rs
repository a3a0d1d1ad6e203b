//! Gives each pipeline a task of its own, so that a slow or broken one holds no other up.

use std::sync::Arc;
use std::time::{Duration, Instant};

use lockstep_protocol::Backoff;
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
/// The longest time between two passes while a timer runs.
const BUSY_PAUSE: Duration = Duration::from_secs(1);
/// The longest time between two passes.
const IDLE_PAUSE: Duration = Duration::from_secs(30);
/// Timers count only while passes are frequent, so a pipeline that keeps failing must still be looked at often.
const LONGEST_BACKOFF: Duration = Duration::from_secs(3);
/// How many pipelines may read past the cache and write at once.
const MAX_WRITING_PIPELINES: usize = 16;
/// How many more may write their status and their offsets at once. Each call at once needs a connection of its own.
const MAX_STATUS_WRITES: usize = 16;

/// The connection, settings and limits that all pipelines share.
pub struct Controller {
    pub(crate) cluster: Cluster,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) image: WorkerImage,
    pub(crate) permissions: Permissions,
    /// Held while a pipeline reads past the cache and applies its plan.
    pub(crate) write_permits: Semaphore,
    /// Held while a pipeline writes its status and its offsets.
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
        let controller = Arc::new(self);
        let mut tasks = tokio::task::JoinSet::new();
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
        let mut backoff = Backoff::new(LEAST_PAUSE, LONGEST_BACKOFF);
        let mut last_error = None;
        while let Some(snapshot) = pipeline.snapshot() {
            let started = Instant::now();
            let answers = probes.borrow().clone().unwrap_or_default();
            let outcome = reconciler.pass(snapshot, answers).await;
            self.metrics.count_pass(outcome.as_ref().err(), started.elapsed());
            match outcome {
                Ok(requeue) => {
                    backoff.reset();
                    last_error = None;
                    wait_for_change(&pipeline, requeue).await;
                }
                Err(error) => {
                    if error != CallError::Stale && last_error.as_ref() != Some(&error) {
                        tracing::warn!(%error, "a pass failed, and is tried again");
                    }
                    last_error = Some(error);
                    tokio::time::sleep(backoff.next_delay()).await;
                }
            }
        }
    }
}

/// Waits until the pipeline changes, or until the next pass is due anyway.
async fn wait_for_change(pipeline: &Subscription, requeue: Requeue) {
    let longest = match requeue {
        Requeue::Soon => BUSY_PAUSE,
        Requeue::Idle => IDLE_PAUSE,
        Requeue::At(due) => due.saturating_duration_since(Instant::now()).min(IDLE_PAUSE),
    };
    tokio::time::sleep(LEAST_PAUSE).await;
    let _ = tokio::time::timeout(longest, pipeline.changed.notified()).await;
}
