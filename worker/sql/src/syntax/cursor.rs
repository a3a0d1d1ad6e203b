//! The parser's position in the tokens, and its limit on nesting.

use chrono_tz::Tz;
use lockstep_sql_types::text::excerpt;

use super::lexer::Token;
use crate::error::{PlanErrorAt, PlanResult};
use crate::limits::MAX_NESTING;

pub struct Parser<'a> {
    pub sql: &'a str,
    pub zone: Tz,
    tokens: Vec<(usize, Token)>,
    next: usize,
    depth: usize,
    /// The greatest depth reached since the innermost [`Parser::nested`] began.
    deepest: usize,
}

impl<'a> Parser<'a> {
    pub fn new(sql: &'a str, tokens: Vec<(usize, Token)>, zone: Tz) -> Self {
        Self { sql, zone, tokens, next: 0, depth: 0, deepest: 0 }
    }

    pub fn peek(&self, ahead: usize) -> &Token {
        self.tokens.get(self.next + ahead).map_or(&Token::End, |(_, token)| token)
    }

    /// The offset of the next token.
    pub fn at(&self) -> usize {
        self.tokens.get(self.next).map_or(self.sql.len(), |(at, _)| *at)
    }

    pub fn skip(&mut self, count: usize) {
        self.next += count;
    }

    /// Whether the token so far ahead is this symbol, or this word in any case.
    pub fn is(&self, ahead: usize, expected: &str) -> bool {
        match self.peek(ahead) {
            Token::Word(word) => word.eq_ignore_ascii_case(expected),
            Token::Symbol(symbol) => *symbol == expected,
            _ => false,
        }
    }

    pub fn is_end(&self, ahead: usize) -> bool {
        *self.peek(ahead) == Token::End
    }

    pub fn is_any(&self, ahead: usize, choices: &[&str]) -> bool {
        choices.iter().any(|choice| self.is(ahead, choice))
    }

    /// Consumes a phrase such as `GROUP BY`, whole or not at all.
    pub fn eat(&mut self, phrase: &str) -> bool {
        let found = phrase.split(' ').enumerate().all(|(ahead, part)| self.is(ahead, part));
        if found {
            self.skip(phrase.split(' ').count());
        }
        found
    }

    pub fn eat_any(&mut self, phrases: &[&'static str]) -> Option<&'static str> {
        phrases.iter().copied().find(|phrase| self.eat(phrase))
    }

    pub fn expect(&mut self, phrase: &str) -> PlanResult<()> {
        if self.eat(phrase) { Ok(()) } else { Err(self.expected(&format!("`{phrase}`"))) }
    }

    /// Parses a clause if its opening phrase is next.
    pub fn after<T>(&mut self, phrase: &str, parse: impl FnOnce(&mut Self) -> PlanResult<T>) -> PlanResult<Option<T>> {
        self.eat(phrase).then(|| parse(self)).transpose()
    }

    pub fn expected(&self, what: &str) -> PlanErrorAt {
        let found = match self.peek(0) {
            Token::Word(text) | Token::Quoted(text) | Token::Number(text, _) => format!("`{}`", excerpt(text)),
            Token::Text(text) => format!("the string '{}'", excerpt(text)),
            Token::Symbol(symbol) => format!("`{symbol}`"),
            Token::End => "the end of the query".to_owned(),
        };
        PlanErrorAt::syntax(self.at(), format!("expected {what}, but found {found}"))
    }

    /// Refuses syntax that Spark has and Lockstep does not.
    pub fn refuse(&mut self, phrases: &[&'static str]) -> PlanResult<()> {
        let at = self.at();
        match self.eat_any(phrases) {
            Some(phrase) => Err(PlanErrorAt::new(at, format!("{phrase} is not supported"))),
            None => Ok(()),
        }
    }

    pub fn is_name(&self, ahead: usize) -> bool {
        matches!(self.peek(ahead), Token::Word(_) | Token::Quoted(_))
    }

    pub fn name(&mut self) -> PlanResult<String> {
        let (Token::Word(name) | Token::Quoted(name)) = self.peek(0).clone() else {
            return Err(self.expected("a name"));
        };
        self.skip(1);
        Ok(name)
    }

    /// One or more items with commas between them.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> PlanResult<T>) -> PlanResult<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub fn parenthesised<T>(&mut self, inside: impl FnOnce(&mut Self) -> PlanResult<T>) -> PlanResult<T> {
        self.expect("(")?;
        let result = inside(self)?;
        self.expect(")")?;
        Ok(result)
    }

    /// Parses one level further in.
    pub fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> PlanResult<T>) -> PlanResult<T> {
        let outer_deepest = std::mem::replace(&mut self.deepest, self.depth);
        self.depth += 1;
        let result = self.wrap().and_then(|()| parse(self));
        self.depth -= 1;
        self.deepest = self.deepest.max(outer_deepest);
        result
    }

    /// Counts a node that is put on top of what was just parsed, as in `a + b + c`. Such a chain makes a deep tree
    /// without any recursion in the parser.
    pub fn wrap(&mut self) -> PlanResult<()> {
        self.deepest += 1;
        if self.deepest > MAX_NESTING { Err(PlanErrorAt::too_deep(self.at())) } else { Ok(()) }
    }
}
