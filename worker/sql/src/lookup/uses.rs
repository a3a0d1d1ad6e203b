//! Which uses of a lookup table can be answered by key, and why the others are refused.

use arrow::datatypes::{DataType, FieldRef};
use chrono_tz::Tz;
use lockstep_sql_types::{decimal, types};

use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnId, Expr, Kind};
use crate::plan::{Join, JoinKey, Plan, PlanInput, Step};
use crate::syntax::ast::JoinKind;

/// The most digits that every `DOUBLE` keeps.
const DOUBLE_DIGITS: i32 = 15;

/// An equality of a join by which the table can be asked.
pub struct LookupKey {
    pub key: JoinKey,
    pub column: FieldRef,
    /// The types that the left side's value is cast through, in order, to become one of the column's.
    pub casts: Vec<DataType>,
}

/// The equalities of a join whose right side is a column of the table, one for each such column. The error says why
/// there is none.
pub fn lookup_keys(join: &Join, zone: Tz) -> Result<Vec<LookupKey>, String> {
    let mut keys: Vec<LookupKey> = Vec::new();
    let mut refusal = "this join has no equality between one of its columns and the stream; add one to ON, with AND";
    let mut about_type = None;
    for key in &join.keys {
        let Some((column, path)) = column_behind(&join.right, key.right) else {
            refusal = "this join compares a value that is computed from its columns; compare the column itself, or \
                       compute the value in the table's own `query`";
            continue;
        };
        if let Some(pair) = path.windows(2).find(|pair| !keeps_values_apart(&pair[1], &pair[0], zone)) {
            let own = types::sql_name(column.data_type());
            about_type = Some(format!(
                "this join compares its column `{}` as {}, in which different values of {own} can be equal; write the \
                 other side as TRY_CAST(... AS {own})",
                column.name(),
                types::sql_name(&pair[0]),
            ));
        } else if !keys.iter().any(|earlier| earlier.column == column) {
            keys.push(LookupKey { key: *key, column, casts: path[1..].to_vec() });
        }
    }
    if keys.is_empty() {
        return Err(about_type.unwrap_or_else(|| refusal.to_owned()));
    }
    Ok(keys)
}

/// The table's column of which a value is only a cast, and the types from the value's back to the column's.
fn column_behind(plan: &Plan, mut id: ColumnId) -> Option<(FieldRef, Vec<DataType>)> {
    let PlanInput::Table(_, columns) = &plan.input else { return None };
    let mut path = Vec::new();
    for step in plan.steps.iter().rev() {
        if let Step::Compute(computed, value) = step
            && *computed == id
        {
            let mut value: &Expr = value;
            while matches!(&value.kind, Kind::Call(call) if call.name == "cast" || call.name == "try_cast") {
                path.push(value.data_type.clone());
                value = value.arguments.first()?;
            }
            id = value.as_column()?;
        }
    }
    let (_, column) = columns.iter().find(|(column, _)| *column == id)?;
    path.push(column.data_type().clone());
    Some((column.clone(), path))
}

/// Whether a cast gives each value a result of its own, so that the cast back finds it again.
fn keeps_values_apart(from: &DataType, to: &DataType, zone: Tz) -> bool {
    let digits = |number: &DataType| match number {
        DataType::Decimal128(..) => decimal::precision_and_scale(number),
        _ if types::is_integral(number) => decimal::precision_and_scale(number),
        _ => None,
    };
    match (from, to) {
        (DataType::Utf8, DataType::Binary) | (DataType::Float32, DataType::Float64) => true,
        (DataType::Date32, DataType::Timestamp(..) | DataType::Utf8) => true,
        // Where clocks change, an hour is missing in spring and repeated in autumn.
        (DataType::Timestamp(..), DataType::Timestamp(..)) => zone == Tz::UTC,
        (_, DataType::Utf8) => digits(from).is_some(),
        (_, DataType::Float64) => digits(from).is_some_and(|(precision, _)| precision <= DOUBLE_DIGITS),
        // A number that is too large for its new type fails, and so equals no other.
        _ => matches!((digits(from), digits(to)), (Some((_, scale)), Some((_, new_scale))) if new_scale >= scale),
    }
}

/// A place where the text names a lookup table.
pub struct LookupUse {
    pub table: String,
    /// The id that the table's first column has there.
    pub first_column: ColumnId,
    pub location: PlanErrorAt,
}

impl LookupUse {
    fn refusal(&self, reason: &str) -> PlanErrorAt {
        let table = &self.table;
        self.location.with_message(format!("the table `{table}` has `lookup`, so it is asked by key, and {reason}"))
    }
}

/// Refuses a plan that would need the whole of a lookup table.
pub fn check_uses(plan: &Plan, uses: &[LookupUse], zone: Tz) -> PlanResult<()> {
    if uses.is_empty() {
        return Ok(());
    }
    let mut joined: Vec<&Plan> = Vec::new();
    let mut plans = vec![plan];
    while let Some(plan) = plans.pop() {
        if let Some(used) = lookup_input(plan, uses)
            && !joined.iter().any(|right| std::ptr::eq(*right, plan))
        {
            let name = &used.table;
            let reason = format!(
                "this reads all of it; join it to the stream, as in `FROM events JOIN {name} ON ...`, with LEFT SEMI \
                 JOIN for IN or EXISTS, and LEFT ANTI JOIN for their opposites"
            );
            return Err(used.refusal(&reason));
        }
        let mut has_stream = match &plan.input {
            PlanInput::Union(_, inputs) => inputs.iter().any(|(input, _)| input.reads_records()),
            input => matches!(input, PlanInput::Records(_)),
        };
        for step in &plan.steps {
            let Step::Join(join) = step else { continue };
            if let Some(used) = lookup_input(&join.right, uses) {
                check_join(join, has_stream, zone).map_err(|reason| used.refusal(&reason))?;
                joined.push(&join.right);
            }
            has_stream |= join.right.reads_records();
        }
        plan.each_nested(&mut |nested| plans.push(nested));
    }
    Ok(())
}

/// The use of a lookup table that a plan starts from. A copy of a plan has ids of its own, and gets the table's first.
fn lookup_input<'a>(plan: &Plan, uses: &'a [LookupUse]) -> Option<&'a LookupUse> {
    let PlanInput::Table(name, columns) = &plan.input else { return None };
    let (first, _) = columns.first()?;
    uses.iter().find(|used| used.first_column == *first).or_else(|| uses.iter().find(|used| used.table == *name))
}

fn check_join(join: &Join, has_stream: bool, zone: Tz) -> Result<(), String> {
    let only_filters_and_computes =
        join.right.steps.iter().all(|step| matches!(step, Step::Compute(..) | Step::Filter(_) | Step::Project(_)));
    let reason = if join.kind == JoinKind::Full {
        "a FULL JOIN keeps its rows that no key asks for; write a LEFT JOIN"
    } else if !has_stream {
        "this joins it to rows that are not the stream's; join the stream to the other table first, and then to this one"
    } else if !only_filters_and_computes {
        "before the join it can only be filtered and have columns computed; do the rest after the join, or in the \
         table's own `query`"
    } else {
        return lookup_keys(join, zone).map(drop);
    };
    Err(reason.to_owned())
}
