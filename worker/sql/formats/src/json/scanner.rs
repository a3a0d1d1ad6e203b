//! A pull scanner for the JSON that Spark accepts.
//!
//! Spark keeps reading after some errors, so the fields that it salvages from a broken document depend on when its
//! parser notices each fault. This scanner notices them at the same moments: a scalar is read together with the name
//! before it, a string only when it is used or passed, and nothing after the outermost value is looked at.

use super::lexer::{Lexer, Span, Syntax, SyntaxError, Token};

/// The deepest nesting of arrays and objects that is well formed. It is Spark's limit too.
const MAX_DEPTH: usize = 1000;

#[derive(Clone, Copy, PartialEq)]
enum ScopeKind {
    Root,
    Array,
    Object,
}

#[derive(Clone, Copy)]
struct Scope {
    kind: ScopeKind,
    has_entries: bool,
    name: Option<Span>,
}

impl Scope {
    const fn new(kind: ScopeKind) -> Self {
        Self { kind, has_entries: false, name: None }
    }
}

/// Walks documents token by token. It never recurses, and keeps its buffers from one document to the next.
pub(crate) struct Scanner<'a> {
    lexer: Lexer<'a>,
    token: Token,
    /// The value that follows the current name.
    queued: Token,
    scope: Scope,
    outer: Vec<Scope>,
    unescaped: String,
}

impl<'a> Scanner<'a> {
    pub(crate) fn new(syntax: Syntax) -> Self {
        Self {
            lexer: Lexer::new("", syntax),
            token: Token::End,
            queued: Token::End,
            scope: Scope::new(ScopeKind::Root),
            outer: Vec::new(),
            unescaped: String::new(),
        }
    }

    /// Begins a document, and returns its first token.
    pub(crate) fn start(&mut self, text: &'a str) -> Result<Token, SyntaxError> {
        self.lexer = Lexer::new(text, self.lexer.syntax);
        self.token = Token::End;
        self.queued = Token::End;
        self.scope = Scope::new(ScopeKind::Root);
        self.outer.clear();
        self.advance()
    }

    pub(crate) fn token(&self) -> Token {
        self.token
    }

    /// How many bytes have been read.
    pub(crate) fn position(&self) -> usize {
        self.lexer.position()
    }

    #[inline]
    pub(crate) fn advance(&mut self) -> Result<Token, SyntaxError> {
        if self.token == Token::Name {
            let value = std::mem::replace(&mut self.queued, Token::End);
            return self.enter(value);
        }
        self.read_entry()
    }

    /// Advances, and says whether there is more before `close`.
    #[inline]
    pub(crate) fn advance_until(&mut self, close: Token) -> Result<bool, SyntaxError> {
        self.advance().map(|token| token != close && token != Token::End)
    }

    fn read_entry(&mut self) -> Result<Token, SyntaxError> {
        self.lexer.finish_string()?;
        let Some(mut byte) = self.lexer.next_significant()? else {
            if self.scope.kind != ScopeKind::Root {
                return Err(SyntaxError::CutShort);
            }
            self.token = Token::End;
            return Ok(Token::End);
        };
        match byte {
            b']' => return self.leave(ScopeKind::Array, Token::EndArray),
            b'}' => return self.leave(ScopeKind::Object, Token::EndObject),
            _ => {}
        }
        if std::mem::replace(&mut self.scope.has_entries, true) && self.scope.kind != ScopeKind::Root {
            byte = self.lexer.after(b',', byte)?;
        }
        if self.scope.kind != ScopeKind::Object {
            let value = self.lexer.value(byte)?;
            if self.scope.kind == ScopeKind::Root && matches!(value, Token::Integer | Token::Float) {
                self.lexer.expect_space()?;
            }
            return self.enter(value);
        }
        self.scope.name = Some(self.lexer.name(byte)?);
        self.token = Token::Name;
        let colon = self.lexer.next_significant()?.ok_or(SyntaxError::CutShort)?;
        let first = self.lexer.after(b':', colon)?;
        self.queued = self.lexer.value(first)?;
        Ok(Token::Name)
    }

    #[inline]
    fn enter(&mut self, value: Token) -> Result<Token, SyntaxError> {
        if matches!(value, Token::StartArray | Token::StartObject) {
            let kind = if value == Token::StartArray { ScopeKind::Array } else { ScopeKind::Object };
            self.outer.push(std::mem::replace(&mut self.scope, Scope::new(kind)));
            if self.outer.len() > MAX_DEPTH {
                return Err(SyntaxError::TooDeep);
            }
        }
        self.token = value;
        Ok(value)
    }

    fn leave(&mut self, kind: ScopeKind, token: Token) -> Result<Token, SyntaxError> {
        if self.scope.kind != kind {
            return Err(SyntaxError::Unexpected);
        }
        self.scope = self.outer.pop().ok_or(SyntaxError::Unexpected)?;
        self.token = token;
        Ok(token)
    }

    /// At the start of an array or object, moves to its end. Elsewhere it does nothing.
    #[inline]
    pub(crate) fn skip_children(&mut self) -> Result<(), SyntaxError> {
        let mut open = usize::from(matches!(self.token, Token::StartArray | Token::StartObject));
        while open > 0 {
            match self.advance()? {
                Token::StartArray | Token::StartObject => open += 1,
                Token::EndArray | Token::EndObject => open -= 1,
                Token::End => return Err(SyntaxError::CutShort),
                _ => {}
            }
        }
        Ok(())
    }

    /// The name of the field that the current token belongs to, or `None` if it is not directly in an object.
    #[inline]
    pub(crate) fn name(&mut self) -> Option<&str> {
        let scope = match self.token {
            Token::StartArray | Token::StartObject => self.outer.last()?,
            _ => &self.scope,
        };
        Some(self.lexer.resolve(scope.name?, &mut self.unescaped))
    }

    /// The current string without its escapes.
    #[inline]
    pub(crate) fn string(&mut self) -> Result<&str, SyntaxError> {
        self.lexer.finish_string()?;
        Ok(self.lexer.resolve(self.lexer.last_value(), &mut self.unescaped))
    }

    /// The current number, in a spelling that Rust's parsers take.
    #[inline]
    pub(crate) fn number(&self) -> &'a str {
        self.lexer.raw(self.lexer.last_value())
    }
}
