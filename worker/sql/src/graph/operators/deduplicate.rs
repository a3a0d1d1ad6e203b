//! An output's `deduplicate`: passes on the first row of each key to arrive.

use std::sync::Arc;

use lockstep_state::{NEVER, Table};
use lockstep_wire::{Reader, WireWriter};

use super::aggregate::Aggregate;
use super::context::Context;
use super::{KeyedTable, Operator};
use crate::execute::RunResult;
use crate::expr::ColumnId;
use crate::graph::change::{Change, Encoded, RowInfo, Rows};
use crate::graph::encoding::layout::{Layout, keys};
use crate::graph::encoding::shuffle::{read_change, write_change};
use crate::graph::expiry::Expiry;
use crate::limits::MAX_STATE_VALUE_BYTES;

pub struct Deduplicate {
    pub key: Vec<ColumnId>,
    /// For how long after a row's time its repeats are dropped. Without a watermark, that is for ever.
    pub delay_micros: Option<i64>,
    pub payload: Payload,
    pub seen: Table,
}

/// What is passed on for a row that is no repeat.
pub enum Payload {
    Row(Layout),
    /// The changes for the aggregate that follows, with when its groups are final. Their shape, unlike that of the
    /// aggregate's arguments, is fixed by the fingerprint.
    Partials(Arc<Aggregate>, Expiry),
}

impl Operator for Deduplicate {
    /// The body has until when the key is remembered, and then the payload.
    fn encode(&self, _: usize, rows: &Rows) -> RunResult<Encoded> {
        let payloads = match &self.payload {
            Payload::Row(layout) => layout.encode(&rows.frame)?,
            Payload::Partials(aggregate, expiry) => {
                let mut payloads = vec![Vec::new(); rows.frame.rows];
                let each = aggregate.encode_each(rows, &expiry.of_rows(&rows.frame)?)?;
                for (payload, changes) in payloads.iter_mut().zip(each) {
                    changes.iter().for_each(|change| write_change(change, payload));
                }
                payloads
            }
        };
        let mut encoded = Encoded::default();
        for (row, (key, payload)) in keys(&rows.frame, &self.key)?.into_iter().zip(payloads).enumerate() {
            let info = rows.info[row].clone();
            // A repeat may be dated up to the delay later, and is then late by the time that the key is forgotten.
            let expires_at = self.delay_micros.map_or(NEVER, |delay| info.closes_at.saturating_add(delay));
            let mut body = Vec::new();
            body.put_zigzag(expires_at);
            body.extend(payload);
            if key.len() > MAX_STATE_VALUE_BYTES {
                encoded.too_large.push((row, MAX_STATE_VALUE_BYTES));
            }
            encoded.push(row, Change { key, body, info });
        }
        Ok(encoded)
    }

    fn apply(&self, _: usize, changes: Vec<Change>, context: &mut Context) -> RunResult<()> {
        for Change { key, body, info } in changes {
            let entry = self.seen.key(&key);
            // A key lasts until the watermark has passed, which may be long after its time has.
            if context.state.get(&entry)?.is_some_and(|earlier| info.closes_at <= earlier.expires_at) {
                continue;
            }
            let mut reader = Reader(&body);
            context.state.put(&entry, reader.zigzag()?, &[]);
            if let Payload::Row(_) = self.payload {
                context.emit(Change { key: Vec::new(), body: reader.0.to_vec(), info: RowInfo { weight: 1, ..info } });
                continue;
            }
            while !reader.0.is_empty() {
                context.emit(read_change(&mut reader)?);
            }
        }
        Ok(())
    }

    fn advance(&self, watermark: i64, context: &mut Context) -> RunResult<()> {
        context.delete_expired(self.seen, watermark)
    }

    fn tables(&self) -> Vec<KeyedTable> {
        vec![KeyedTable::OnePerKey(self.seen)]
    }
}
