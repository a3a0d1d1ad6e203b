//! The changes that a join has taken in, and not yet matched with all rows of the other side. They are part of its
//! state, so the work goes on after a crash.

use lockstep_state::{Bytes, Direction, KeyRange, NEVER, Table};
use lockstep_wire::{Reader, WireWriter};

use crate::execute::RunResult;
use crate::graph::change::Change;
use crate::graph::encoding::shuffle::{read_change, write_change};
use crate::graph::operators::context::Context;

/// How many changes are taken from the queue at once.
const TAKEN_AT_ONCE: usize = 1024;

/// A change that is being matched.
pub struct Probe {
    pub input: usize,
    pub change: Change,
    /// The last entry of the other side that it has been matched with; empty if there is none yet.
    pub resume_after: Vec<u8>,
    /// How many matches it has so far.
    pub matches: i64,
    /// What it adds to the matches of each row that it matches. It is worked out anew in each batch.
    pub added_matches: i64,
}

impl Probe {
    pub fn new(input: usize, change: Change) -> Self {
        Self { input, change, resume_after: Vec::new(), matches: 0, added_matches: 0 }
    }

    pub fn put(&self, entry: &[u8], context: &mut Context) {
        let mut content = vec![self.input as u8];
        write_change(&self.change, &mut content);
        content.put_bytes(&self.resume_after);
        content.put_zigzag(self.matches);
        context.state.put(entry, NEVER, &content);
    }
}

pub fn is_empty(queue: Table, context: &Context) -> RunResult<bool> {
    Ok(context.state.first(&KeyRange::with_prefix(queue.prefix()), Direction::Ascending)?.is_none())
}

pub fn push_back(queue: Table, probes: &[Probe], context: &mut Context) -> RunResult<()> {
    let last = match context.state.first(&KeyRange::with_prefix(queue.prefix()), Direction::Descending)? {
        Some((entry, _)) => u64::from_be_bytes(Reader(queue.rest(&entry)).array()?),
        None => 0,
    };
    for (probe, number) in probes.iter().zip(last + 1..) {
        probe.put(&queue.key(&number.to_be_bytes()), context);
    }
    Ok(())
}

/// Takes the first changes out, as long as they are of one side. Each comes with its key, to be put back at.
pub fn take_front(queue: Table, context: &mut Context) -> RunResult<Vec<(Bytes, Probe)>> {
    let mut taken: Vec<(Bytes, Probe)> = Vec::new();
    for found in context.state.scan(&KeyRange::with_prefix(queue.prefix()), Direction::Ascending).take(TAKEN_AT_ONCE) {
        let (entry, stored) = found?;
        let mut reader = Reader(&stored.content);
        let mut probe = Probe::new(usize::from(reader.flag()?), read_change(&mut reader)?);
        probe.resume_after = reader.bytes()?.to_vec();
        probe.matches = reader.zigzag()?;
        if taken.first().is_some_and(|(_, first)| first.input != probe.input) {
            break;
        }
        taken.push((entry, probe));
    }
    for (entry, _) in &taken {
        context.state.delete(entry)?;
    }
    Ok(taken)
}
