//! Encoding the parts of one file on several cores.

use std::io;
use std::sync::{Mutex, PoisonError};

use arrow::array::RecordBatch;

use crate::files::disk::FileOutput;

/// Rows are encoded this many at a time, which keeps what is made of them in the processor's cache.
const BLOCK_ROWS: usize = 4096;
/// A block of wide rows is shorter, to stay near this size.
const BLOCK_BYTES: usize = 1 << 20;
/// How many blocks each thread encodes, on average, before they are written.
const BLOCKS_PER_TURN: usize = 4;

/// Maps each part, on this thread and at most `threads - 1` others, and keeps their order.
pub(super) fn map<P: Send, T: Send>(parts: Vec<P>, threads: usize, work: impl Fn(P) -> T + Sync) -> Vec<T> {
    let helpers = threads.min(parts.len()).saturating_sub(1);
    let queue = Mutex::new(parts.into_iter().enumerate());
    let done = Mutex::new(Vec::new());
    let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();
    let drain = || {
        while let Some((index, part)) = next() {
            let made = work(part);
            done.lock().unwrap_or_else(PoisonError::into_inner).push((index, made));
        }
    };
    std::thread::scope(|scope| {
        // If the system refuses a thread, the others do its share.
        for _ in 0..helpers {
            _ = std::thread::Builder::new().spawn_scoped(scope, drain);
        }
        drain();
    });
    let mut done = done.into_inner().unwrap_or_else(PoisonError::into_inner);
    done.sort_unstable_by_key(|(index, _)| *index);
    done.into_iter().map(|(_, made)| made).collect()
}

/// The rows, in slices of a size that suits encoding.
pub(super) fn blocks(batch: &RecordBatch) -> Vec<RecordBatch> {
    let row_bytes = batch.get_array_memory_size() / batch.num_rows().max(1);
    let step = (BLOCK_BYTES / row_bytes.max(1)).clamp(BLOCK_ROWS / 64, BLOCK_ROWS);
    (0..batch.num_rows()).step_by(step).map(|start| batch.slice(start, step.min(batch.num_rows() - start))).collect()
}

/// Writes what each block of rows is encoded as. Only a few of them are in memory at once.
pub(super) fn write_blocks(
    batch: &RecordBatch,
    threads: usize,
    out: FileOutput,
    encode: impl Fn(&RecordBatch) -> io::Result<Vec<u8>> + Sync,
) -> io::Result<()> {
    for turn in blocks(batch).chunks(threads * BLOCKS_PER_TURN) {
        for bytes in map(turn.iter().collect(), threads, &encode) {
            out.write_all(&bytes?)?;
        }
    }
    Ok(())
}
