//! Avro's object container files, compressed with deflate, which every reader must know.

use std::io::{self, Write};

use arrow::array::RecordBatch;
use flate2::Compression;
use flate2::write::DeflateEncoder;
use lockstep_sql_formats::{AvroWriter, varint};

use super::{parallel, unwritable};
use crate::files::disk::FileOutput;

pub(in crate::files) const MAGIC: &[u8] = b"Obj\x01";

pub(super) fn encode(batch: &RecordBatch, threads: usize, out: FileOutput) -> io::Result<()> {
    let writer = AvroWriter::new(batch.schema_ref().fields()).map_err(unwritable)?;
    let mut header = MAGIC.to_vec();
    let marker = rand::random::<[u8; 16]>();
    let metadata = [["avro.schema", writer.schema()], ["avro.codec", "deflate"]];
    write_count(metadata.len(), &mut header);
    for text in metadata.as_flattened() {
        write_sized(text.as_bytes(), &mut header);
    }
    write_count(0, &mut header);
    header.extend(marker);
    out.write_all(&header)?;

    parallel::write_blocks(batch, threads, out, |rows| {
        let mut records = Vec::new();
        let mut block = Vec::new();
        writer.write(rows, &mut records).map_err(unwritable)?;
        write_count(rows.num_rows(), &mut block);
        write_sized(&deflate(&records)?, &mut block);
        block.extend(marker);
        Ok(block)
    })
}

fn deflate(records: &[u8]) -> io::Result<Vec<u8>> {
    let mut encoder = DeflateEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(records)?;
    encoder.finish()
}

fn write_count(count: usize, out: &mut Vec<u8>) {
    varint::write_i64(count as i64, out);
}

fn write_sized(bytes: &[u8], out: &mut Vec<u8>) {
    write_count(bytes.len(), out);
    out.extend(bytes);
}
