//! Variable-length integers: known encodings, round trips and damaged input.

use lockstep_sql_formats::varint::{self, VarintError};
use proptest::prelude::*;

use crate::seeded::config;

fn encoded<T>(write: fn(T, &mut Vec<u8>), value: T) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(value, &mut bytes);
    bytes
}

#[test]
fn known_numbers_have_their_published_encodings() {
    assert_eq!(encoded(varint::write_u64, 150), [0x96, 0x01]);
    for (value, bytes) in [(0, &[0][..]), (-1, &[1]), (1, &[2]), (-64, &[0x7f]), (64, &[0x80, 0x01])] {
        assert_eq!(encoded(varint::write_i64, value), bytes);
    }
    assert_eq!(encoded(varint::write_i64, i64::MIN), [&[0xff; 9][..], &[0x01]].concat());
    assert_eq!(encoded(varint::write_i128, i128::MIN), [&[0xff; 18][..], &[0x03]].concat());
}

#[test]
fn a_number_has_at_most_ten_bytes() {
    let ten_bytes = [&[0xff; 9][..], &[0x7f]].concat();
    assert_eq!(varint::read_u64(&mut &ten_bytes[..]), Ok(u64::MAX));
    assert_eq!(varint::read_u64(&mut &[0x80; 11][..]), Err(VarintError::TooLong));
}

proptest! {
    #![proptest_config(config(500))]

    #[test]
    fn a_number_is_read_back_whole_or_not_at_all(bits: u64, shift in 0..64u32, rest: [u8; 2]) {
        let unsigned = bits >> shift;
        let signed = bits.cast_signed() >> shift;
        let first = encoded(varint::write_u64, unsigned);
        let bytes = [&first[..], &encoded(varint::write_i64, signed), &rest].concat();
        let mut input = &bytes[..];
        prop_assert_eq!(varint::read_u64(&mut input), Ok(unsigned));
        prop_assert_eq!(varint::read_i64(&mut input), Ok(signed));
        prop_assert_eq!(input, rest);
        for length in 0..first.len() {
            prop_assert_eq!(varint::read_u64(&mut &first[..length]), Err(VarintError::Truncated));
        }
    }

    #[test]
    fn both_widths_agree(bits: i128, shift in 0..64u32) {
        let narrow = bits as i64 >> shift;
        prop_assert_eq!(encoded(varint::write_i128, narrow.into()), encoded(varint::write_i64, narrow));
        prop_assert_eq!(varint::unzigzag_128(varint::zigzag_128(bits)), bits);
    }
}
