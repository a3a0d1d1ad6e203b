//! How old a stage's backlog is, and whether its query has hung.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use lockstep_protocol::{Partition, Progress};

#[derive(Default)]
pub struct StageHealth {
    /// For each partition, a time in microseconds that no unread record is known to be older than.
    read_until: BTreeMap<Partition, i64>,
    /// When the query that is running now began.
    pub querying_since: Option<Instant>,
}

impl StageHealth {
    /// Takes note of the timestamp of the last record that was processed.
    pub fn processed(&mut self, partition: Partition, micros: i64) {
        self.read_until.entry(partition).and_modify(|until| *until = micros.max(*until)).or_insert(micros);
    }

    /// Takes over another's times, where they are later.
    pub fn catch_up_with(&mut self, times: BTreeMap<Partition, i64>) {
        for (partition, micros) in times {
            self.processed(partition, micros);
        }
    }

    /// For each partition, a time that no unread record is known to be older than.
    pub fn times(&mut self, progress: &Progress, now_micros: i64) -> BTreeMap<Partition, i64> {
        for at in progress.partitions.iter().filter(|at| at.lag == Some(0)) {
            self.processed(at.partition.clone(), now_micros);
        }
        self.read_until.clone()
    }

    /// The age of the oldest unread record, at most. It is unknown until each partition with a backlog has given one.
    pub fn lag_seconds(&mut self, progress: &Progress, now_micros: i64) -> Option<f64> {
        let mut oldest = now_micros;
        for at in &progress.partitions {
            if at.lag? == 0 {
                self.processed(at.partition.clone(), now_micros);
            }
            oldest = oldest.min(*self.read_until.get(&at.partition)?);
        }
        Some(now_micros.saturating_sub(oldest) as f64 / 1e6)
    }

    /// Every call to Kafka or a sink has a deadline, so only a query can run without end.
    pub fn is_stuck(&self, now: Instant, longest_query: Duration) -> bool {
        self.querying_since.is_some_and(|since| now.saturating_duration_since(since) > longest_query)
    }
}

#[cfg(test)]
mod tests {
    use lockstep_protocol::PartitionProgress;

    use super::*;

    fn with_lag(lag: Option<u64>) -> Progress {
        let partition = Partition::new("a", 0);
        let at = PartitionProgress {
            partition,
            claimed: None,
            lag,
            caught_up: false,
            stopped_at: None,
            is_stopped_later: false,
            done: false,
        };
        Progress { partitions: vec![at], ..Progress::default() }
    }

    #[test]
    fn lag_runs_from_the_last_record_or_from_when_there_was_none_left() {
        let mut health = StageHealth::default();
        health.processed(Partition::new("a", 0), 1_000_000);
        let lags = [(Some(9), 61), (Some(0), 100), (Some(1), 102), (None, 103)];
        let seconds = lags.map(|(lag, now)| health.lag_seconds(&with_lag(lag), now * 1_000_000));
        assert_eq!(seconds, [Some(60.0), Some(0.0), Some(2.0), None]);
    }

    #[test]
    fn only_a_query_that_runs_on_is_stuck() {
        let (start, limit, mut health) = (Instant::now(), Duration::from_secs(600), StageHealth::default());
        assert!(!health.is_stuck(start + limit * 2, limit));
        health.querying_since = Some(start);
        assert_eq!([1, 2].map(|times| health.is_stuck(start + limit * times, limit)), [false, true]);
    }
}
