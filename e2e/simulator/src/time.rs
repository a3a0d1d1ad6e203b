//! Simulated time.

use std::time::Duration;

/// Seconds since a run began. In each, the operator makes one pass, and a fault may begin.
pub type Seconds = u64;

/// Workers' clocks advance by this much at a time.
pub const TICK: Duration = Duration::from_millis(100);
pub const TICKS_PER_SECOND: u64 = 10;

/// The wall-clock time at which every run begins, in seconds since 1970.
pub const START_OF_RUN: i64 = 1_800_000_000;

/// How long a fault lasts. By default it is over.
#[derive(Clone, Copy, Debug, Default)]
pub struct FaultWindow {
    pub until: Seconds,
}

impl FaultWindow {
    pub fn holds(self, now: Seconds) -> bool {
        now < self.until
    }
}
