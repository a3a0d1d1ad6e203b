use std::time::Duration;

/// The delays between retries: each is twice the last, up to a longest. The caller does the waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    next: Duration,
}

impl Backoff {
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest, next: first }
    }

    /// How long to wait before the next try.
    pub fn next_delay(&mut self) -> Duration {
        let delay = self.next.min(self.longest);
        self.next = delay.saturating_mul(2);
        delay
    }

    /// As [`Backoff::next_delay`], shortened by up to half, so that two callers who keep meeting drift apart. `random`
    /// is a random number from 0 to 1.
    pub fn next_delay_with_jitter(&mut self, random: f64) -> Duration {
        self.next_delay().mul_f64(0.5 + random.clamp(0.0, 1.0) / 2.0)
    }

    /// Starts again from the first delay, after a success.
    pub fn reset(&mut self) {
        self.next = self.first;
    }
}
