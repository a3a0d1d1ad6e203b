//! Tables in ORC.

use arrow::array::RecordBatch;
use arrow::ipc::reader::StreamReader;
use bytes::Bytes;
use orc_prost::Message;
use orc_rust::proto::CompressionKind;
use orc_rust::{ArrowReaderBuilder, TimestampPrecision};

use super::binary::DAMAGED;
use super::orc_bounds::{self, FileTail, OLD_DECIMAL, is_old_decimal};
use super::{BATCH_ROWS, BatchConsumer, DecodeResult, check_count, undecodable};

/// The least size of a compression block that writers use.
const BLOCK_BYTES: usize = 1024;

/// `orc-rust` is on another version of Arrow, so its batches come over as IPC.
pub(super) fn read(bytes: &Bytes, max_bytes: usize, add: BatchConsumer) -> DecodeResult {
    let tail = orc_bounds::check(bytes, max_bytes)?;
    let stated = tail.footer.stripes.iter().map(|stripe| stripe.number_of_rows()).sum();
    let builder = ArrowReaderBuilder::try_new(upgrade_old_footer(bytes, tail)?).map_err(undecodable)?;
    let builder = builder.with_timestamp_precision(TimestampPrecision::Microsecond);
    let schema = builder.schema();
    let mut count = 0;
    for batch in std::iter::once(None).chain(builder.with_batch_size(BATCH_ROWS).build().map(Some)) {
        let mut writer = orc_arrow_ipc::writer::StreamWriter::try_new(Vec::new(), &schema).map_err(undecodable)?;
        if let Some(batch) = batch.transpose().map_err(explain)? {
            count += batch.num_rows();
            writer.write(&batch).map_err(undecodable)?;
        }
        let stream = writer.into_inner().map_err(undecodable)?;
        let mut reader = StreamReader::try_new(stream.as_slice(), None).map_err(undecodable)?;
        add(reader
            .next()
            .transpose()
            .map_err(undecodable)?
            .unwrap_or_else(|| RecordBatch::new_empty(reader.schema())))?;
    }
    check_count(count, stated)
}

fn explain(error: impl std::fmt::Display) -> String {
    match error.to_string() {
        cause if cause.contains("timestamp") => {
            "it has a time that is finer than a microsecond, or out of range; save it with microseconds".into()
        }
        cause => undecodable(cause),
    }
}

/// Gives a file of Hive 0.11 what later ones have, and the library needs: the length of its stripes' statistics, and a
/// precision for each decimal.
fn upgrade_old_footer(
    file: &Bytes,
    FileTail { mut postscript, mut footer, stripes_end }: FileTail,
) -> DecodeResult<Bytes> {
    if postscript.metadata_length.is_some() && !footer.types.iter().any(is_old_decimal) {
        return Ok(file.clone());
    }
    for kind in footer.types.iter_mut().filter(|kind| is_old_decimal(kind)) {
        kind.precision = Some(OLD_DECIMAL.0.into());
        kind.scale = Some(OLD_DECIMAL.1.unsigned_abs().into());
    }
    let mut out = file[..stripes_end].to_vec();
    for block in footer.encode_to_vec().chunks(BLOCK_BYTES) {
        if postscript.compression() != CompressionKind::None {
            // The lowest bit says that the block is stored as it is.
            out.extend(&(block.len() << 1 | 1).to_le_bytes()[..3]);
        }
        out.extend(block);
    }
    postscript.footer_length = Some((out.len() - stripes_end) as u64);
    postscript.metadata_length = Some(0);
    let postscript = postscript.encode_to_vec();
    out.extend(&postscript);
    out.push(postscript.len().try_into().map_err(|_| DAMAGED)?);
    Ok(out.into())
}
