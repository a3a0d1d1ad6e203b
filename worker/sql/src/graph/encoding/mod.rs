//! How values, rows, shuffle records and results are written as bytes. All of it is a stored format.

pub mod codec;
pub mod format_1;
pub mod layout;
pub mod result;
pub mod shuffle;

/// Picks a key's partition.
pub fn partition_of(key: &[u8], partitions: i32) -> i32 {
    (twox_hash::XxHash64::oneshot(0, key) % u64::from(partitions.max(1).unsigned_abs())) as i32
}

/// Stands for bytes that are too long to keep.
pub fn digest(bytes: &[u8]) -> [u8; 16] {
    twox_hash::XxHash3_128::oneshot(bytes).to_be_bytes()
}
