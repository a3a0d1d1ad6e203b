//! An aggregate by `session_window`, over rows that are only ever added. It keeps the open sessions, which merge.

use lockstep_state::{Direction, KeyRange, NEVER, Table, Value};
use lockstep_wire::{DecodeError, DecodeResult, Reader, WireWriter};

use super::aggregate::{GroupRow, Grouping, Partial, PartialBody, distinct_key};
use super::context::Context;
use super::{KeyedTable, Operator};
use crate::execute::RunResult;
use crate::expr::ColumnId;
use crate::graph::accumulate::accumulator::{self, Accumulator};
use crate::graph::change::{Change, Encoded, RowInfo, Rows};
use crate::graph::encoding::codec::integer;
use crate::graph::encoding::layout::{encoders, keys};
use crate::limits::MAX_STATE_VALUE_BYTES;

pub struct Sessions {
    /// Its keys are those of `key`, and then the session.
    pub grouping: Grouping,
    pub key: Vec<ColumnId>,
    /// A row's time, and that time plus its gap.
    pub start: ColumnId,
    pub end: ColumnId,
    /// How long after its end the watermark makes a session final. Absent if it never does.
    pub final_after_micros: Option<i64>,
    /// The sessions of each key, by their ends.
    pub sessions: Table,
    /// The values that each session's `DISTINCT` calls have seen, each with its accumulator.
    pub distinct_values: Table,
}

struct Session {
    start: i64,
    end: i64,
    /// The start that it had at first, under which its distinct values are kept.
    id: i64,
    accumulators: Vec<Accumulator>,
}

impl Sessions {
    fn entry(&self, key: &[u8], end: i64) -> Vec<u8> {
        [&self.sessions.under(key)[..], &integer(end)].concat()
    }

    fn values_of(&self, key: &[u8], id: i64) -> Vec<u8> {
        [&self.distinct_values.under(key)[..], &integer(id)].concat()
    }

    fn read(&self, stored: &Value) -> DecodeResult<Session> {
        let mut reader = Reader(&stored.content);
        Ok(Session {
            start: reader.zigzag()?,
            end: reader.zigzag()?,
            id: reader.zigzag()?,
            accumulators: self.grouping.calls.read(reader.0)?,
        })
    }

    fn closes_at(&self, session: &Session) -> i64 {
        self.final_after_micros.map_or(NEVER, |after| session.end.saturating_add(after))
    }

    fn row(&self, key: &[u8], session: &Session, weight: i64, event_time: Option<i64>) -> GroupRow {
        GroupRow {
            key: [key, &[1], &integer(session.start), &integer(session.end)].concat(),
            accumulators: session.accumulators.clone(),
            info: RowInfo { closes_at: self.closes_at(session), ..RowInfo::new(weight, event_time) },
        }
    }

    /// Takes the sessions that touch a span of time out of the state.
    fn take_touching(&self, key: &[u8], start: i64, end: i64, context: &mut Context) -> RunResult<Vec<Session>> {
        let range = KeyRange::with_prefix(&self.sessions.under(key)).starting_at(&self.entry(key, start));
        let mut touching = Vec::new();
        for entry in context.state.scan(&range, Direction::Ascending) {
            let session = self.read(&entry?.1)?;
            if session.start > end {
                break;
            }
            touching.push(session);
        }
        for session in &touching {
            context.state.delete(&self.entry(key, session.end))?;
        }
        Ok(touching)
    }

    fn add_distinct_value(
        &self,
        key: &[u8],
        session: &mut Session,
        (call, value, alone): (usize, &[u8], &[u8]),
        context: &mut Context,
    ) -> RunResult<()> {
        let entry = distinct_key(self.values_of(key, session.id), call, value);
        if context.state.get(&entry)?.is_none() {
            context.state.put(&entry, NEVER, alone);
            let accumulator =
                session.accumulators.get_mut(call).ok_or(DecodeError::from("a value is of no aggregate"))?;
            accumulator.merge(&mut Reader(alone))?;
        }
        Ok(())
    }

    /// Moves all that a later session has into an earlier one.
    fn absorb(&self, key: &[u8], session: &mut Session, later: Session, context: &mut Context) -> RunResult<()> {
        session.end = later.end;
        for (call, accumulator) in later.accumulators.iter().enumerate() {
            if !self.grouping.calls.is_distinct(call) {
                session.accumulators[call].add_times(accumulator, 1)?;
            }
        }
        let prefix = self.values_of(key, later.id);
        for (entry, stored) in context.state.entries(&KeyRange::with_prefix(&prefix))? {
            context.state.delete(&entry)?;
            let mut reader = Reader(&entry[prefix.len()..]);
            self.add_distinct_value(key, session, (reader.varint()? as usize, reader.0, &stored.content), context)?;
        }
        Ok(())
    }

    fn add(&self, change: &Change, rows: &mut Vec<GroupRow>, context: &mut Context) -> RunResult<()> {
        let key = &change.key;
        let mut reader = Reader(&change.body);
        let start = reader.zigzag()?;
        let end = reader.zigzag()?;
        let touching = self.take_touching(key, start, end, context)?;
        rows.extend(touching.iter().map(|old| self.row(key, old, -1, change.info.event_time)));
        let mut touching = touching.into_iter();
        let new = || Session { start, end, id: start, accumulators: self.grouping.calls.empty.clone() };
        let mut session = touching.next().unwrap_or_else(new);
        for later in touching {
            self.absorb(key, &mut session, later, context)?;
        }
        session.start = session.start.min(start);
        session.end = session.end.max(end);
        match PartialBody::read(reader, &self.grouping.calls)? {
            PartialBody::Accumulators(partial) => accumulator::merge_all(&mut session.accumulators, partial)?,
            PartialBody::DistinctValue { call, value, alone } => {
                self.add_distinct_value(key, &mut session, (call, value, alone), context)?;
            }
        }
        let mut content = Vec::new();
        for number in [session.start, session.end, session.id] {
            content.put_zigzag(number);
        }
        content.extend(accumulator::write_all(&session.accumulators));
        context.state.put(&self.entry(key, session.end), self.closes_at(&session), &content);
        rows.push(self.row(key, &session, 1, change.info.event_time));
        Ok(())
    }
}

impl Operator for Sessions {
    /// Rows of one key that are in one session whatever else arrives are summed up. The body starts with their span.
    fn encode(&self, _: usize, rows: &Rows) -> RunResult<Encoded> {
        let calls = &self.grouping.calls;
        let arguments = calls.arguments(&rows.frame)?;
        let keys = keys(&rows.frame, &self.key)?;
        let times = encoders(&rows.frame, [self.start, self.end])?;
        let time = |column: usize, row: usize| times[column].integer(row).unwrap_or_default() as i64;
        let owner = |row: usize| (&keys[row], rows.info[row].source_partition());
        let mut order = Vec::from_iter(0..rows.frame.rows);
        order.sort_by_key(|&row| (owner(row), time(0, row)));
        let mut order = order.into_iter().peekable();
        let mut encoded = Encoded::default();
        while let Some(&first) = order.peek() {
            let mut partial = Partial::new(calls, &rows.info[first]);
            let mut end = time(0, first);
            while let Some(row) = order.next_if(|&row| owner(row) == owner(first) && time(0, row) <= end) {
                end = end.max(time(1, row));
                if keys[row].len() + partial.add(calls, &arguments, row, &rows.info[row])? > MAX_STATE_VALUE_BYTES {
                    encoded.too_large.push((row, MAX_STATE_VALUE_BYTES));
                }
                if partial.is_full() {
                    break;
                }
            }
            let mut span = Vec::new();
            span.put_zigzag(time(0, first));
            span.put_zigzag(end);
            for change in partial.into_changes(&keys[first], &span) {
                encoded.push(first, change);
            }
        }
        Ok(encoded)
    }

    fn apply(&self, _: usize, changes: Vec<Change>, context: &mut Context) -> RunResult<()> {
        let mut rows = Vec::new();
        for change in &changes {
            let mut own: Vec<GroupRow> = Vec::new();
            self.add(change, &mut own, context)?;
            // A session that the change before has just given is replaced without ever being finished.
            let is_replaced =
                |last: &mut GroupRow| last.info.weight > 0 && own[0].info.weight < 0 && last.key == own[0].key;
            let skipped = usize::from(rows.pop_if(is_replaced).is_some());
            rows.extend(own.into_iter().skip(skipped));
        }
        self.grouping.emit(rows, context)
    }

    fn advance(&self, watermark: i64, context: &mut Context) -> RunResult<()> {
        for entry in context.expired(self.sessions, watermark)? {
            let Some(stored) = context.state.get(&entry)? else { continue };
            let key = Reader(self.sessions.rest(&entry)).bytes()?;
            context.state.delete_range(&KeyRange::with_prefix(&self.values_of(key, self.read(&stored)?.id)))?;
            context.state.delete(&entry)?;
        }
        Ok(())
    }

    fn tables(&self) -> Vec<KeyedTable> {
        vec![KeyedTable::ManyPerKey(self.sessions), KeyedTable::ManyPerKey(self.distinct_values)]
    }
}
