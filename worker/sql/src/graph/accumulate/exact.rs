//! Sums of floating-point numbers with no rounding, and so the same in every order.

use lockstep_wire::{DecodeResult, Reader, WireWriter};
use num_bigint::{BigInt, Sign};

/// No sum of squares of doubles needs a wider exponent, so a stored one beyond this is damage.
const MAX_EXPONENT: i64 = 4400;

/// The number `mantissa × 2^exponent`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ExactFloat {
    mantissa: BigInt,
    exponent: i64,
}

impl ExactFloat {
    /// A finite double.
    pub fn of(value: f64) -> Self {
        let fraction = value.to_bits() & ((1 << 52) - 1);
        let biased = (value.to_bits() >> 52 & 0x7ff) as i64;
        let whole = if biased == 0 { fraction } else { fraction | 1 << 52 };
        if whole == 0 {
            return Self::default();
        }
        let zeros = whole.trailing_zeros();
        let sign = if value < 0.0 { -1 } else { 1 };
        Self { mantissa: BigInt::from(whole >> zeros) * sign, exponent: biased.max(1) - 1075 + i64::from(zeros) }
    }

    pub fn from_integer(value: i64) -> Self {
        Self { mantissa: value.into(), exponent: 0 }
    }

    pub fn add(&mut self, other: &Self) {
        if other.exponent < self.exponent {
            self.mantissa <<= self.exponent - other.exponent;
            self.exponent = other.exponent;
        }
        self.mantissa += &other.mantissa << (other.exponent - self.exponent);
    }

    pub fn times(&self, other: &Self) -> Self {
        Self { mantissa: &self.mantissa * &other.mantissa, exponent: self.exponent + other.exponent }
    }

    /// The nearest double to this over a positive divisor.
    pub fn over(&self, divisor: u128) -> f64 {
        // The quotient is taken to 100 bits or so, with a last bit that says whether anything was left over.
        let magnitude = self.mantissa.magnitude();
        let divisor = num_bigint::BigUint::from(divisor.max(1));
        let shift = 100 + divisor.bits().cast_signed() - magnitude.bits().cast_signed();
        let top = magnitude << shift.max(0);
        let bottom = divisor << (-shift).max(0);
        let quotient = &top / &bottom;
        let inexact = &quotient * &bottom != top;
        let rounded = (u128::try_from(quotient).unwrap_or(u128::MAX) | u128::from(inexact)) as f64;
        let exponent = (self.exponent - shift).clamp(-2000, 2000) as i32;
        let value = rounded * 2f64.powi(exponent / 2) * 2f64.powi(exponent - exponent / 2);
        if self.mantissa.sign() == Sign::Minus { -value } else { value }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.put_zigzag(self.exponent);
        out.put_bytes(&self.mantissa.to_signed_bytes_le());
    }

    pub fn read(reader: &mut Reader) -> DecodeResult<Self> {
        let exponent = Some(reader.zigzag()?).filter(|exponent| (-MAX_EXPONENT..=MAX_EXPONENT).contains(exponent));
        Ok(Self {
            exponent: exponent.ok_or("a sum is out of range")?,
            mantissa: BigInt::from_signed_bytes_le(reader.bytes()?),
        })
    }
}
