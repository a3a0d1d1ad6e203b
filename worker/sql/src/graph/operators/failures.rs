//! Rows that an expression fails on, kept in the state with their weights.
//!
//! A row may fail only for a moment, between two changes. Stopping at it would keep out the change that takes it away.
//! So the stage reads on, and names the row for as long as it stands. Each new worker tries it again, so an edit of the
//! query or of `badRecords.policy` clears it. Until then the operators after it keep its window open.

use lockstep_state::{Direction, KeyRange, NEVER, State, Table, Transaction};
use lockstep_wire::{DecodeResult, Reader, WireWriter};

use super::context::{Context, FailedRow};
use crate::execute::RunResult;
use crate::graph::change::Change;
use crate::graph::encoding::digest;
use crate::graph::encoding::layout::Layout;
use crate::graph::encoding::shuffle::{read_change, write_change};

/// How much of a row the status shows.
const SHOWN_BYTES: usize = 400;

/// The failures that the status names.
fn standing(operator: u8) -> Table {
    Table::new(operator, 250)
}

/// The failures that were passed over. They are kept so that taking such a row away takes nothing else away.
fn skipped(operator: u8) -> Table {
    Table::new(operator, 251)
}

/// The key of the watermark that an operator has acted on, while a failure holds its stage's watermark behind that.
fn own_watermark_entry(operator: u8) -> Vec<u8> {
    Table::new(operator, 249).key(&[])
}

/// Where a row failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Site {
    /// In the steps after the operator.
    Output,
    /// In steps that the operator runs on its input. It is tried again as a change that takes it away and adds it.
    Input,
    /// In the operator's own work, such as a sum that overflows, which no edit that keeps the state changes.
    Operator,
    /// In the steps after the operator, as it was taken away. It passed them when it was added, so they were edited since.
    Retraction,
}

/// The failed rows of one site of the running operator.
pub struct Failures {
    site: Site,
    /// Whether a row may be taken away later.
    can_change: bool,
    /// False while the state is known to have none, which spares looking each row up.
    has_any: bool,
}

struct Entry {
    change: Change,
    row: FailedRow,
}

impl Entry {
    fn read(content: &[u8]) -> DecodeResult<Self> {
        let mut reader = Reader(content);
        let change = read_change(&mut reader)?;
        Ok(Self { change, row: FailedRow { reason: reader.text()?.to_owned(), json: reader.text()?.to_owned() } })
    }

    fn put(&self, key: &[u8], expires_at: i64, state: &mut Transaction) {
        let mut content = Vec::new();
        write_change(&self.change, &mut content);
        content.put_bytes(self.row.reason.as_bytes());
        content.put_bytes(self.row.json.as_bytes());
        state.put(key, expires_at, &content);
    }
}

impl Failures {
    pub fn new(site: Site, can_change: bool, context: &Context) -> RunResult<Self> {
        let mut has_any = false;
        for table in [standing(context.operator), skipped(context.operator)] {
            has_any |= context.state.first(&range(table, site), Direction::Ascending)?.is_some();
        }
        Ok(Self { site, can_change, has_any })
    }

    fn key(&self, table: Table, row: &[u8]) -> Vec<u8> {
        table.key(&[&[self.site as u8][..], &digest(row)].concat())
    }

    /// Takes note of a change whose body, a row of this layout, fails. A negative one takes an earlier failure away.
    pub fn add(&mut self, change: &Change, layout: &Layout, reason: &str, context: &mut Context) -> RunResult<()> {
        let mut copies = change.info.weight;
        if copies < 0 {
            copies = copies.saturating_neg() - self.remove(&change.body, copies.saturating_neg(), context)?;
            if copies == 0 || self.site != Site::Output {
                return Ok(());
            }
        }
        let row = FailedRow { json: layout.json(&change.body, context.runner.zone)?, reason: reason.to_owned() };
        let mut entry = Entry { change: change.clone(), row };
        entry.change.info.weight = copies;
        if change.info.weight < 0 {
            return Self::new(Site::Retraction, false, context)?.store(entry, context);
        }
        self.store(entry, context)
    }

    fn store(&mut self, mut entry: Entry, context: &mut Context) -> RunResult<()> {
        let mut table = standing(context.operator);
        if context.skips_failed_rows {
            context.outcome.skipped.push(entry.row.clone());
            // An operator's own work fails alike when the row is taken away.
            if !self.can_change || self.site == Site::Operator {
                return Ok(());
            }
            table = skipped(context.operator);
        }
        let key = self.key(table, &entry.change.body);
        if let Some(stored) = context.state.get(&key)? {
            let earlier = Entry::read(&stored.content)?.change.info.weight;
            entry.change.info.weight = entry.change.info.weight.saturating_add(earlier);
        }
        entry.put(&key, entry.change.info.closes_at, &mut context.state);
        self.has_any = true;
        Ok(())
    }

    /// Takes away up to this many failed copies of a row, and says how many there were.
    pub fn remove(&self, row: &[u8], copies: i64, context: &mut Context) -> RunResult<i64> {
        let mut removed = 0;
        if !self.has_any {
            return Ok(removed);
        }
        for table in [standing(context.operator), skipped(context.operator)] {
            let key = self.key(table, row);
            let Some(stored) = context.state.get(&key)? else { continue };
            let mut entry = Entry::read(&stored.content)?;
            let taken = entry.change.info.weight.min(copies - removed).max(0);
            removed += taken;
            entry.change.info.weight -= taken;
            if entry.change.info.weight > 0 {
                entry.put(&key, stored.expires_at, &mut context.state);
            } else {
                context.state.delete(&key)?;
            }
        }
        Ok(removed)
    }
}

fn range(table: Table, site: Site) -> KeyRange {
    KeyRange::with_prefix(&table.key(&[site as u8]))
}

/// The changes that try the standing failures of a site again: each takes a failed row away, or adds it.
pub fn retries(site: Site, context: &Context) -> RunResult<Vec<Change>> {
    let mut changes = Vec::new();
    for (_, stored) in context.state.entries(&range(standing(context.operator), site))? {
        let added = Entry::read(&stored.content)?.change;
        let mut removed = added.clone();
        removed.info.weight = removed.info.weight.saturating_neg();
        changes.extend([removed, added]);
    }
    Ok(changes)
}

/// Takes the standing failures of [`Site::Retraction`] out of the state, and gives the changes that try them again.
pub fn take_retractions(context: &mut Context) -> RunResult<Vec<Change>> {
    let mut changes = Vec::new();
    for (key, stored) in context.state.entries(&range(standing(context.operator), Site::Retraction))? {
        context.state.delete(&key)?;
        let mut change = Entry::read(&stored.content)?.change;
        change.info.weight = change.info.weight.saturating_neg();
        changes.push(change);
    }
    Ok(changes)
}

/// The watermark for the operators after the running one. It stops short of making a standing row late.
pub fn hold_back(watermark: i64, context: &Context) -> RunResult<i64> {
    let Some(earliest) = context.state.expired(standing(context.operator), watermark).next().transpose()? else {
        return Ok(watermark);
    };
    Ok(context.state.get(&earliest)?.map_or(watermark, |stored| stored.expires_at.saturating_sub(1)))
}

/// The watermark that the running operator has acted on, if that is ahead of its stage's.
pub fn own_watermark(context: &Context) -> DecodeResult<Option<i64>> {
    let Some(stored) = context.state.get(&own_watermark_entry(context.operator))? else { return Ok(None) };
    Ok(Some(i64::from_be_bytes(Reader(&stored.content).array()?)))
}

pub fn set_own_watermark(operator: u8, watermark: Option<i64>, state: &mut Transaction) -> DecodeResult<()> {
    let entry = own_watermark_entry(operator);
    let Some(watermark) = watermark else { return state.delete(&entry) };
    state.put(&entry, NEVER, &watermark.to_be_bytes());
    Ok(())
}

/// Passes over the standing failures of [`Site::Operator`], once the policy allows that.
pub fn skip_standing(context: &mut Context) -> RunResult<()> {
    let mut failures = Failures::new(Site::Operator, false, context)?;
    for (key, stored) in context.state.entries(&range(standing(context.operator), Site::Operator))? {
        context.state.delete(&key)?;
        failures.store(Entry::read(&stored.content)?, context)?;
    }
    Ok(())
}

/// Forgets the skipped rows that can no longer be taken away.
pub fn advance(watermark: i64, context: &mut Context) -> RunResult<()> {
    context.delete_expired(skipped(context.operator), watermark)
}

pub fn has_standing_rows(state: &Transaction, operator: u8) -> DecodeResult<bool> {
    Ok(state.first(&KeyRange::with_prefix(standing(operator).prefix()), Direction::Ascending)?.is_some())
}

/// How many rows stand failed after an operator, and the start of one of them.
pub fn standing_rows(state: &State, operator: u8) -> DecodeResult<Option<(u64, FailedRow)>> {
    let table = standing(operator);
    let first = Transaction::new(state).first(&KeyRange::with_prefix(table.prefix()), Direction::Ascending)?;
    let Some((_, stored)) = first else { return Ok(None) };
    let mut row = Entry::read(&stored.content)?.row;
    row.json.truncate(row.json.floor_char_boundary(SHOWN_BYTES));
    Ok(Some((state.entries_in(table), row)))
}
