//! Sends appended rows to the results, one record for each copy.
//!
//! A join of many equal rows gives one row with a great weight. The copies that the batch's budget does not cover wait in
//! the state.

use lockstep_state::{Direction, KeyRange, NEVER, Table};
use lockstep_wire::Reader;

use crate::execute::RunResult;
use crate::graph::change::Change;
use crate::graph::encoding::digest;
use crate::graph::encoding::shuffle::{Destination, Message, read_change, write_change};
use crate::graph::operators::context::Context;

/// A stage has one edge to the results at most, so this is no operator's own.
const WAITING: Table = Table::new(0, 248);

/// The one message of a change that is an upsert or a deletion.
pub fn result_message(change: &Change, partition: i32) -> Message {
    Message { destination: Destination::Results, partition, key: change.key.clone(), value: change.body.clone() }
}

/// Sends a row once, and again for as long as the budget lasts.
pub fn send(mut change: Change, messages: &mut Vec<Message>, context: &mut Context) -> RunResult<()> {
    if change.info.weight <= 0 {
        return Ok(());
    }
    loop {
        messages.push(result_message(&change, context.partition));
        context.spend_on(&change);
        change.info.weight -= 1;
        if change.info.weight == 0 {
            return Ok(());
        }
        if context.must_pause() {
            break;
        }
    }
    let entry = WAITING.key(&digest(&[&change.key[..], &change.body].concat()));
    if let Some(stored) = context.state.get(&entry)? {
        change.info.weight = change.info.weight.saturating_add(read_change(&mut Reader(&stored.content))?.info.weight);
    }
    let mut content = Vec::new();
    write_change(&change, &mut content);
    context.state.put(&entry, NEVER, &content);
    Ok(())
}

/// Sends the copies that wait, as far as the budget goes.
pub fn send_waiting(messages: &mut Vec<Message>, context: &mut Context) -> RunResult<()> {
    while let Some((entry, stored)) =
        context.state.first(&KeyRange::with_prefix(WAITING.prefix()), Direction::Ascending)?
        && !context.must_pause()
    {
        context.state.delete(&entry)?;
        send(read_change(&mut Reader(&stored.content))?, messages, context)?;
    }
    Ok(())
}
