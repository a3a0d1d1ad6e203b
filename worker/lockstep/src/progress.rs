//! Progress bars, with a rate and the time left.

use std::collections::VecDeque;
use std::io::{IsTerminal, Write};
use std::time::Duration;

use lockstep_crds::contract::Report;
use lockstep_runtime::{Clock, SystemClock};

/// The rate is taken over this long, which spans several commits and several updates of a status.
const WINDOW: Duration = Duration::from_secs(30);
/// A run that ends sooner shows no bar.
const SHORT_RUN: Duration = Duration::from_secs(2);
const CELLS: u128 = 20;

/// Whether a stream is a terminal whose cursor can be moved.
pub fn is_screen(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
}

/// Follows a backlog as it shrinks. New records count against the rate, so the time left is the time to catch up.
#[derive(Default)]
pub struct Meter {
    largest: u64,
    samples: VecDeque<(Duration, u64)>,
}

impl Meter {
    /// Notes how many offsets are left, and draws the bar.
    pub fn line(&mut self, now: Duration, left: u64) -> String {
        self.largest = self.largest.max(left);
        self.samples.push_back((now, left));
        while self.samples.get(1).is_some_and(|(at, _)| now.saturating_sub(*at) >= WINDOW) {
            self.samples.pop_front();
        }
        let share =
            |whole: u128| (u128::from(self.largest - left) * whole).checked_div(self.largest.into()).unwrap_or(whole);
        let bar = "#".repeat(share(CELLS) as usize);
        let line =
            format!("[{bar:-<cells$}] {:>3}%  {} to go", share(100), rounded(left as f64), cells = CELLS as usize);
        let (then, before) = self.samples[0];
        let seconds = now.saturating_sub(then).as_secs_f64();
        let gained = before.saturating_sub(left) as f64;
        if left == 0 || seconds == 0.0 || gained == 0.0 {
            return line;
        }
        let rate = gained / seconds;
        format!("{line}  {}/s  {} left", rounded(rate), span((left as f64 / rate).ceil() as u64))
    }
}

fn rounded(count: f64) -> String {
    match [(1e9, "G"), (1e6, "M"), (1e3, "k")].into_iter().find(|(unit, _)| count >= *unit) {
        Some((unit, prefix)) => format!("{:.1}{prefix}", count / unit),
        None => format!("{}", count.ceil()),
    }
}

fn span(seconds: u64) -> String {
    match seconds {
        0..60 => format!("{seconds}s"),
        60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        3600..172_800 => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
        _ => format!("{}d", seconds / 86_400),
    }
}

/// The bar of a local run, on the last line of standard error. It is gone once this is dropped.
pub struct RunBar {
    meter: Option<Meter>,
    is_shown: bool,
}

impl RunBar {
    /// It draws only if it is wanted and there is a terminal.
    pub fn new(is_wanted: bool) -> Self {
        Self { meter: (is_wanted && is_screen(&std::io::stderr())).then(Meter::default), is_shown: false }
    }

    /// Draws what all outputs have left to read, once that is known.
    pub fn show(&mut self, report: &Report) {
        let Some(meter) = &mut self.meter else { return };
        let partitions = report.outputs.iter().flat_map(|output| &output.progress.partitions);
        let left = partitions.map(|at| at.lag).reduce(|sum, lag| Some(sum?.saturating_add(lag?))).flatten();
        let now = SystemClock.uptime();
        let Some(left) = left else { return };
        let line = meter.line(now, left);
        if now >= SHORT_RUN {
            self.is_shown = write!(std::io::stderr(), "\r{line}\r").is_ok();
        }
    }

    /// Clears the line, so that the log can use it.
    pub fn hide(&mut self) {
        if std::mem::take(&mut self.is_shown) {
            // A bar that cannot be drawn is no reason to fail.
            let _ = write!(std::io::stderr(), "\x1b[2K");
        }
    }
}

impl Drop for RunBar {
    fn drop(&mut self) {
        self.hide();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_left_follows_the_recent_rate() {
        let mut meter = Meter::default();
        let mut at = |seconds, left| meter.line(Duration::from_secs(seconds), left);
        assert_eq!(at(0, 400_000), "[--------------------]   0%  400.0k to go");
        assert_eq!(at(10, 300_000), "[#####---------------]  25%  300.0k to go  10.0k/s  30s left");
        assert_eq!(at(50, 296_000), "[#####---------------]  26%  296.0k to go  100/s  49m20s left");
        assert_eq!(at(90, 500_000), "[--------------------]   0%  500.0k to go");
        assert_eq!(at(91, 0), "[####################] 100%  0 to go");
        assert!(at(92, u64::MAX).contains(" 0%"));
    }
}
