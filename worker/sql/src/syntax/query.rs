//! Queries and their clauses.

use std::rc::Rc;

use super::ast::{Alias, Body, Expr, ExprKind, NamedQuery, Ordering, Query, Select, SetKind, SetOperator};
use super::cursor::Parser;
use super::lexer::Token;
use crate::error::{PlanErrorAt, PlanResult};

const STATEMENTS: &[&str] = &[
    "ADD", "ALTER", "ANALYZE", "BEGIN", "CACHE", "CALL", "COPY", "CREATE", "DECLARE", "DELETE", "DESC", "DESCRIBE",
    "DROP", "EXECUTE", "EXPLAIN", "GRANT", "INSERT", "LOAD", "MERGE", "REFRESH", "REPLACE", "RESET", "SET", "SHOW",
    "TRUNCATE", "UPDATE", "USE",
];

/// Words that start a clause, and so are not an alias unless `AS` comes first.
pub const CLAUSES: &[&str] = &[
    "FROM",
    "WHERE",
    "GROUP",
    "HAVING",
    "ORDER",
    "SORT",
    "CLUSTER",
    "DISTRIBUTE",
    "LIMIT",
    "OFFSET",
    "WINDOW",
    "QUALIFY",
    "UNION",
    "INTERSECT",
    "EXCEPT",
    "MINUS",
    "LATERAL",
    "JOIN",
    "INNER",
    "CROSS",
    "LEFT",
    "RIGHT",
    "FULL",
    "SEMI",
    "ANTI",
    "NATURAL",
    "ON",
    "USING",
    "PIVOT",
    "UNPIVOT",
    "TABLESAMPLE",
    "SELECT",
];

impl Parser<'_> {
    pub fn statement(&mut self) -> PlanResult<Query> {
        let at = self.at();
        if let Some(word) = self.eat_any(STATEMENTS) {
            return Err(PlanErrorAt::new(
                at,
                format!("{word} is not allowed: only a query, such as SELECT, can be run"),
            ));
        }
        let query = self.query()?;
        while self.eat(";") {}
        if *self.peek(0) == Token::End { Ok(query) } else { Err(self.expected("the end of the query")) }
    }

    /// Whether a query starts so far ahead.
    pub fn is_query(&self, ahead: usize) -> bool {
        self.is(ahead, "SELECT")
            || self.is_any(ahead, &["WITH", "TABLE"]) && self.is_name(ahead + 1) && !self.is(ahead + 1, "AS")
            || self.is(ahead, "VALUES") && !self.is_any(ahead + 1, &[")", ",", ".", "[", "AS", "IS"])
    }

    /// Whether the parenthesis that is next holds a query, unlike that of `((SELECT 1) + 1)` or `((SELECT 1) JOIN t)`.
    pub fn is_parenthesised_query(&self) -> bool {
        let opening = (0..).take_while(|&ahead| self.is(ahead, "(")).count();
        if opening == 0 || !self.is_query(opening) {
            return false;
        }
        let mut depth = opening;
        let mut leading = opening;
        let mut ahead = opening;
        while leading > 1 && *self.peek(ahead) != Token::End {
            depth = depth + usize::from(self.is(ahead, "(")) - usize::from(self.is(ahead, ")"));
            ahead += 1;
            if depth < leading && !self.is_any(ahead, &[")", "UNION", "INTERSECT", "EXCEPT", "MINUS", "ORDER", "LIMIT"])
            {
                return false;
            }
            leading = leading.min(depth);
        }
        true
    }

    pub fn query(&mut self) -> PlanResult<Query> {
        self.nested(|parser| {
            parser.refuse(&["WITH RECURSIVE"])?;
            let with = parser
                .after("WITH", |parser| parser.list(|parser| parser.named_query().map(Rc::new)))?
                .unwrap_or_default();
            let mut body = parser.set_operations(false)?;
            let order_by = parser.after("ORDER BY", |parser| parser.list(Self::ordering))?.unwrap_or_default();
            parser.refuse(&["SORT BY", "CLUSTER BY", "DISTRIBUTE BY"])?;
            if let Body::Select(select) = &mut body {
                parser.window_clause(&mut select.windows)?;
            }
            parser.eat("LIMIT ALL");
            let limit = parser.after("LIMIT", Self::expression)?;
            Ok(Query { with, body, order_by, limit, offset: parser.after("OFFSET", Self::expression)? })
        })
    }

    fn named_query(&mut self) -> PlanResult<NamedQuery> {
        let at = self.at();
        let name = self.name()?;
        let columns = if self.is(0, "(") && !self.is_query(1) { self.names()? } else { Vec::new() };
        self.eat("AS");
        Ok(NamedQuery { at, alias: Alias { name, columns }, query: self.parenthesised(Self::query)? })
    }

    /// `(a, b, c)`.
    pub fn names(&mut self) -> PlanResult<Vec<String>> {
        self.parenthesised(|parser| parser.list(Self::name))
    }

    /// A chain of `INTERSECT`, which binds more tightly, or of `UNION` and `EXCEPT`.
    fn set_operations(&mut self, intersections: bool) -> PlanResult<Body> {
        let operand = |parser: &mut Self| if intersections { parser.query_term() } else { parser.set_operations(true) };
        let first = operand(self)?;
        let mut rest = Vec::new();
        loop {
            let at = self.at();
            let kind = match self.eat_any(if intersections { &["INTERSECT"] } else { &["UNION", "EXCEPT", "MINUS"] }) {
                Some("UNION") => SetKind::Union,
                Some("INTERSECT") => SetKind::Intersect,
                Some(_) => SetKind::Except,
                None if rest.is_empty() => return Ok(first),
                None => return Ok(Body::Set(Box::new(first), rest)),
            };
            let all = self.eat_any(&["ALL", "DISTINCT"]) == Some("ALL");
            if kind != SetKind::Union || !all {
                self.wrap()?;
            }
            rest.push((SetOperator { at, kind, all }, operand(self)?));
        }
    }

    fn query_term(&mut self) -> PlanResult<Body> {
        if self.is_any(0, &["(", "VALUES"]) || self.eat("TABLE") {
            return Ok(Body::Table(Box::new(self.relation_term()?)));
        }
        let at = self.at();
        self.expect("SELECT")?;
        let distinct = self.eat_any(&["DISTINCT", "ALL"]) == Some("DISTINCT");
        let items = self.list(Self::item)?;
        let from = self.after("FROM", Self::relations)?;
        let filter = self.after("WHERE", Self::expression)?;
        let group_by = self.after("GROUP BY", Self::group_by)?.unwrap_or_default();
        let having = self.after("HAVING", Self::expression)?;
        let mut windows = Vec::new();
        self.window_clause(&mut windows)?;
        let qualify = self.after("QUALIFY", Self::expression)?;
        Ok(Body::Select(Box::new(Select { at, distinct, items, from, filter, group_by, having, windows, qualify })))
    }

    /// An expression with an optional alias.
    pub fn item(&mut self) -> PlanResult<Expr> {
        let value = self.expression()?;
        let explicit = self.eat("AS");
        let names = if explicit && self.is(0, "(") {
            self.names()?
        } else if explicit || self.is_bare_alias() || self.is_name(0) && self.is_any(1, &[",", "FROM"]) {
            vec![self.name()?]
        } else {
            return Ok(value);
        };
        Ok(Expr { at: value.at, kind: ExprKind::Aliased(Box::new(value), names) })
    }

    pub fn is_bare_alias(&self) -> bool {
        self.is_name(0) && !self.is_any(0, CLAUSES)
    }

    pub fn ordering(&mut self) -> PlanResult<Ordering> {
        let value = self.expression()?;
        let descending = self.eat_any(&["ASC", "DESC"]) == Some("DESC");
        let nulls_first =
            self.eat_any(&["NULLS FIRST", "NULLS LAST"]).map_or(!descending, |nulls| nulls == "NULLS FIRST");
        Ok(Ordering { value, descending, nulls_first })
    }
}
