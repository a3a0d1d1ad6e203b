//! A number as decimal digits, which is how Java rounds and prints one.

use std::cmp::Ordering;

/// A rounding mode, as in Java.
#[derive(Clone, Copy, PartialEq)]
pub enum Rounding {
    HalfUp,
    HalfEven,
    Ceiling,
    Floor,
}

impl Rounding {
    /// Whether the magnitude goes up, given how the dropped part, which is not zero, compares with a half.
    pub fn goes_up(self, dropped: Ordering, negative: bool, odd: bool) -> bool {
        match self {
            Self::HalfUp => dropped.is_ge(),
            Self::HalfEven => dropped.is_gt() || dropped.is_eq() && odd,
            Self::Ceiling => !negative,
            Self::Floor => negative,
        }
    }
}

/// The value `0.digits` times ten to the power of `point`.
#[derive(Clone)]
pub struct Digits {
    pub negative: bool,
    /// ASCII digits with no zero at either end, so none for zero.
    digits: Vec<u8>,
    point: i64,
}

impl Digits {
    /// The fewest digits that identify a finite double.
    pub fn shortest(value: f64) -> Self {
        Self::scientific(&format!("{value:e}"))
    }

    pub fn decimal(unscaled: i128, scale: i8) -> Self {
        let mut digits = Self::scientific(&format!("{unscaled:e}"));
        digits.shift(-i64::from(scale));
        digits
    }

    /// A finite double rounded half to even, where a seeming tie is settled by the exact binary value.
    pub fn nearest(value: f64, places: usize) -> Self {
        let shortest = Self::shortest(value);
        if shortest.places() <= places {
            return shortest;
        }
        Self::scientific(&format!("{value:.places$}"))
    }

    fn scientific(text: &str) -> Self {
        let (mantissa, exponent) = text.trim_start_matches('-').split_once('e').unwrap_or((text, "0"));
        let (whole, fraction) = mantissa.trim_start_matches('-').split_once('.').unwrap_or((mantissa, ""));
        let all = format!("{}{fraction}", whole.trim_start_matches('-'));
        let significant = all.trim_start_matches('0');
        let point = significant.len() as i64 - fraction.len() as i64 + exponent.parse().unwrap_or(0);
        Self { negative: text.starts_with('-'), digits: significant.trim_end_matches('0').into(), point }
    }

    pub fn is_zero(&self) -> bool {
        self.digits.is_empty()
    }

    /// The power of ten of the first digit.
    pub fn exponent(&self) -> i64 {
        if self.is_zero() { 0 } else { self.point - 1 }
    }

    /// How many digits follow the point.
    pub fn places(&self) -> usize {
        if self.is_zero() { 0 } else { (self.digits.len() as i64 - self.point).max(0) as usize }
    }

    /// Multiplies by a power of ten.
    pub fn shift(&mut self, power: i64) {
        self.point += power;
    }

    pub fn round(&mut self, places: i64, rounding: Rounding) {
        let kept = self.point + places;
        if self.is_zero() || kept >= self.digits.len() as i64 {
            return;
        }
        let dropped = self.digits.split_off(kept.max(0) as usize);
        let dropped = if kept < 0 { Ordering::Less } else { dropped.as_slice().cmp(b"5") };
        let up = rounding.goes_up(dropped, self.negative, self.digits.last().is_some_and(|digit| digit % 2 == 1));
        while self.digits.pop_if(|digit| *digit == if up { b'9' } else { b'0' }).is_some() {}
        match self.digits.last_mut() {
            Some(last) if up => *last += 1,
            None if up => {
                self.digits = vec![b'1'];
                self.point = self.point.max(-places) + 1;
            }
            _ => {}
        }
    }

    /// The nearest double. As in Java's `BigDecimal`, zero has no sign.
    pub fn to_double(&self) -> f64 {
        let text = format!("0.{}0e{}", String::from_utf8_lossy(&self.digits), self.point);
        let magnitude: f64 = text.parse().unwrap_or(f64::NAN);
        if self.negative && !self.is_zero() { -magnitude } else { magnitude }
    }

    /// Writes the magnitude with at least `whole` digits before the point and exactly `places` after it.
    pub fn write(&self, whole: usize, group: Option<usize>, places: usize, out: &mut String) {
        let digit = |power: i64| {
            let at = usize::try_from(self.point - 1 - power).ok();
            char::from(*at.and_then(|at| self.digits.get(at)).unwrap_or(&b'0'))
        };
        for power in (0..if self.is_zero() { 0 } else { self.point }.max(whole as i64)).rev() {
            out.push(digit(power));
            if group.is_some_and(|size| power > 0 && power % size as i64 == 0) {
                out.push(',');
            }
        }
        if places > 0 {
            out.push('.');
        }
        out.extend((1..=places as i64).map(|place| digit(-place)));
    }
}
