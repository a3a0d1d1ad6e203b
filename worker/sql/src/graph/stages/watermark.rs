//! One source partition's watermark, which no single wrongly dated record can move far.
//!
//! A record moves the watermark to its time less the delay. If that is past the latest time so far, it would make
//! records late that are in order. Such a jump waits for the partition's next record, and counts as far as that one
//! bears it out. If none comes, it counts once the partition is idle, unless the record is dated ahead of the clock.

/// Times are in microseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Watermark {
    /// A window that ends at or before this has closed.
    pub reached: Option<i64>,
    /// The jump that the partition's last record would make.
    pub jump: Option<WatermarkJump>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WatermarkJump {
    /// The watermark that it leads to.
    pub to: i64,
    /// The record's event time.
    pub event_time: i64,
}

impl WatermarkJump {
    /// Whether the jump may count once its partition is idle. It may not while its record is dated ahead of the clock.
    pub fn is_due(self, now: i64) -> bool {
        self.event_time <= now
    }
}

impl Watermark {
    /// Takes note of a record that was not late. Its event time cannot have been after `written_at`.
    pub(super) fn observe(&mut self, event_time: i64, written_at: i64, delay: i64) {
        let to = event_time.min(written_at).saturating_sub(delay);
        if let Some(earlier) = self.jump.take() {
            self.reached = self.reached.max(Some(earlier.to.min(to)));
        }
        if self.reached.is_some_and(|reached| to <= reached.saturating_add(delay)) {
            self.reached = self.reached.max(Some(to));
        } else {
            self.jump = Some(WatermarkJump { to, event_time });
        }
    }

    /// Takes note that no next record is coming.
    pub fn go_idle(&mut self, now: i64) {
        if let Some(jump) = self.jump.take_if(|jump| jump.is_due(now)) {
            self.reached = self.reached.max(Some(jump.to));
        }
    }
}

/// The least of these watermarks, without those that are idle. One that is not known yet holds all. If all are idle,
/// none is waited for, and it is the greatest.
pub fn common_watermark(watermarks_and_idleness: &[(Option<i64>, bool)]) -> Option<i64> {
    let all = watermarks_and_idleness.iter();
    let least = all.clone().filter(|(_, is_idle)| !is_idle).map(|(watermark, _)| *watermark).min();
    least.unwrap_or_else(|| all.filter_map(|(watermark, _)| *watermark).max())
}
