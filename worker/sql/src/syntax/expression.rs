//! Operators, with Spark's precedence.

use std::sync::Arc;

use arrow::array::{BooleanArray, StringArray};

use super::ast::{Expr, ExprKind};
use super::cursor::Parser;
use super::lexer::Token;
use crate::error::PlanResult;

/// Each binary operator, how tightly it binds, and the function that it stands for.
const BINARY: [(&str, u8, &str); 24] = [
    ("=", 1, "="),
    ("==", 1, "="),
    ("<=>", 1, "<=>"),
    ("<>", 1, "!="),
    ("!=", 1, "!="),
    ("<", 1, "<"),
    ("<=", 1, "<="),
    ("!>", 1, "<="),
    (">", 1, ">"),
    (">=", 1, ">="),
    ("!<", 1, ">="),
    ("|", 2, "|"),
    ("^", 3, "^"),
    ("&", 4, "&"),
    ("<<", 5, "shiftleft"),
    (">>", 5, "shiftright"),
    (">>>", 5, "shiftrightunsigned"),
    ("+", 6, "+"),
    ("-", 6, "-"),
    ("||", 6, "concat"),
    ("*", 7, "*"),
    ("/", 7, "/"),
    ("%", 7, "%"),
    ("DIV", 7, "div"),
];

const PREDICATES: &[&str] = &["BETWEEN", "IN", "LIKE", "ILIKE", "RLIKE", "REGEXP"];

impl Parser<'_> {
    pub fn expression(&mut self) -> PlanResult<Expr> {
        self.nested(|parser| parser.chain("or", |parser| parser.chain("and", Self::negation)))
    }

    /// `a AND b AND c` is one node, so a long condition is not a deep one.
    fn chain(&mut self, word: &str, operand: impl Fn(&mut Self) -> PlanResult<Expr>) -> PlanResult<Expr> {
        let first = operand(self)?;
        if !self.is(0, word) {
            return Ok(first);
        }
        let at = first.at;
        let mut operands = vec![first];
        while self.eat(word) {
            operands.push(self.nested(&operand)?);
        }
        Ok(Expr::call(at, word, operands))
    }

    fn negation(&mut self) -> PlanResult<Expr> {
        let at = self.at();
        if self.eat_any(&["NOT", "!"]).is_some() {
            return Ok(self.nested(Self::negation)?.negate(at));
        }
        let value = self.value()?;
        let at = self.at();
        let (negated, test) = if self.eat("IS") {
            (self.eat("NOT"), self.is_test(at, value)?)
        } else if self.is_any(usize::from(self.is(0, "NOT")), PREDICATES) {
            let negated = self.eat("NOT");
            (negated, self.predicate(at, value, negated)?)
        } else {
            return Ok(value);
        };
        Ok(if negated { test.negate(at) } else { test })
    }

    fn is_test(&mut self, at: usize, value: Expr) -> PlanResult<Expr> {
        let truth = |truth: bool| Expr::literal(at, Arc::new(BooleanArray::from(vec![truth])));
        Ok(match self.eat_any(&["NULL", "UNKNOWN", "TRUE", "FALSE", "DISTINCT FROM"]) {
            Some("NULL" | "UNKNOWN") => Expr::call(at, "isnull", vec![value]),
            Some("DISTINCT FROM") => Expr::call(at, "not", vec![Expr::call(at, "<=>", vec![value, self.value()?])]),
            Some(word) => Expr::call(at, "<=>", vec![value, truth(word == "TRUE")]),
            None => return Err(self.expected("NULL, TRUE, FALSE or DISTINCT FROM")),
        })
    }

    fn predicate(&mut self, at: usize, value: Expr, negated: bool) -> PlanResult<Expr> {
        let mut arguments = vec![value];
        let name = match self.eat_any(PREDICATES) {
            Some("BETWEEN") => {
                arguments.push(self.value()?);
                self.expect("AND")?;
                arguments.push(self.value()?);
                "between".to_owned()
            }
            Some("IN") if self.is_query(1) => {
                let query = Box::new(self.parenthesised(Self::query)?);
                return Ok(Expr {
                    at,
                    kind: ExprKind::InQuery { value: Box::new(arguments.remove(0)), query, negated: false },
                });
            }
            Some("IN") => {
                arguments.extend(self.parenthesised(|parser| parser.list(Self::expression))?);
                "in".to_owned()
            }
            Some(like @ ("LIKE" | "ILIKE")) => self.like(like, negated, &mut arguments)?,
            _ => {
                arguments.push(self.value()?);
                "rlike".to_owned()
            }
        };
        Ok(Expr::call(at, &name, arguments))
    }

    fn like(&mut self, like: &str, negated: bool, arguments: &mut Vec<Expr>) -> PlanResult<String> {
        let mut name = like.to_lowercase();
        if self.is(1, "(") && self.is_any(0, &["ANY", "SOME", "ALL"]) {
            // `NOT LIKE ALL` means that no pattern matches, which is the opposite of `LIKE ANY`.
            name.push_str(if self.is(0, "ALL") != negated { " all" } else { " any" });
            self.skip(1);
            arguments.extend(self.parenthesised(|parser| parser.list(Self::expression))?);
        } else {
            arguments.push(self.value()?);
            arguments.extend(self.after("ESCAPE", Self::value)?);
        }
        Ok(name)
    }

    /// An expression without `AND`, `OR`, `NOT` or a predicate at its top.
    pub fn value(&mut self) -> PlanResult<Expr> {
        self.binary(0)
    }

    fn binary(&mut self, above: u8) -> PlanResult<Expr> {
        let mut left = self.unary()?;
        while let Some(&(_, power, name)) =
            BINARY.iter().find(|(symbol, power, _)| *power > above && self.is(0, symbol))
        {
            let at = self.at();
            self.skip(1);
            self.wrap()?;
            left = Expr::call(at, name, vec![left, self.nested(|parser| parser.binary(power))?]);
        }
        Ok(left)
    }

    fn unary(&mut self) -> PlanResult<Expr> {
        let at = self.at();
        // The sign is part of a number, or the least INT would be a BIGINT.
        let is_number = self.is(0, "-") && matches!(self.peek(1), Token::Number(..));
        let name = match if is_number { None } else { self.eat_any(&["-", "+", "~"]) } {
            Some("-") => "negative",
            Some("+") => "positive",
            Some(other) => other,
            None => return self.postfix(),
        };
        Ok(Expr::call(at, name, vec![self.nested(Self::unary)?]))
    }

    fn postfix(&mut self) -> PlanResult<Expr> {
        let mut value = self.primary()?;
        loop {
            let at = self.at();
            value = match self.eat_any(&[".", "[", "::"]) {
                Some(".") => Expr { at, kind: ExprKind::Field(Box::new(value), self.name()?) },
                Some("[") => {
                    let index = self.expression()?;
                    self.expect("]")?;
                    Expr::call(at, "[]", vec![value, index])
                }
                Some(_) => self.cast_to(at, value, false)?,
                None => return self.refuse(&["COLLATE"]).map(|()| value),
            };
            self.wrap()?;
        }
    }

    /// Reads a bare word, such as the unit of `EXTRACT`, as a string.
    pub fn word_as_text(&mut self) -> PlanResult<Expr> {
        if !self.is_name(0) {
            return self.primary();
        }
        Ok(Expr::literal(self.at(), Arc::new(StringArray::from(vec![self.name()?]))))
    }
}
