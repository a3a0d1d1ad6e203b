//! The runtime's only source of time and of chance. No guarantee rests on either.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use futures::future::BoxFuture;

/// Tells the time, and waits.
pub trait Clock: Send + Sync {
    /// The monotonic time, for deadlines.
    fn now(&self) -> Instant;

    /// The monotonic time since the process started, which is what a tracker is given.
    fn uptime(&self) -> Duration;

    /// The wall-clock time, for comparing with records' timestamps and for `current_timestamp()`.
    fn utc(&self) -> DateTime<Utc>;

    fn sleep_until(&self, deadline: Instant) -> BoxFuture<'static, ()>;

    /// A random number from 0 to 1, for the jitter of a retry.
    fn jitter(&self) -> f64;

    fn sleep(&self, time: Duration) -> BoxFuture<'static, ()> {
        self.sleep_until(self.now() + time)
    }
}

impl dyn Clock {
    /// The future's output, or `None` if the deadline comes first.
    pub(crate) async fn timeout_at<T>(&self, deadline: Instant, future: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            output = future => Some(output),
            () = self.sleep_until(deadline) => None,
        }
    }
}

/// The machine's clock, with Tokio's timers.
pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn uptime(&self) -> Duration {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed()
    }

    fn utc(&self) -> DateTime<Utc> {
        Utc::now()
    }

    fn sleep_until(&self, deadline: Instant) -> BoxFuture<'static, ()> {
        Box::pin(tokio::time::sleep_until(deadline.into()))
    }

    fn jitter(&self) -> f64 {
        rand::random()
    }
}

/// Lets a periodic job run at most once in each interval.
pub(crate) struct Throttle {
    interval: Duration,
    last_run: Option<Instant>,
}

impl Throttle {
    pub fn new(interval: Duration) -> Self {
        Self { interval, last_run: None }
    }

    /// Whether the job is due. If it is, it counts as run.
    pub fn is_due(&mut self, now: Instant) -> bool {
        let is_due = self.last_run.is_none_or(|at| now.saturating_duration_since(at) >= self.interval);
        if is_due {
            self.last_run = Some(now);
        }
        is_due
    }
}
