//! ORC's run-length encodings of unsigned numbers.

use super::DecodeResult;
use super::binary::{ByteReader, DAMAGED};

/// The next run of numbers, in the first version of the encoding.
pub(super) fn run_v1(stream: &mut ByteReader) -> DecodeResult<Vec<u128>> {
    match stream.byte()? as i8 {
        count @ ..0 => (count..0).map(|_| stream.varint().map(u128::from)).collect(),
        count => {
            let step = i128::from(stream.byte()? as i8);
            let first = i128::from(stream.varint()?);
            Ok((0..i128::from(count) + 3).map(|index| (first + index * step).unsigned_abs()).collect())
        }
    }
}

/// The next run of numbers in the second version, whose four kinds of run are told by their first two bits.
pub(super) fn run_v2(stream: &mut ByteReader) -> DecodeResult<Vec<u128>> {
    let header = stream.byte()?;
    if header >> 6 == 0 {
        let repeated = numbers(stream, 1, 8 * (usize::from(header >> 3) + 1))?;
        return Ok(repeated.repeat(usize::from(header & 7) + 3));
    }
    let code = (header >> 1) & 31;
    let count = usize::from(u16::from_be_bytes([header & 1, stream.byte()?])) + 1;
    let bits = width(code);
    match header >> 6 {
        1 => numbers(stream, count, bits),
        2 => {
            let third = stream.byte()?;
            let fourth = stream.byte()?;
            let patch_bits = width(third & 31);
            let gap_bits = usize::from(fourth >> 5) + 1;
            let entry_bits = (0..32).map(width).find(|&bits| bits >= patch_bits + gap_bits).ok_or(DAMAGED)?;
            let base = numbers(stream, 1, 8 * (usize::from(third >> 5) + 1))?[0];
            let mut values = numbers(stream, count, bits)?;
            let mut index = 0_usize;
            for entry in numbers(stream, usize::from(fourth & 31), entry_bits)? {
                index = index.saturating_add((entry >> patch_bits) as usize);
                *values.get_mut(index).ok_or(DAMAGED)? |= (entry % (1 << patch_bits)) << bits;
            }
            Ok(values.into_iter().map(|value| value.saturating_add(base)).collect())
        }
        _ => {
            let mut value = i128::from(stream.varint()?);
            let step = i128::from(stream.zigzag()?);
            let mut steps = vec![step.unsigned_abs(); if code == 0 { count - 1 } else { 1 }];
            if code != 0 {
                steps.extend(numbers(stream, count.checked_sub(2).ok_or(DAMAGED)?, bits)?);
            }
            let next = |size: u128| {
                value += if step > 0 { size as i128 } else { -(size as i128) };
                value.unsigned_abs()
            };
            Ok([0].into_iter().chain(steps).map(next).collect())
        }
    }
}

fn width(code: u8) -> usize {
    usize::from(code).checked_sub(24).map_or(usize::from(code) + 1, |wide| [26, 28, 30, 32, 40, 48, 56, 64][wide])
}

/// Numbers that are packed bit by bit, with the highest bit first.
fn numbers(stream: &mut ByteReader, count: usize, bits: usize) -> DecodeResult<Vec<u128>> {
    let bytes = stream.take((count * bits).div_ceil(8))?;
    let append = |value: u128, bit: usize| (value << 1) | u128::from((bytes[bit / 8] >> (7 - bit % 8)) & 1);
    Ok((0..count).map(|index| (index * bits..(index + 1) * bits).fold(0, append)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(run: fn(&mut ByteReader) -> DecodeResult<Vec<u128>>, hex: &str) -> u128 {
        let bytes = hex::decode(hex).unwrap();
        let mut stream = ByteReader(&bytes);
        let sum = run(&mut stream).unwrap().iter().sum();
        assert!(stream.0.is_empty());
        sum
    }

    #[test]
    fn each_kind_of_run_is_summed() {
        assert_eq!(sum(run_v1, "61ff64"), (1..=100).sum());
        assert_eq!(sum(run_v1, "fd02ac0207"), 2 + 300 + 7);
        assert_eq!(sum(run_v2, "0a2710"), 5 * 10_000);
        assert_eq!(sum(run_v2, "4602a530"), 10 + 5 + 3);
        // A base of 16 under 1, 2 and 3, in two bits each. The second has 5 more in its higher bits.
        assert_eq!(sum(run_v2, "82020201106cd0"), 3 * 16 + 1 + 2 + 3 + (5 << 2));
        assert_eq!(sum(run_v2, "c0030a03"), 10 + 8 + 6 + 4);
        assert_eq!(sum(run_v2, "c603020224"), 2 + 3 + 5 + 9);
    }
}
