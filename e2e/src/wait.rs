//! Waiting on conditions, since a test that sleeps for a fixed time fails on a slow machine.

use std::fmt::Debug;
use std::time::{Duration, Instant};

/// How long any wait lasts before the test fails. It is generous because it is only ever spent on a failure.
pub const PATIENCE: Duration = Duration::from_secs(180);
const PAUSE: Duration = Duration::from_millis(100);

/// Waits until the condition holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()).ok_or("it did not happen"));
}

/// Waits until the attempt succeeds. If it never does, the test fails with the last error.
#[track_caller]
pub fn wait_for<T, E: Debug>(what: &str, attempt: impl FnMut() -> Result<T, E>) -> T {
    match try_for(PATIENCE, attempt) {
        Ok(value) => value,
        Err(error) => panic!("gave up waiting for {what}: {error:?}"),
    }
}

/// Repeats the attempt until it succeeds or the time is up, and gives its last result.
pub fn try_for<T, E>(patience: Duration, mut attempt: impl FnMut() -> Result<T, E>) -> Result<T, E> {
    let start = Instant::now();
    loop {
        let asked = Instant::now();
        match attempt() {
            Err(_) if start.elapsed() < patience => {}
            result => return result,
        }
        // A costly question is asked less often, so that waiting does not starve what it waits for.
        std::thread::sleep((asked.elapsed() * 4).clamp(PAUSE, PAUSE * 15));
    }
}

/// [`wait_until`] for a condition that must be awaited.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !condition().await {
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        tokio::time::sleep(PAUSE).await;
    }
}
