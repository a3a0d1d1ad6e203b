//! When each batch closes, by the trigger and the rate limit.

use std::time::{Duration, Instant};

use lockstep_connector::source::ReadLimits;
use lockstep_crds::spec::ResolvedTrigger;

/// How soon a batch closes while the wait for the trigger is skipped.
const EARLY_CLOSE: Duration = Duration::from_millis(40);

/// Decides when each batch closes, and how much it may hold.
pub struct Schedule {
    trigger: ResolvedTrigger,
    rate: Option<TokenBucket>,
    last_deadline: Instant,
    closes_early_until: Instant,
}

/// `maxRatePerPartition`, as a bucket of records that fills with time.
struct TokenBucket {
    per_second: f64,
    records: f64,
    filled_at: Instant,
}

impl Schedule {
    pub fn new(trigger: ResolvedTrigger, max_rate: Option<i64>, now: Instant) -> Self {
        let rate = max_rate.map(|rate| rate as f64).map(|per_second| TokenBucket {
            per_second,
            records: per_second * trigger.interval.min(Duration::from_secs(1)).as_secs_f64(),
            filled_at: now,
        });
        Self { trigger, rate, last_deadline: now, closes_early_until: now }
    }

    /// Closes batches early until one has records. After a handover, the last commit is up to an interval old already.
    pub fn skip_trigger_wait(&mut self, now: Instant) {
        self.closes_early_until = now + self.trigger.interval;
    }

    /// The limits of a batch that opens now. A shadow has no rate of its own: it could never catch up.
    pub fn open(&mut self, now: Instant, now_micros: i64, is_shadow: bool) -> ReadLimits {
        let ResolvedTrigger { interval, max_records, max_bytes, delay } = self.trigger;
        // Counting from the last deadline makes the time between commits the interval, not the interval plus a commit.
        let on_schedule = (self.last_deadline.min(now) + interval).max(now + interval / 4);
        self.last_deadline =
            if now < self.closes_early_until { on_schedule.min(now + EARLY_CLOSE) } else { on_schedule };
        let delay_micros = i64::try_from(delay.as_micros()).unwrap_or(i64::MAX);
        let max_per_partition = match &mut self.rate {
            Some(rate) if !is_shadow => Some(rate.fill(now, interval)),
            _ => None,
        };
        ReadLimits {
            deadline: self.last_deadline,
            linger: None,
            max_records,
            max_bytes,
            max_per_partition,
            not_after_micros: (delay_micros > 0).then(|| now_micros.saturating_sub(delay_micros)),
        }
    }

    /// Takes note of a batch that read something, and at most this many records of any one partition.
    pub fn close(&mut self, now: Instant, most_records: u64) {
        self.closes_early_until = now;
        if let Some(rate) = &mut self.rate {
            rate.records = (rate.records - most_records as f64).max(0.0);
        }
    }
}

impl TokenBucket {
    fn fill(&mut self, now: Instant, interval: Duration) -> usize {
        let elapsed = now.saturating_duration_since(std::mem::replace(&mut self.filled_at, now));
        // A quiet spell or an outage saves up no burst; the half interval allows for batches that open late.
        let most = self.per_second * interval.as_secs_f64() * 1.5 + 1.0;
        self.records = (self.records + self.per_second * elapsed.as_secs_f64()).min(most);
        self.records as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: Duration = Duration::from_millis(200);
    const TRIGGER: ResolvedTrigger =
        ResolvedTrigger { interval: INTERVAL, max_records: 1000, max_bytes: 1000, delay: Duration::ZERO };

    #[test]
    fn commits_are_an_interval_apart() {
        let start = Instant::now();
        let mut schedule = Schedule::new(TRIGGER, None, start);
        let first = schedule.open(start, 0, false).deadline;
        assert_eq!(schedule.open(first + Duration::from_millis(30), 0, false).deadline, start + INTERVAL * 2);
    }

    #[test]
    fn a_rate_below_one_record_a_batch_is_kept() {
        let start = Instant::now();
        let mut schedule = Schedule::new(TRIGGER, Some(2), start);
        let mut read = 0;
        for now in (0..500).map(|batch| start + INTERVAL * batch) {
            let records = schedule.open(now, 0, false).max_per_partition.unwrap();
            schedule.close(now, records as u64);
            read += records;
        }
        assert!((199..=200).contains(&read), "{read} records in 100 s");
    }
}
