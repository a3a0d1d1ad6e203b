//! Tells when two expressions are spellings of one value, as Spark does for the keys of `GROUP BY`.

use arrow::array::AsArray;
use lockstep_sql_types::order;

use super::aggregate::ComputedColumns;
use crate::expr::{Expr, Kind};

/// The operators whose operands may be in any order, and bracketed in any way.
const ASSOCIATIVE: &[&str] = &["+", "*", "&", "|", "^", "and", "or", "greatest", "least"];
const SYMMETRIC: &[&str] = &["=", "!=", "<=>"];
/// The fields that `extract` shares with a function of that name.
const FIELDS: &[&str] = &["year", "quarter", "month", "day", "hour", "minute"];

/// As [`reuse`](super::aggregate::reuse), but it also finds a stored value under another spelling.
pub fn reuse_any_spelling(mut expr: Expr, stored: &ComputedColumns) -> Expr {
    if let Some((_, id)) = stored.iter().find(|(value, _)| value.as_literal().is_none() && is_same_value(value, &expr))
    {
        return expr.stored_as(*id);
    }
    expr.arguments = expr.arguments.into_iter().map(|argument| reuse_any_spelling(argument, stored)).collect();
    expr
}

pub fn is_same_value(left: &Expr, right: &Expr) -> bool {
    if left.data_type != right.data_type {
        return false;
    }
    let (Some((name, first)), Some((other_name, mut second))) = (operation(left), operation(right)) else {
        return left.kind == right.kind && are_same(left.arguments.iter(), right.arguments.iter());
    };
    if name != other_name || first.len() != second.len() {
        return false;
    }
    if let ("in", [value, list], [other_value, other_list]) = (name, &first[..], &second[..])
        && let Some((members, others)) = members(list).zip(members(other_list))
    {
        return is_same_value(value, other_value) && members == others;
    }
    if !ASSOCIATIVE.contains(&name) && !SYMMETRIC.contains(&name) {
        return are_same(first.into_iter(), second.into_iter());
    }
    first.into_iter().all(|operand| {
        second.iter().position(|other| is_same_value(operand, other)).map(|index| second.remove(index)).is_some()
    })
}

fn are_same<'a>(left: impl ExactSizeIterator<Item = &'a Expr>, right: impl ExactSizeIterator<Item = &'a Expr>) -> bool {
    left.len() == right.len() && left.zip(right).all(|(left, right)| is_same_value(left, right))
}

/// What a call does and to which operands, in the one spelling that is compared.
fn operation(expr: &Expr) -> Option<(&str, Vec<&Expr>)> {
    let name = match &expr.kind {
        Kind::And => "and",
        Kind::Or => "or",
        _ => expr.call_name()?,
    };
    Some(match (name, &expr.arguments[..]) {
        ("to_date" | "to_timestamp" | "to_timestamp_ntz", [value]) => ("cast", vec![value]),
        (">", [left, right]) => ("<", vec![right, left]),
        (">=", [left, right]) => ("<=", vec![right, left]),
        ("not", [test]) => match operation(test) {
            Some(("=", operands)) => ("!=", operands),
            Some(("!=", operands)) => ("=", operands),
            Some(("<", operands)) => ("<=", operands.into_iter().rev().collect()),
            Some(("<=", operands)) => ("<", operands.into_iter().rev().collect()),
            _ => (name, vec![test]),
        },
        ("extract" | "date_part", [field, value]) => match field_name(field) {
            Some(field) => (field, vec![value]),
            None => (name, vec![field, value]),
        },
        ("dayofmonth", [value]) => ("day", vec![value]),
        (_, operands) if ASSOCIATIVE.contains(&name) => {
            let mut flat = Vec::new();
            for operand in operands {
                // Integer arithmetic widens its operands with a cast.
                let uncast = if operand.call_name() == Some("cast") { &operand.arguments[0] } else { operand };
                match operation(uncast) {
                    Some((inner, more)) if inner == name && uncast.data_type == expr.data_type => flat.extend(more),
                    _ => flat.push(operand),
                }
            }
            (name, flat)
        }
        (_, operands) => (name, operands.iter().collect()),
    })
}

fn field_name(field: &Expr) -> Option<&'static str> {
    let given = field.as_literal()?.as_string_opt::<i32>()?.iter().next()??;
    FIELDS.iter().copied().find(|name| name.eq_ignore_ascii_case(given))
}

/// The members of the constant list of an `IN`, encoded and sorted.
fn members(list: &Expr) -> Option<Vec<Vec<u8>>> {
    let keys = order::keys(&list.as_literal()?.as_list_opt::<i32>()?.value(0)).ok()?;
    let mut members: Vec<_> = keys.iter().map(|key| key.data().to_vec()).collect();
    members.sort_unstable();
    Some(members)
}
