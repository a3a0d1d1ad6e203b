//! `GROUP BY`, with `ROLLUP`, `CUBE` and `GROUPING SETS` written out as the sets that they stand for.

use super::ast::{Expr, GroupBy};
use super::cursor::Parser;
use crate::error::{PlanErrorAt, PlanResult};
use crate::limits::{MAX_GROUPING_SETS, MAX_KEYS_IN_SETS};

/// Grouping sets, as indexes into the clause's keys.
type Sets = Vec<Vec<usize>>;

impl Parser<'_> {
    pub fn group_by(&mut self) -> PlanResult<GroupBy> {
        if self.eat("ALL") {
            return Ok(GroupBy { all: true, ..GroupBy::default() });
        }
        let at = self.at();
        let mut keys = Vec::new();
        let mut plain = Vec::new();
        let mut product: Option<Sets> = None;
        self.list(|parser| {
            match parser.grouping_sets(&mut keys)? {
                Some(sets) => product = Some(combine(at, &product.take().unwrap_or(vec![Vec::new()]), &sets)?),
                None => plain.push(parser.key(&mut keys)?),
            }
            Ok(())
        })?;
        let each_key = || plain.iter().map(|key| vec![*key]).collect::<Sets>();
        let sets = if let Some(product) = product {
            Some(combine(at, &product, &[plain])?)
        } else if self.eat("WITH ROLLUP") {
            Some(rollup(at, &each_key())?)
        } else if self.eat("WITH CUBE") {
            Some(cube(at, &each_key())?)
        } else if self.is(0, "GROUPING") {
            self.grouping_sets(&mut keys)?
        } else {
            None
        };
        Ok(GroupBy { keys, sets, all: false })
    }

    /// `ROLLUP (...)`, `CUBE (...)` or `GROUPING SETS (...)`, if one is next.
    fn grouping_sets(&mut self, keys: &mut Vec<Expr>) -> PlanResult<Option<Sets>> {
        let at = self.at();
        let Some(kind) = self.eat_any(&["ROLLUP (", "CUBE (", "GROUPING SETS ("]) else { return Ok(None) };
        let is_listed = kind == "GROUPING SETS (";
        let mut elements = Sets::new();
        self.list(|parser| {
            let nested = if is_listed { parser.nested(|parser| parser.grouping_sets(keys))? } else { None };
            match nested {
                Some(sets) => elements.extend(sets),
                None => elements.push(parser.key_set(keys)?),
            }
            check_size(at, elements.len(), 0)
        })?;
        self.expect(")")?;
        if is_listed {
            return Ok(Some(elements));
        }
        if elements.iter().any(Vec::is_empty) {
            return Err(PlanErrorAt::new(at, "ROLLUP and CUBE cannot have an empty set; use GROUPING SETS"));
        }
        if kind == "ROLLUP (" { rollup(at, &elements).map(Some) } else { cube(at, &elements).map(Some) }
    }

    /// `()`, `(a, b)` or one expression.
    fn key_set(&mut self, keys: &mut Vec<Expr>) -> PlanResult<Vec<usize>> {
        let at = self.at();
        if self.eat("( )") {
            return Ok(Vec::new());
        }
        if !self.is_whole_list() {
            return Ok(vec![self.key(keys)?]);
        }
        let set = self.parenthesised(|parser| parser.list(|parser| parser.key(keys)))?;
        check_size(at, 1, set.len())?;
        Ok(set)
    }

    fn key(&mut self, keys: &mut Vec<Expr>) -> PlanResult<usize> {
        keys.push(self.expression()?);
        Ok(keys.len() - 1)
    }

    /// Whether a parenthesis is next that holds a whole set, unlike that of `(a + 1) * 2`.
    fn is_whole_list(&self) -> bool {
        if !self.is(0, "(") || self.is_parenthesised_query() {
            return false;
        }
        let mut depth = 1;
        let mut ahead = 1;
        while depth > 0 && !self.is_end(ahead) {
            depth = depth + usize::from(self.is(ahead, "(")) - usize::from(self.is(ahead, ")"));
            ahead += 1;
        }
        self.is_any(ahead, &[",", ")"])
    }
}

fn check_size(at: usize, sets: usize, keys: usize) -> PlanResult<()> {
    if sets > MAX_GROUPING_SETS {
        let advice = "list those that you need in GROUPING SETS";
        return Err(PlanErrorAt::new(at, format!("GROUP BY has more than {MAX_GROUPING_SETS} sets; {advice}")));
    }
    if keys > MAX_KEYS_IN_SETS {
        return Err(PlanErrorAt::too_many_keys_in_sets(at));
    }
    Ok(())
}

/// Each set of the one list together with each of the other.
fn combine(at: usize, left: &[Vec<usize>], right: &[Vec<usize>]) -> PlanResult<Sets> {
    let longest = |sets: &[Vec<usize>]| sets.iter().map(Vec::len).max().unwrap_or(0);
    check_size(at, left.len() * right.len(), longest(left) + longest(right))?;
    Ok(left.iter().flat_map(|first| right.iter().map(move |second| [&first[..], second].concat())).collect())
}

fn rollup(at: usize, elements: &[Vec<usize>]) -> PlanResult<Sets> {
    check_size(at, elements.len() + 1, elements.iter().map(Vec::len).sum())?;
    Ok((0..=elements.len()).rev().map(|count| elements[..count].concat()).collect())
}

fn cube(at: usize, elements: &[Vec<usize>]) -> PlanResult<Sets> {
    elements.iter().try_fold(vec![Vec::new()], |sets, element| combine(at, &sets, &[element.clone(), Vec::new()]))
}
