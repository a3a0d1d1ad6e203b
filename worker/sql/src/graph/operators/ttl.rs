//! `state.ttl`: forgets the keys of an operator that no change has touched for that long, in event time.

use lockstep_state::{Direction, KeyRange, NEVER, Table};
use lockstep_wire::Reader;

use super::context::Context;
use super::{KeyedTable, Operator};
use crate::execute::RunResult;

/// For each key, when it was last touched.
fn touched(operator: u8) -> Table {
    Table::new(operator, 252)
}

/// The one entry that has the `ttl` for which every key has a timer.
fn setting(operator: u8) -> Vec<u8> {
    Table::new(operator, 253).key(&[])
}

fn last_touch(entry: &[u8], context: &Context) -> RunResult<Option<i64>> {
    let Some(stored) = context.state.get(entry)? else { return Ok(None) };
    Ok(Some(i64::from_be_bytes(Reader(&stored.content).array()?)))
}

/// Takes note of a change to a key. One from before the watermark counts as being at the watermark.
pub fn touch(key: &[u8], event_time: Option<i64>, ttl: i64, context: &mut Context) -> RunResult<()> {
    let Some(time) = event_time.max(context.watermark) else { return Ok(()) };
    let entry = touched(context.operator).key(key);
    if last_touch(&entry, context)? < Some(time) {
        context.state.put(&entry, time.saturating_add(ttl), &time.to_be_bytes());
    }
    Ok(())
}

/// Forgets the keys whose time is up, and says how many of them had state.
pub fn advance(operator: &dyn Operator, watermark: i64, context: &mut Context) -> RunResult<u64> {
    let tables = operator.tables();
    if last_touch(&setting(context.operator), context)? != context.ttl {
        // The watermark stands still while there is no ttl, so it says what time it is only once it has moved again.
        if context.ttl.is_some() && context.watermark == Some(watermark) {
            return Ok(0);
        }
        follow_setting(&tables, watermark, context)?;
    }
    let table = touched(context.operator);
    let mut forgotten = 0;
    for entry in context.expired(table, watermark)? {
        context.state.delete(&entry)?;
        let key = table.rest(&entry);
        // An operator with no key has one result, which would start anew as that of no rows.
        if key.is_empty() {
            continue;
        }
        operator.forget(key, context);
        let mut entries = 0;
        for keyed in &tables {
            let range = match keyed {
                KeyedTable::OnePerKey(table) => {
                    let entry = table.key(key);
                    KeyRange { until: [&entry[..], &[0]].concat(), from: entry }
                }
                KeyedTable::ManyPerKey(table) => KeyRange::with_prefix(&table.under(key)),
            };
            entries += context.state.delete_range(&range)?;
        }
        forgotten += u64::from(entries > 0);
    }
    Ok(forgotten)
}

/// Sets every key's timer anew after `ttl` was edited. A key from before it was set counts as touched now.
fn follow_setting(tables: &[KeyedTable], watermark: i64, context: &mut Context) -> RunResult<()> {
    let setting = setting(context.operator);
    let table = touched(context.operator);
    let Some(ttl) = context.ttl else {
        context.state.delete_range(&KeyRange::with_prefix(table.prefix()))?;
        return Ok(context.state.delete(&setting)?);
    };
    context.state.put(&setting, NEVER, &ttl.to_be_bytes());
    for (entry, stored) in context.state.entries(&KeyRange::with_prefix(table.prefix()))? {
        let time = i64::from_be_bytes(Reader(&stored.content).array()?);
        context.state.put(&entry, time.saturating_add(ttl), &stored.content);
    }
    let mut entries = Vec::new();
    for keyed in tables {
        for entry in context.state.scan(&KeyRange::with_prefix(keyed.table().prefix()), Direction::Ascending) {
            let (entry, _) = entry?;
            let rest = keyed.table().rest(&entry);
            let key = if let KeyedTable::ManyPerKey(_) = keyed { Reader(rest).bytes()? } else { rest };
            entries.push(table.key(key));
        }
    }
    for entry in entries {
        if context.state.get(&entry)?.is_none() {
            context.state.put(&entry, watermark.saturating_add(ttl), &watermark.to_be_bytes());
        }
    }
    Ok(())
}
