//! The records of the results topic, in format 2: one row or deletion each.
//!
//! A result has the row as it was before the query's last filters and its projection. The last stage runs those, so an
//! edit of them never meets a row of another shape, and reaches a result that the sink refuses.

use lockstep_wire::{DecodeResult, FORMAT, Reader, WireWriter};

use super::shuffle::{read_partition, write_partition};
use crate::graph::change::SourceRecords;

const ROW: u8 = 0;
const ROW_OF_RECORD: u8 = 1;
const DELETION: u8 = 2;

/// What the Kafka key of a result starts with, if later results replace it. Format 1 has the same before a group's key.
pub const KEY_PREFIX: [u8; 2] = [1, 0];

pub struct ResultValue<'a> {
    /// Empty in a deletion whose Kafka key has the sink's key.
    pub row: &'a [u8],
    pub is_deletion: bool,
    /// The one record that the row was made from.
    pub source: Option<SourceRecords>,
}

impl<'a> ResultValue<'a> {
    pub fn row(row: &'a [u8]) -> Self {
        Self { row, is_deletion: false, source: None }
    }

    pub fn deletion(row: &'a [u8]) -> Self {
        Self { row, is_deletion: true, source: None }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(2 + self.row.len());
        out.push(FORMAT);
        match &self.source {
            Some(source) => {
                out.push(ROW_OF_RECORD);
                write_partition(&source.partition, &mut out);
                out.put_zigzag(source.first_offset);
            }
            None => out.push(if self.is_deletion { DELETION } else { ROW }),
        }
        out.extend_from_slice(self.row);
        out
    }

    /// Reads what follows the byte of the format.
    pub fn read(mut reader: Reader<'a>) -> DecodeResult<Self> {
        match reader.byte()? {
            ROW => Ok(Self::row(reader.0)),
            DELETION => Ok(Self::deletion(reader.0)),
            ROW_OF_RECORD => {
                let partition = read_partition(&mut reader)?;
                let source = Some(SourceRecords { partition, first_offset: reader.zigzag()?, records: 1 });
                Ok(Self { source, ..Self::row(reader.0) })
            }
            _ => Err("a result is of an unknown kind".into()),
        }
    }
}
