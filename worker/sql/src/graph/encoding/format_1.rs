//! Reads the shuffle records of format 1, each of which has one partial aggregate, distinct value or row.
//!
//! State of format 1 needs no reader: an aggregate and `deduplicate` still keep theirs in that form.

use lockstep_state::Table;
use lockstep_wire::{DecodeResult, Reader, WireWriter};

use super::shuffle::{read_partition, write_change};
use crate::graph::change::{Change, RowInfo, SourceRecords};

/// The watermark of each sender, which is no longer read or written.
pub const SENDERS: Table = Table::of_format_1(3);

/// The first byte of a change's body for an aggregate, in both formats.
pub const PARTIAL: u8 = 0;
pub const DISTINCT_VALUE: u8 = 1;

const ROW: u8 = 2;
const PROGRESS_MARKER: u8 = 3;

/// Reads what follows the byte of the format. A watermark gives nothing: its sender's ledger has it too.
/// `feeds_aggregate` says whether a row to deduplicate holds shuffle records for the next stage.
pub fn read_shuffle_record(reader: &mut Reader, feeds_aggregate: bool) -> DecodeResult<Option<Change>> {
    let kind = reader.byte()?;
    let partition = read_partition(reader)?;
    if kind == PROGRESS_MARKER {
        return Ok(None);
    }
    let source = Some(SourceRecords { partition, first_offset: reader.zigzag()?, records: reader.varint()? });
    let info = RowInfo { weight: 1, event_time: None, closes_at: reader.zigzag()?, source };
    let key = reader.bytes()?.to_vec();
    let body = match kind {
        PARTIAL | DISTINCT_VALUE => [&[kind], reader.0].concat(),
        ROW if feeds_aggregate => with_changes_in_format_2(reader)?,
        ROW => reader.0.to_vec(),
        _ => return Err("a record is of an unknown kind".into()),
    };
    Ok(Some(Change { key, body, info }))
}

fn with_changes_in_format_2(reader: &mut Reader) -> DecodeResult<Vec<u8>> {
    let mut body = Vec::new();
    body.put_zigzag(reader.zigzag()?);
    while !reader.0.is_empty() {
        let mut inner = Reader(reader.bytes()?);
        inner.format()?;
        if let Some(change) = read_shuffle_record(&mut inner, false)? {
            write_change(&change, &mut body);
        }
    }
    Ok(body)
}
