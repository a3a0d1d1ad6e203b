//! A ranking with a limit, such as the latest row of a key, and `ORDER BY ... LIMIT`.
//!
//! It keeps each key's rows in order. If rows are only ever added, it keeps just the top ones.

use std::collections::{BTreeMap, HashMap};

use arrow::compute::SortOptions;
use lockstep_state::{Bytes, Direction, KeyRange, Table};
use lockstep_wire::{Reader, WireWriter};

use super::context::Context;
use super::{KeyedTable, Operator};
use crate::execute::RunResult;
use crate::expr::ColumnId;
use crate::graph::change::{Change, Encoded, Rows, consolidate};
use crate::graph::encoding::codec::integer;
use crate::graph::encoding::layout::{Layout, sort_keys};
use crate::graph::expiry::Expiry;
use crate::limits::MAX_SHUFFLED_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ranking {
    RowNumber,
    Rank,
    DenseRank,
    /// As `RowNumber`, but without this many first rows, and with no column for the rank.
    Limit {
        skip: i64,
    },
}

pub struct TopN {
    pub key: Vec<ColumnId>,
    pub order: Vec<(ColumnId, SortOptions)>,
    /// Its rows have these columns, and then the rank. Rows that tie are ordered by all of them.
    pub layout: Layout,
    pub ranking: Ranking,
    /// The greatest rank that is given.
    pub limit: i64,
    pub input_changes: bool,
    /// When a key gets no further change.
    pub key_expiry: Expiry,
    /// By key, sort key and row: the row's weight, and the length of the sort key.
    pub rows: Table,
}

/// The rows that a key gives, with their weights.
struct Top {
    rows: Vec<(Vec<u8>, i64)>,
    /// The first entry that gives none.
    rest: Option<Bytes>,
}

impl TopN {
    fn top(&self, prefix: &[u8], context: &Context) -> RunResult<Top> {
        let mut top = Top { rows: Vec::new(), rest: None };
        let mut rows_before: i64 = 0;
        let mut rank: i64 = 0;
        let mut last_order = Vec::new();
        for entry in context.state.scan(&KeyRange::with_prefix(prefix), Direction::Ascending) {
            let (entry, stored) = entry?;
            let mut content = Reader(&stored.content);
            let weight = content.zigzag()?;
            let mut rest = Reader(&entry[prefix.len()..]);
            let order = rest.take(content.varint()? as usize)?;
            let ties = rank > 0 && order == last_order;
            rank = match self.ranking {
                Ranking::Rank | Ranking::DenseRank if ties => rank,
                Ranking::DenseRank => rank + 1,
                _ => rows_before.saturating_add(1),
            };
            if rank > self.limit {
                top.rest = Some(entry);
                break;
            }
            let last = rows_before.saturating_add(weight).min(self.limit);
            let ranked = |rank: i64| [rest.0, &integer(rank)].concat();
            match self.ranking {
                Ranking::RowNumber => top.rows.extend((rank..=last).map(|rank| (ranked(rank), 1))),
                Ranking::Rank | Ranking::DenseRank => top.rows.push((ranked(rank), weight)),
                Ranking::Limit { skip } if last > skip => {
                    top.rows.push((rest.0.to_vec(), last - rows_before.max(skip)))
                }
                Ranking::Limit { .. } => {}
            }
            rows_before = rows_before.saturating_add(weight);
            last_order = order.to_vec();
        }
        Ok(top)
    }

    fn store(
        &self,
        prefix: &[u8],
        order: &[u8],
        change: &Change,
        expires_at: i64,
        context: &mut Context,
    ) -> RunResult<()> {
        let entry = [prefix, order, &change.body].concat();
        let before = context.state.get(&entry)?.map_or(Ok(0), |stored| Reader(&stored.content).zigzag())?;
        let weight = before.saturating_add(change.info.weight);
        if weight <= 0 {
            return Ok(context.state.delete(&entry)?);
        }
        let mut content = Vec::new();
        content.put_zigzag(weight);
        content.put_varint(order.len() as u64);
        context.state.put(&entry, expires_at, &content);
        Ok(())
    }

    /// Drops the rows that cannot be among the top ones, whatever else arrives.
    fn keep_candidates(&self, mut changes: Vec<Change>, orders: &[Vec<u8>]) -> Vec<Change> {
        let mut by_key: HashMap<_, Vec<usize>> = HashMap::new();
        for (row, change) in changes.iter().enumerate() {
            // A source partition's rows may turn out to be late, so they cannot stand in for another's.
            by_key.entry((&change.key, change.info.source_partition())).or_default().push(row);
        }
        let mut is_kept = vec![true; changes.len()];
        for mut rows in Vec::from_iter(by_key.into_values()) {
            rows.sort_by_key(|&row| (&orders[row], &changes[row].body));
            // For `state.ttl`, a row that is dropped still touches its key.
            changes[rows[0]].info.event_time = rows.iter().filter_map(|&row| changes[row].info.event_time).max();
            for row in rows.into_iter().skip(usize::try_from(self.limit).unwrap_or_default().max(1)) {
                is_kept[row] = false;
            }
        }
        changes.into_iter().zip(is_kept).filter(|(_, is_kept)| *is_kept).map(|(change, _)| change).collect()
    }
}

impl Operator for TopN {
    fn encode(&self, _: usize, rows: &Rows) -> RunResult<Encoded> {
        let mut encoded = Encoded::of_rows(rows, &self.key, &self.layout)?;
        let orders = sort_keys(&rows.frame, &self.order)?;
        for (row, (change, order)) in encoded.changes.iter().zip(&orders).enumerate() {
            if change.key.len() + order.len() + change.body.len() > MAX_SHUFFLED_BYTES {
                encoded.too_large.push((row, MAX_SHUFFLED_BYTES));
            }
        }
        if !self.input_changes && matches!(self.ranking, Ranking::RowNumber | Ranking::Limit { .. }) {
            encoded.changes = self.keep_candidates(encoded.changes, &orders);
        }
        Ok(encoded)
    }

    fn apply(&self, _: usize, changes: Vec<Change>, context: &mut Context) -> RunResult<()> {
        let frame = self.layout.decode(changes.iter().map(|change| &change.body))?;
        let orders = sort_keys(&frame, &self.order)?;
        let expiries = self.key_expiry.of_rows(&frame)?;
        let mut by_key: BTreeMap<&[u8], Vec<usize>> = BTreeMap::new();
        for (row, change) in changes.iter().enumerate() {
            by_key.entry(&change.key).or_default().push(row);
        }
        for (key, rows) in by_key {
            let prefix = self.rows.under(key);
            let before = self.top(&prefix, context)?;
            let mut event_time = None;
            for row in rows {
                self.store(&prefix, &orders[row], &changes[row], expiries[row], context)?;
                event_time = event_time.max(changes[row].info.event_time);
            }
            let after = self.top(&prefix, context)?;
            if !self.input_changes
                && let Some(rest) = after.rest
            {
                context.state.delete_range(&KeyRange::with_prefix(&prefix).starting_at(&rest))?;
            }
            let removed = before.rows.into_iter().map(|(row, weight)| Change::row(row, -weight, event_time));
            let added = after.rows.into_iter().map(|(row, weight)| Change::row(row, weight, event_time));
            for change in consolidate(removed.chain(added).collect()) {
                context.emit(change);
            }
        }
        Ok(())
    }

    fn advance(&self, watermark: i64, context: &mut Context) -> RunResult<()> {
        context.delete_expired(self.rows, watermark)
    }

    fn tables(&self) -> Vec<KeyedTable> {
        vec![KeyedTable::ManyPerKey(self.rows)]
    }
}
