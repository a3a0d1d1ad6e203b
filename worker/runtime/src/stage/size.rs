//! How many records a batch takes, as far as the query and the sink decide that and not the trigger.

use std::time::{Duration, Instant};

/// How long a batch should take, from its last record to its commit.
const TARGET_TIME: Duration = Duration::from_secs(10);
/// The most records of a batch that follows a failure, or of which nothing is known.
pub const CAUTIOUS: usize = 1000;
const MAX_GROWTH: f64 = 16.0;
/// For how long a size is avoided at which batches failed again, after they had grown back.
const AVOID_FAILED_SIZE_FOR: Duration = Duration::from_secs(30);

/// A batch that fails sooner has met no timeout, and costs little to try again.
const SHORTEST_TIMEOUT: Duration = Duration::from_secs(1);

pub struct BatchSize {
    /// What the trigger allows.
    max_records: usize,
    /// What the sink is expected to take in time.
    for_sink: usize,
    /// What the query's rows are expected to fit in memory for.
    for_query: usize,
    /// Whether a batch that commits can be too slow. Smaller files would be worse than a wait.
    shrinks_when_slow: bool,
    /// How long a batch may take before the next is smaller. It is raised for a sink that is slow whatever it gets.
    target_time: Duration,
    /// The first of the slow batches since the last quick one: its records, and its time.
    first_slow: Option<(usize, Duration)>,
    last_committed: usize,
    failed_at: Option<Instant>,
    /// A size that batches stay within for a while, and until when.
    ceiling: Option<(usize, Instant)>,
}

impl BatchSize {
    /// `first` is the size to begin with.
    pub fn new(max_records: usize, first: usize, shrinks_when_slow: bool) -> Self {
        Self {
            max_records,
            for_sink: first,
            for_query: max_records,
            shrinks_when_slow,
            target_time: TARGET_TIME,
            first_slow: None,
            last_committed: 0,
            failed_at: None,
            ceiling: None,
        }
    }

    /// The most records of a batch that opens now.
    pub fn records(&self, now: Instant) -> usize {
        let ceiling = match self.ceiling {
            Some((records, until)) if now < until => records,
            _ => self.max_records,
        };
        self.max_records.min(self.for_sink).min(self.for_query).min(ceiling).max(1)
    }

    /// Takes note of a batch that was committed, and of the share of its budget of memory that the query took.
    pub fn committed(&mut self, records: usize, took: Duration, share_of_memory: f64) {
        if records == 0 {
            return;
        }
        self.last_committed = records;
        let fitting = (records as f64 * 0.75 / share_of_memory) as usize;
        self.for_query = if share_of_memory > 0.5 { fitting } else { self.for_query.max(fitting) };

        if took < TARGET_TIME / 2 {
            self.target_time = TARGET_TIME;
            self.first_slow = None;
        }
        if took > self.target_time {
            let (more, before) = *self.first_slow.get_or_insert((records, took));
            // Where far fewer records took as long, the time is the sink's own, and smaller batches only cost more.
            let is_fixed_cost = records * 4 <= more * 3 && took >= before.mul_f64(0.85);
            // A single record leaves only a larger batch to compare with.
            if !self.shrinks_when_slow || is_fixed_cost || records == 1 {
                self.target_time = took * 2;
                self.first_slow = None;
            }
        }
        let factor = self.target_time.div_duration_f64(took).clamp(0.5, MAX_GROWTH);
        let in_time = records as f64 * factor;
        self.for_sink =
            if factor < 1.0 { in_time.floor() as usize } else { self.for_sink.max(in_time.ceil() as usize) };
    }

    /// Any failure may be one of size, since a timeout looks like an outage. Growing back takes only a few batches.
    pub fn failed(&mut self, now: Instant, records: usize, took: Duration) {
        if records <= 1 {
            return;
        }
        let has_grown_back =
            self.failed_at.replace(now).is_some_and(|before| now - before < AVOID_FAILED_SIZE_FOR + took);
        if has_grown_back && (1..records).contains(&self.last_committed) && took >= SHORTEST_TIMEOUT {
            self.ceiling = Some((self.last_committed.max(records / 2), now + AVOID_FAILED_SIZE_FOR));
        }
        self.for_sink = self.for_sink.min(records / 8).clamp(1, CAUTIOUS);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MOST: usize = 100_000;

    /// The sizes of the batches of an endless backlog, with 0 for each that fails by taking over 30 s.
    fn sizes(size: &mut BatchSize, seconds: impl Fn(usize) -> f64) -> Vec<usize> {
        let mut now = Instant::now();
        let mut next = || {
            let records = size.records(now);
            let took = Duration::from_secs_f64(seconds(records).min(30.0));
            now += took;
            if took.as_secs() == 30 {
                size.failed(now, records, took);
                return 0;
            }
            size.committed(records, took, 0.0);
            records
        };
        (0..20).map(|_| next()).collect()
    }

    #[test]
    fn a_slow_sink_gets_what_it_takes_in_ten_seconds_and_more_once_it_is_quick() {
        for per_second in [2.0, 1000.0] {
            let mut size = BatchSize::new(MOST, MOST, true);
            let slow = sizes(&mut size, |records| records as f64 / per_second);
            assert!(slow[4..].iter().all(|&records| records.abs_diff(per_second as usize * 10) <= 1), "{slow:?}");
            assert_eq!(sizes(&mut size, |_| 0.01)[5], MOST);
        }
    }

    #[test]
    fn a_sink_that_is_slow_whatever_it_gets_keeps_large_batches() {
        assert_eq!(sizes(&mut BatchSize::new(MOST, CAUTIOUS, true), |_| 12.0)[19], MOST);
        assert_eq!(sizes(&mut BatchSize::new(MOST, MOST, false), |records| records as f64 / 4000.0), [MOST; 20]);
    }

    #[test]
    fn a_sink_that_is_slow_whatever_it_gets_is_not_held_to_the_size_of_a_small_first_batch() {
        for (first, seconds) in [(1, 12.0), (3, 12.0), (26, 10.5)] {
            let mut size = BatchSize::new(MOST, MOST, true);
            size.committed(first, Duration::from_secs_f64(seconds), 0.0);
            assert_eq!(sizes(&mut size, |_| seconds)[19], MOST, "{first}");
        }
    }

    #[test]
    fn a_size_that_failed_is_not_tried_again_at_once() {
        let (mut size, now) = (BatchSize::new(MOST, MOST, true), Instant::now());
        size.failed(now, MOST, SHORTEST_TIMEOUT);
        size.committed(1000, Duration::from_millis(10), 0.0);
        size.failed(now, size.records(now), SHORTEST_TIMEOUT);
        size.committed(1000, Duration::from_millis(10), 0.0);
        assert_eq!([size.records(now), size.records(now + AVOID_FAILED_SIZE_FOR)], [8000, 16_000]);
    }

    #[test]
    fn batches_follow_what_the_query_makes_of_them() {
        let (mut size, now) = (BatchSize::new(MOST, MOST, true), Instant::now());
        size.committed(1000, Duration::from_millis(10), 1.0);
        assert_eq!(size.records(now), 750);
        size.committed(750, Duration::from_millis(10), 0.001);
        assert_eq!(size.records(now), MOST);
    }
}
