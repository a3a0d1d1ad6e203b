//! Numbers of varying length, which Avro and ORC spell alike.

/// Folds the sign into the lowest bit, so that a small negative number stays short.
pub(in crate::files) fn zigzag(value: i128) -> u128 {
    ((value << 1) ^ (value >> 127)) as u128
}

pub(in crate::files) fn write_varint(mut value: u128, out: &mut Vec<u8>) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}
