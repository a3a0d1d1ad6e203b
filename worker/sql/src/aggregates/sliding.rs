//! Aggregates over the frames of `OVER`, in time that does not grow with the frames' length.

use std::ops::Range;

use arrow::array::ArrayRef;

/// The rows of a window, in order, and the frame of each. Neither end of a frame is before that of the frame before it.
pub struct FramedRows<'a> {
    pub arguments: &'a [ArrayRef],
    pub frames: &'a [Range<usize>],
}

impl FramedRows<'_> {
    /// Combines the values in each frame. `combine` must be associative, and leave a value as it is beside `empty`.
    ///
    /// This is a queue made of two stacks, so nothing is ever subtracted: a NaN or a huge value that has left the frame
    /// leaves no trace in a sum.
    pub fn fold<T: Copy>(&self, empty: T, value: impl Fn(usize) -> T, combine: impl Fn(T, T) -> T) -> Vec<T> {
        // For each row before `middle`, last first, the total from that row up to `middle`.
        let mut older = Vec::new();
        let mut middle = 0;
        // The total of the rows from `middle` up to `end`.
        let mut newer = empty;
        let mut end = 0;
        let mut totals = Vec::with_capacity(self.frames.len());
        for frame in self.frames {
            if frame.start > middle {
                older.clear();
                let mut total = empty;
                for row in (frame.start..end).rev() {
                    total = combine(value(row), total);
                    older.push(total);
                }
                end = end.max(frame.start);
                middle = end;
                newer = empty;
            }
            newer = (end..frame.end).fold(newer, |total, row| combine(total, value(row)));
            end = frame.end;
            older.truncate(middle - frame.start);
            totals.push(combine(older.last().copied().unwrap_or(empty), newer));
        }
        totals
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_frame_gets_its_own_rows_in_order() {
        let clamp = |row: i64| row.clamp(0, 9) as usize;
        for (from, to) in (-10..10).flat_map(|from| (-10..10).map(move |to| (from, to))) {
            let frames = Vec::from_iter((0..9).map(|row| clamp(row + from)..clamp(row + to.max(from))));
            // A value is a number's digits and ten to the power of their count, so combining two appends them.
            let append = |left: (usize, usize), right: (usize, usize)| (left.0 * right.1 + right.0, left.1 * right.1);
            let digit = |row| (row + 1, 10);
            let expected = Vec::from_iter(frames.iter().map(|frame| frame.clone().map(digit).fold((0, 1), append)));
            assert_eq!(FramedRows { arguments: &[], frames: &frames }.fold((0, 1), digit, append), expected);
        }
    }
}
