//! Which columns follow the watermark, and which times a join's condition ties to each other.

use arrow::array::{Array, AsArray};
use arrow::datatypes::{DataType, DurationMicrosecondType};
use chrono_tz::Tz;

use super::columns::Columns;
use crate::expr::{ColumnId, ColumnIds, Expr, Kind};
use crate::graph::expiry::TimeColumn;

/// The fields of a window.
pub const START: usize = 0;
pub const END: usize = 1;

const DAY_MICROS: i64 = 86_400_000_000;

/// Spark adds days, and subtracts times, on the local clock. This covers a change of daylight saving time.
const LOCAL_CLOCK_SLACK_MICROS: i64 = 3 * 3_600_000_000;

/// A value, or a field nested in it.
#[derive(Clone, PartialEq)]
pub struct Term {
    root: Expr,
    fields: Vec<usize>,
}

impl Term {
    fn of(mut value: &Expr) -> Self {
        let mut fields = Vec::new();
        while let (Some(field), [parent]) = (value.as_field(), &value.arguments[..]) {
            fields.insert(0, field);
            value = parent;
        }
        Self { root: value.clone(), fields }
    }

    fn field(mut self, fields: &[usize]) -> Self {
        self.fields.extend(fields);
        self
    }

    /// The column and the fields, unless it is computed in another way.
    pub fn path(&self) -> Option<(ColumnId, &[usize])> {
        Some((self.root.as_column()?, &self.fields))
    }
}

/// Every change that is yet to come has this time, moved by `shift_micros`, after the watermark.
#[derive(Clone)]
pub struct FollowingTime {
    term: Term,
    shift_micros: i64,
    watermarks: ColumnIds,
    is_null_if_unmatched: bool,
}

/// Times that are added or subtracted, and a constant from `least` to `most` microseconds.
#[derive(Default)]
struct Sum {
    added: Vec<Term>,
    subtracted: Vec<Term>,
    least: i64,
    most: i64,
}

impl Sum {
    fn plus(mut self, other: Self) -> Self {
        self.added.extend(other.added);
        self.subtracted.extend(other.subtracted);
        Self { least: self.least.saturating_add(other.least), most: self.most.saturating_add(other.most), ..self }
    }

    fn negated(self) -> Self {
        Self {
            added: self.subtracted,
            subtracted: self.added,
            least: self.most.saturating_neg(),
            most: self.least.saturating_neg(),
        }
    }

    fn constant(least: i64, most: i64) -> Self {
        Self { least, most, ..Self::default() }
    }
}

/// A condition says that `earlier` is at most `micros` after `later`.
pub struct TimeBound {
    pub earlier: Term,
    pub later: Term,
    pub micros: i64,
}

fn is_time(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Timestamp(..))
}

fn call_name(value: &Expr) -> &str {
    if let Kind::Call(call) = &value.kind { &call.name } else { "" }
}

/// The conditions that must all hold for this one to hold, with `BETWEEN` written out.
pub fn conjuncts(condition: &Expr) -> Vec<Expr> {
    match (&condition.kind, &condition.arguments[..]) {
        (Kind::And, parts) => parts.iter().flat_map(conjuncts).collect(),
        (Kind::Let(id), [value, body]) => conjuncts(&substitute(body.clone(), *id, value)),
        _ => vec![condition.clone()],
    }
}

fn substitute(mut expr: Expr, id: ColumnId, value: &Expr) -> Expr {
    if expr.as_column() == Some(id) {
        return value.clone();
    }
    // The body of an inner `Let` of the same id means its own value.
    let count = if expr.kind == Kind::Let(id) { 1 } else { expr.arguments.len() };
    for argument in &mut expr.arguments[..count] {
        *argument = substitute(argument.clone(), id, value);
    }
    expr
}

impl Columns {
    pub fn term(&self, column: ColumnId, fields: &[usize]) -> Term {
        Term { root: self.expr(column), fields: fields.to_vec() }
    }

    /// Follows aliases and field accesses back to the expression that a value comes from.
    pub fn resolve(&self, mut term: Term) -> Term {
        while let Some(definition) = term.root.as_column().and_then(|id| self.definitions.get(&id)) {
            term = Term::of(definition).field(&term.fields);
        }
        term
    }

    fn sum(&self, value: &Expr) -> Option<Sum> {
        if let Some(literal) = value.as_literal() {
            let micros =
                literal.as_primitive_opt::<DurationMicrosecondType>().filter(|micros| micros.is_valid(0))?.value(0);
            return Some(Sum::constant(micros, micros));
        }
        match (call_name(value), &value.arguments[..]) {
            ("window_time", [window]) => {
                Some(Sum { added: vec![Term::of(window).field(&[END])], ..Sum::constant(-1, -1) })
            }
            (operator @ ("+" | "-"), [left, right]) => {
                let first = self.sum(left)?;
                let second = self.sum(right)?;
                let has_days = [&first, &second]
                    .iter()
                    .any(|part| part.added.is_empty() && part.most.saturating_abs() >= DAY_MICROS);
                let is_local =
                    self.zone != Tz::UTC && (has_days || is_time(&left.data_type) && is_time(&right.data_type));
                let slack = if is_local { LOCAL_CLOCK_SLACK_MICROS } else { 0 };
                Some(
                    first
                        .plus(if operator == "+" { second } else { second.negated() })
                        .plus(Sum::constant(-slack, slack)),
                )
            }
            _ if is_time(&value.data_type) => Some(Sum { added: vec![Term::of(value)], ..Sum::default() }),
            _ => None,
        }
    }

    /// The time that a resolved one is made from, and by how many microseconds at least it is later than that.
    fn made_from(&self, term: &Term) -> Option<(Term, i64)> {
        if let Some((time, size)) = term.root.as_column().and_then(|id| self.windows.get(&id)) {
            return match term.fields[..] {
                [START] => Some((Term { fields: vec![END], ..term.clone() }, -size)),
                [END] => Some((Term::of(time), 1)),
                _ => None,
            };
        }
        if !term.fields.is_empty() || !matches!(call_name(&term.root), "+" | "-" | "window_time") {
            return None;
        }
        let mut sum = self.sum(&term.root)?;
        if sum.added.len() == 1 && sum.subtracted.is_empty() { Some((sum.added.pop()?, sum.least)) } else { None }
    }

    /// A time in a row, shifted to where the watermark passes it. `None` if it does not follow the watermark.
    pub fn following(&self, times: &[FollowingTime], column: ColumnId, fields: &[usize]) -> Option<TimeColumn> {
        let mut term = self.term(column, fields);
        let mut later_by: i64 = 0;
        // `window()` drops a row with no time.
        let mut keeps_nulls = true;
        loop {
            term = self.resolve(term);
            if let Some(known) = times.iter().filter(|time| time.term == term).min_by_key(|time| time.shift_micros) {
                let shift_micros = known.shift_micros.saturating_sub(later_by);
                return Some(TimeColumn {
                    column,
                    fields: fields.to_vec(),
                    shift_micros,
                    watermarks: known.watermarks.clone(),
                    is_null_if_unmatched: known.is_null_if_unmatched && keeps_nulls,
                });
            }
            let (earlier, micros) = self.made_from(&term)?;
            keeps_nulls &= term.fields != [END];
            term = earlier;
            later_by = later_by.saturating_add(micros);
        }
    }

    /// The times in a column that follow the watermark: itself, a window's end and start, or fields of a struct.
    pub fn following_in(&self, times: &[FollowingTime], column: ColumnId) -> Vec<TimeColumn> {
        let mut paths = Vec::new();
        let whole = self.resolve(self.term(column, &[]));
        if is_time(&self.data_type(column)) {
            paths.push(Vec::new());
        } else if whole.fields.is_empty() && whole.root.as_column().is_some_and(|id| self.is_window(id)) {
            paths.extend([vec![END], vec![START]]);
        } else {
            let inside = times.iter().filter(|time| time.term.root == whole.root);
            paths.extend(inside.filter_map(|time| Some(time.term.fields.strip_prefix(&whole.fields[..])?.to_vec())));
        }
        paths.iter().filter_map(|fields| self.following(times, column, fields)).collect()
    }

    /// Says that a time follows the watermark.
    pub fn follows(&self, time: &TimeColumn) -> FollowingTime {
        FollowingTime {
            term: self.resolve(self.term(time.column, &time.fields)),
            shift_micros: time.shift_micros,
            watermarks: time.watermarks.clone(),
            is_null_if_unmatched: time.is_null_if_unmatched,
        }
    }

    /// What a comparison says of two times.
    pub fn time_bounds(&self, comparison: &Expr) -> Vec<TimeBound> {
        let [left, right] = &comparison.arguments[..] else { return Vec::new() };
        let at_most = |less: &Expr, more: &Expr, strictly: i64| {
            let mut difference = self.sum(less)?.plus(self.sum(more)?.negated());
            if difference.added.len() != 1 || difference.subtracted.len() != 1 {
                return None;
            }
            let micros = difference.least.saturating_neg().saturating_sub(strictly);
            Some(TimeBound { earlier: difference.added.pop()?, later: difference.subtracted.pop()?, micros })
        };
        let bounds = match call_name(comparison) {
            "<" => [at_most(left, right, 1), None],
            "<=" => [at_most(left, right, 0), None],
            ">" => [at_most(right, left, 1), None],
            ">=" => [at_most(right, left, 0), None],
            "=" => [at_most(left, right, 0), at_most(right, left, 0)],
            _ => [None, None],
        };
        bounds.into_iter().flatten().collect()
    }

    /// The least and the most microseconds by which a value is after a time, if it is that time moved by a constant.
    pub fn distance(&self, value: ColumnId, time: ColumnId) -> Option<(i64, i64)> {
        let sum = self.sum(self.definitions.get(&value)?)?;
        let [term] = &sum.added[..] else { return None };
        let is_same = sum.subtracted.is_empty() && self.resolve(term.clone()) == self.resolve(self.term(time, &[]));
        if is_same { Some((sum.least, sum.most)) } else { None }
    }
}
