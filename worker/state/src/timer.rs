//! Timers on disk: keys that sort by table, then by time, and before the keys of all entries.

use lockstep_wire::{DecodeResult, Reader};

use crate::{Bytes, Table};

/// An entry's key starts with its format, which is never 0.
const TIMER_PREFIX: u8 = 0;
pub(crate) const FIRST_ENTRY_KEY: &[u8] = &[1];

const SIGN_BIT: u64 = 1 << 63;

pub(crate) fn timer_key(table: Table, time: i64, entry_key: &[u8]) -> Vec<u8> {
    [&[TIMER_PREFIX][..], &table.id(), &(time.cast_unsigned() ^ SIGN_BIT).to_be_bytes(), entry_key].concat()
}

/// The time, and the entry's key.
pub(crate) fn read_timer_key(key: &[u8]) -> DecodeResult<(i64, Bytes)> {
    let mut reader = Reader(key);
    reader.take(4)?;
    let time = (u64::from_be_bytes(reader.array()?) ^ SIGN_BIT).cast_signed();
    Ok((time, reader.0.into()))
}
