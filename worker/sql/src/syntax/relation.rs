//! The `FROM` clause: tables, joins and lateral views.

use super::ast::{Alias, Criteria, Expr, ExprKind, Join, JoinKind, Relation, RelationKind};
use super::cursor::Parser;
use super::lexer::Token;
use crate::error::{PlanErrorAt, PlanResult};

const JOINS: [(&str, JoinKind); 13] = [
    ("JOIN", JoinKind::Inner),
    ("INNER JOIN", JoinKind::Inner),
    ("CROSS JOIN", JoinKind::Inner),
    ("LEFT JOIN", JoinKind::Left),
    ("LEFT OUTER JOIN", JoinKind::Left),
    ("RIGHT JOIN", JoinKind::Right),
    ("RIGHT OUTER JOIN", JoinKind::Right),
    ("FULL JOIN", JoinKind::Full),
    ("FULL OUTER JOIN", JoinKind::Full),
    ("SEMI JOIN", JoinKind::Semi),
    ("LEFT SEMI JOIN", JoinKind::Semi),
    ("ANTI JOIN", JoinKind::Anti),
    ("LEFT ANTI JOIN", JoinKind::Anti),
];

impl Parser<'_> {
    pub fn relations(&mut self) -> PlanResult<Relation> {
        let mut left = self.relation_term()?;
        loop {
            self.refuse(&["PIVOT", "UNPIVOT", "TABLESAMPLE"])?;
            let at = self.at();
            let natural = self.eat("NATURAL");
            left = if let Some(&(_, kind)) = JOINS.iter().find(|(phrase, _)| self.eat(phrase)) {
                self.join(at, left, kind, natural)?
            } else if natural {
                return Err(self.expected("`JOIN`"));
            } else if self.eat(",") {
                self.join(at, left, JoinKind::Inner, false)?
            } else if self.eat("LATERAL VIEW") {
                self.lateral_view(at, left)?
            } else {
                return Ok(left);
            };
            self.wrap()?;
        }
    }

    fn join(&mut self, at: usize, left: Relation, kind: JoinKind, natural: bool) -> PlanResult<Relation> {
        let lateral = self.eat("LATERAL");
        let mut right = self.relation_term()?;
        if lateral {
            let plain = kind == JoinKind::Inner && !natural;
            self.eat("ON TRUE");
            return match &mut right.kind {
                RelationKind::Generated { input, .. } if plain && !self.is_any(0, &["ON", "USING"]) => {
                    *input = Some(Box::new(left));
                    Ok(right)
                }
                _ => Err(PlanErrorAt::new(
                    at,
                    "LATERAL is supported only in a plain join with a generator; use LATERAL VIEW [OUTER]",
                )),
            };
        }
        let criteria = if natural {
            Criteria::Natural
        } else if self.eat("USING") {
            Criteria::Using(self.names()?)
        } else {
            self.after("ON", Self::expression)?.map_or(Criteria::Every, Criteria::On)
        };
        Ok(Relation { at, kind: RelationKind::Join(Box::new(Join { left, right, kind, criteria })), alias: None })
    }

    fn lateral_view(&mut self, at: usize, input: Relation) -> PlanResult<Relation> {
        let outer = self.eat("OUTER");
        let generator = self.nested(Self::primary)?;
        let name = if self.is(0, "AS") { String::new() } else { self.name()? };
        let columns = if self.eat("AS") || self.is_bare_alias() { self.list(Self::name)? } else { Vec::new() };
        let kind = RelationKind::Generated { input: Some(Box::new(input)), generator, outer };
        Ok(Relation { at, kind, alias: Some(Alias { name, columns }) })
    }

    pub fn relation_term(&mut self) -> PlanResult<Relation> {
        let at = self.at();
        let kind = if self.is_parenthesised_query() {
            RelationKind::Query(Box::new(self.parenthesised(Self::query)?))
        } else if self.is(0, "(") {
            RelationKind::Parenthesised(Box::new(self.nested(|parser| parser.parenthesised(Self::relations))?))
        } else if self.eat("VALUES") {
            RelationKind::Values(self.list(|parser| parser.expression().map(row))?)
        } else if self.is(1, "(") {
            RelationKind::Generated { input: None, generator: self.nested(Self::primary)?, outer: false }
        } else if self.is(1, ".") || matches!(self.peek(0), Token::Text(_)) {
            return Err(PlanErrorAt::new(
                at,
                "a query cannot read files or other catalogs; declare static data under `tables`",
            ));
        } else {
            RelationKind::Named(self.name()?)
        };
        let alias = if self.eat("AS") || self.is_bare_alias() {
            Some(Alias { name: self.name()?, columns: if self.is(0, "(") { self.names()? } else { Vec::new() } })
        } else {
            None
        };
        Ok(Relation { at, kind, alias })
    }
}

/// The values of one row of `VALUES`, which parses as a struct.
fn row(value: Expr) -> Vec<Expr> {
    match value.kind {
        ExprKind::Call(call) if call.name == "struct" => call.arguments,
        _ => vec![value],
    }
}
