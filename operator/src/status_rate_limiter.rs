//! Gives pipelines turns to write their status and offsets, so that those writes do not grow with their number.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

/// The least time between two turns of one pipeline.
const INTERVAL: Duration = Duration::from_secs(5);
/// The least time between any two turns. Up to 100 busy pipelines never wait for each other.
const GAP: Duration = Duration::from_millis(50);

/// The turns of all pipelines. One that is idle takes none.
#[derive(Default)]
pub(crate) struct StatusRateLimiter {
    last: Mutex<Option<Instant>>,
}

impl StatusRateLimiter {
    /// Reserves the next turn of a pipeline that has just had one.
    pub fn reserve(&self, now: Instant) -> Instant {
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        let turn = last.map_or(now, |last| last + GAP).max(now + INTERVAL);
        *last.insert(turn)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many turns each of these busy pipelines gets in 1,000 s.
    fn turns(pipelines: usize) -> Vec<u32> {
        let limiter = StatusRateLimiter::default();
        let start = Instant::now();
        let mut next = vec![start; pipelines];
        let mut counts = vec![0; pipelines];
        for _ in 0..250 {
            for (count, turn) in counts.iter_mut().zip(&mut next) {
                *turn = limiter.reserve(*turn);
                if *turn - start < INTERVAL + Duration::from_secs(1000) {
                    *count += 1;
                }
            }
        }
        counts
    }

    #[test]
    fn past_a_hundred_pipelines_the_turns_are_shared_evenly() {
        assert_eq!(turns(1), [200]);
        assert_eq!(turns(100), [200; 100]);
        assert_eq!(turns(1000), [20; 1000]);
    }
}
