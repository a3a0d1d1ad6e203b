//! Variable-length integers, as Avro, Protobuf, ORC, Thrift and internal topics store them.
//!
//! An unsigned number is LEB128: seven bits a byte, the lowest first, with the top bit set on all bytes but the last.
//! A signed number is zigzag-encoded first (0, -1, 1, -2 become 0, 1, 2, 3), so that a small negative one is short too.

/// Why a varint could not be read. Each format words these in its own way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VarintError {
    /// The input ends inside the number.
    Truncated,
    /// The number goes on past ten bytes.
    TooLong,
}

/// Reads a number and advances `input` past it. As in Protobuf, bits past the 64th in the tenth byte are dropped.
#[inline]
pub fn read_u64(input: &mut &[u8]) -> Result<u64, VarintError> {
    let mut value = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = *input.split_off_first().ok_or(VarintError::Truncated)?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(value);
        }
    }
    Err(VarintError::TooLong)
}

/// Reads a zigzag-encoded number and advances `input` past it.
#[inline]
pub fn read_i64(input: &mut &[u8]) -> Result<i64, VarintError> {
    read_u64(input).map(unzigzag_64)
}

// Each width has its own instance, so that 64-bit numbers do not pay for 128-bit arithmetic.
macro_rules! define_width {
    ($unsigned:ty, $signed:ty, $write_unsigned:ident, $write_signed:ident, $zigzag:ident, $unzigzag:ident) => {
        /// Appends an unsigned number.
        #[inline]
        pub fn $write_unsigned(mut value: $unsigned, out: &mut Vec<u8>) {
            while value >= 0x80 {
                out.push(value as u8 | 0x80);
                value >>= 7;
            }
            out.push(value as u8);
        }

        /// Appends a signed number, zigzag-encoded.
        #[inline]
        pub fn $write_signed(value: $signed, out: &mut Vec<u8>) {
            $write_unsigned($zigzag(value), out);
        }

        /// Moves the sign into the lowest bit.
        #[inline]
        pub fn $zigzag(value: $signed) -> $unsigned {
            ((value << 1) ^ (value >> (<$signed>::BITS - 1))).cast_unsigned()
        }

        /// Takes the sign back out of the lowest bit.
        #[inline]
        pub fn $unzigzag(value: $unsigned) -> $signed {
            (value >> 1).cast_signed() ^ -(value & 1).cast_signed()
        }
    };
}

define_width!(u64, i64, write_u64, write_i64, zigzag_64, unzigzag_64);
define_width!(u128, i128, write_u128, write_i128, zigzag_128, unzigzag_128);
