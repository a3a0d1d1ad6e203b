//! Takes out of a Parquet footer what a whole table is read without: statistics, indexes, and vendors' own fields.
//!
//! Thrift's readers skip a field that has another type than they expect. The library fails on it instead, and some
//! writers have used numbers that the standard later gave away. It also takes the file's count of rows on trust, which
//! some writers leave at 0, where other readers add up the row groups.

use lockstep_sql_formats::varint;

use super::DecodeResult;
use super::binary::{ByteReader, DAMAGED};

/// Far more than the standard's structures have.
const MAX_DEPTH: usize = 32;

/// The types of Thrift's compact protocol.
const STOP: u8 = 0;
const I64: u8 = 6;
const LIST: u8 = 9;
const STRUCT: u8 = 12;

/// The numbers of the fields that lead from the file's metadata to a structure.
const ROW_GROUP: &[i64] = &[4];
const COLUMN_CHUNK: &[i64] = &[4, 1];
const COLUMN_METADATA: &[i64] = &[4, 1, 3];
/// In the file's metadata, and in a row group.
const NUM_ROWS: i64 = 3;

fn is_needed(path: &[i64], field: i64) -> bool {
    match path {
        [] => field <= 6 || field == 8,
        ROW_GROUP | COLUMN_CHUNK => field <= 3,
        COLUMN_METADATA => field <= 11 && field != 8,
        _ => true,
    }
}

/// The file's metadata, encoded as in its footer.
pub(super) fn without_extras(file: &[u8]) -> DecodeResult<Vec<u8>> {
    let mut rest = ByteReader(file);
    let _magic = rest.take_last(4)?;
    let length = rest.take_last(4)?.try_into().map_err(|_| DAMAGED)?;
    let input = ByteReader(rest.take_last(u32::from_le_bytes(length).into())?);
    let mut rewriter = FooterRewriter { input, out: Vec::new(), path: Vec::new(), rows: 0 };
    rewriter.fields(0)?;
    let FooterRewriter { mut out, rows, .. } = rewriter;
    out.push(I64);
    varint::write_i64(NUM_ROWS, &mut out);
    varint::write_i64(rows, &mut out);
    out.push(STOP);
    Ok(out)
}

struct FooterRewriter<'a> {
    input: ByteReader<'a>,
    out: Vec<u8>,
    path: Vec<i64>,
    /// The sum of the row groups' counts.
    rows: i64,
}

impl FooterRewriter<'_> {
    /// Copies a structure's fields, without the byte that ends them. Each gets its whole number, and not a difference.
    fn fields(&mut self, depth: usize) -> DecodeResult {
        let mut field = 0_i64;
        loop {
            let header = self.input.byte()?;
            let start = self.out.len();
            let kind = header & 15;
            if kind == STOP {
                return Ok(());
            }
            field = if header >> 4 == 0 { self.input.zigzag()? } else { field.saturating_add((header >> 4).into()) };
            self.out.push(kind);
            varint::write_i64(field, &mut self.out);
            if self.path == ROW_GROUP && (field, kind) == (NUM_ROWS, I64) {
                self.rows = self.rows.saturating_add(ByteReader(self.input.0).zigzag()?);
            }
            self.path.push(field);
            // A field that is a boolean has its value in its type.
            if kind > 2 {
                self.value(kind, depth + 1)?;
            }
            self.path.pop();
            if !is_needed(&self.path, field) || self.path.is_empty() && field == NUM_ROWS {
                self.out.truncate(start);
            }
        }
    }

    fn value(&mut self, kind: u8, depth: usize) -> DecodeResult {
        let before = self.input.0;
        // How many items follow, and their types in turn.
        let (count, kinds) = match kind {
            _ if depth > MAX_DEPTH => return Err(DAMAGED.into()),
            STRUCT => return self.fields(depth).map(|()| self.out.push(STOP)),
            LIST | 10 => {
                let header = self.input.byte()?;
                (if header >> 4 == 15 { self.input.varint()? } else { (header >> 4).into() }, [header & 15; 2])
            }
            11 => match self.input.varint()? {
                0 => (0, [STOP; 2]),
                count => self.input.byte().map(|kinds| (count.saturating_mul(2), [kinds >> 4, kinds & 15]))?,
            },
            _ => self.skip_scalar(kind).map(|()| (0, [STOP; 2]))?,
        };
        self.out.extend(&before[..before.len() - self.input.0.len()]);
        for item in 0..count {
            self.value(kinds[(item % 2) as usize], depth + 1)?;
        }
        Ok(())
    }

    fn skip_scalar(&mut self, kind: u8) -> DecodeResult {
        let bytes = match kind {
            1..=3 => 1,
            4..=I64 => return self.input.varint().map(drop),
            7 => 8,
            8 => self.input.varint()?,
            13 => 16,
            _ => return Err(DAMAGED.into()),
        };
        self.input.take(bytes).map(drop)
    }
}
