//! The characters of JSON: white space, strings, numbers and words.

use super::strings::{plain_prefix, unescape};

/// The most digits that a number may have. It is Spark's limit too.
pub(super) const MAX_DIGITS: usize = 1000;

/// The departures from standard JSON that are accepted.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Syntax {
    pub(crate) comments: bool,
    pub(crate) unquoted_names: bool,
    pub(crate) single_quotes: bool,
    pub(crate) leading_zeros: bool,
    pub(crate) non_numeric_numbers: bool,
    pub(crate) any_escape: bool,
    pub(crate) control_characters: bool,
}

impl Syntax {
    pub(crate) const STANDARD: Self = Self {
        comments: false,
        unquoted_names: false,
        single_quotes: false,
        leading_zeros: false,
        non_numeric_numbers: false,
        any_escape: false,
        control_characters: false,
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Token {
    /// There is no token.
    End,
    StartObject,
    EndObject,
    StartArray,
    EndArray,
    Name,
    String,
    Integer,
    Float,
    True,
    False,
    Null,
}

/// Why a document is not JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum SyntaxError {
    #[error("the JSON ends too early")]
    CutShort,
    #[error("unexpected character")]
    Unexpected,
    #[error("invalid escape in a string")]
    Escape,
    #[error("control character in a string")]
    Control,
    #[error("invalid number")]
    Number,
    #[error("the JSON is nested more than 1000 levels deep")]
    TooDeep,
}

/// Where a name, string or number lies in the document, without its quotes.
#[derive(Clone, Copy, Default)]
pub(super) struct Span {
    start: usize,
    end: usize,
    escaped: bool,
}

pub(super) struct Lexer<'a> {
    pub(super) syntax: Syntax,
    text: &'a str,
    at: usize,
    last_value: Span,
    /// Only the opening quote of the last value has been read.
    in_string: bool,
}

impl<'a> Lexer<'a> {
    pub(super) fn new(text: &'a str, syntax: Syntax) -> Self {
        Self { syntax, text, at: 0, last_value: Span::default(), in_string: false }
    }

    pub(super) fn position(&self) -> usize {
        self.at
    }

    pub(super) fn last_value(&self) -> Span {
        self.last_value
    }

    #[inline]
    fn peek(&self) -> Option<u8> {
        self.text.as_bytes().get(self.at).copied()
    }

    #[inline]
    fn take(&mut self) -> Option<u8> {
        self.peek().inspect(|_| self.at += 1)
    }

    #[inline]
    fn skip_while(&mut self, wanted: impl Fn(u8) -> bool) -> usize {
        let start = self.at;
        while self.peek().is_some_and(&wanted) {
            self.at += 1;
        }
        self.at - start
    }

    fn rest(&self) -> &'a [u8] {
        self.text.as_bytes().get(self.at..).unwrap_or_default()
    }

    /// Passes the rest of the character that was just begun, so that reading can go on from a whole one.
    #[cold]
    fn reject(&mut self, why: SyntaxError) -> SyntaxError {
        self.skip_while(|byte| byte & 0xC0 == 0x80);
        why
    }

    /// Takes the next byte that is neither white space nor in a comment.
    #[inline]
    pub(super) fn next_significant(&mut self) -> Result<Option<u8>, SyntaxError> {
        loop {
            match self.take() {
                Some(b' ' | b'\n' | b'\r' | b'\t') => {}
                Some(b'/') => self.comment()?,
                Some(0..0x20) => return Err(SyntaxError::Unexpected),
                other => return Ok(other),
            }
        }
    }

    /// Checks that `found` is the `separator`, and takes the first byte of what follows.
    #[inline]
    pub(super) fn after(&mut self, separator: u8, found: u8) -> Result<u8, SyntaxError> {
        if found != separator {
            return Err(self.reject(SyntaxError::Unexpected));
        }
        self.next_significant()?.ok_or(SyntaxError::CutShort)
    }

    pub(super) fn expect_space(&mut self) -> Result<(), SyntaxError> {
        match self.peek() {
            None | Some(b' ' | b'\n' | b'\r' | b'\t') => Ok(()),
            Some(_) => Err(SyntaxError::Number),
        }
    }

    #[cold]
    fn comment(&mut self) -> Result<(), SyntaxError> {
        if !self.syntax.comments {
            return Err(SyntaxError::Unexpected);
        }
        match self.take() {
            Some(b'/') => {
                self.skip_while(|byte| byte != b'\n' && byte != b'\r');
                Ok(())
            }
            Some(b'*') => {
                let end = memchr::memmem::find(self.rest(), b"*/");
                self.at = end.map_or(self.text.len(), |end| self.at + end + 2);
                end.map(drop).ok_or(SyntaxError::CutShort)
            }
            _ => Err(self.reject(SyntaxError::Unexpected)),
        }
    }

    /// Reads the field name that begins with `first`.
    #[inline]
    pub(super) fn name(&mut self, first: u8) -> Result<Span, SyntaxError> {
        match first {
            b'"' => self.quoted(first),
            b'\'' if self.syntax.single_quotes => self.quoted(first),
            _ if self.syntax.unquoted_names && is_name_part(first) => {
                let start = self.at - 1;
                self.skip_while(is_name_part);
                Ok(Span { start, end: self.at, escaped: false })
            }
            _ => Err(self.reject(SyntaxError::Unexpected)),
        }
    }

    /// Reads the value that begins with `first`: all of it if it is a number or a word, else only its opening.
    #[inline]
    pub(super) fn value(&mut self, first: u8) -> Result<Token, SyntaxError> {
        match first {
            b'"' => {
                self.in_string = true;
                Ok(Token::String)
            }
            b'0'..=b'9' | b'-' => self.number(first),
            b'{' => Ok(Token::StartObject),
            b'[' => Ok(Token::StartArray),
            b't' => self.word(b"rue").map(|()| Token::True),
            b'f' => self.word(b"alse").map(|()| Token::False),
            b'n' => self.word(b"ull").map(|()| Token::Null),
            _ => self.unusual_value(first),
        }
    }

    #[cold]
    fn unusual_value(&mut self, first: u8) -> Result<Token, SyntaxError> {
        let start = self.at - 1;
        match first {
            b'\'' if self.syntax.single_quotes => {
                self.last_value = self.quoted(first)?;
                Ok(Token::String)
            }
            b'N' => self.non_numeric(start, b"aN"),
            b'I' => self.non_numeric(start, b"nfinity"),
            b'+' => self.signed_infinity(start),
            _ => {
                if is_word_part(first) {
                    self.skip_while(is_word_part);
                }
                Err(SyntaxError::Unexpected)
            }
        }
    }

    fn signed_infinity(&mut self, start: usize) -> Result<Token, SyntaxError> {
        if self.take() != Some(b'I') {
            return Err(self.reject(SyntaxError::Number));
        }
        match self.take() {
            Some(b'N') => self.non_numeric(start, b"F"),
            Some(b'n') => self.non_numeric(start, b"finity"),
            _ => Err(self.reject(SyntaxError::Number)),
        }
    }

    fn non_numeric(&mut self, start: usize, tail: &[u8]) -> Result<Token, SyntaxError> {
        self.word(tail)?;
        self.last_value = Span { start, end: self.at, escaped: false };
        if self.syntax.non_numeric_numbers { Ok(Token::Float) } else { Err(SyntaxError::Number) }
    }

    #[inline]
    fn word(&mut self, tail: &[u8]) -> Result<(), SyntaxError> {
        let rest = self.rest();
        if rest.starts_with(tail) && !rest.get(tail.len()).is_some_and(|&next| next != b'$' && is_word_part(next)) {
            self.at += tail.len();
            return Ok(());
        }
        self.skip_while(is_word_part);
        Err(SyntaxError::Unexpected)
    }

    #[inline]
    fn number(&mut self, first: u8) -> Result<Token, SyntaxError> {
        let start = self.at - 1;
        if first != b'-' {
            self.at = start;
        }
        let zero_first = self.peek() == Some(b'0');
        let integer_start = self.at;
        let mut digits = self.digits();
        if digits == 0 {
            return self.signed_infinity(start);
        }
        if zero_first && digits > 1 && !self.syntax.leading_zeros {
            self.at = integer_start + 1;
            return Err(SyntaxError::Number);
        }
        let mut token = Token::Integer;
        if self.peek() == Some(b'.') {
            self.at += 1;
            digits += self.required_digits()?;
            token = Token::Float;
        }
        if matches!(self.peek(), Some(b'e' | b'E')) {
            self.at += 1;
            let sign = usize::from(matches!(self.peek(), Some(b'+' | b'-')));
            self.at += sign;
            digits += self.required_digits().inspect_err(|_| self.at -= sign)?;
            token = Token::Float;
        }
        self.last_value = Span { start, end: self.at, escaped: false };
        if digits > MAX_DIGITS { Err(SyntaxError::Number) } else { Ok(token) }
    }

    #[inline]
    fn digits(&mut self) -> usize {
        self.skip_while(|byte| byte.is_ascii_digit())
    }

    fn required_digits(&mut self) -> Result<usize, SyntaxError> {
        Some(self.digits()).filter(|&count| count > 0).ok_or(SyntaxError::Number)
    }

    /// Reads the rest of the last value, if it is a string that was only begun.
    #[inline]
    pub(super) fn finish_string(&mut self) -> Result<(), SyntaxError> {
        if self.in_string {
            self.in_string = false;
            self.last_value = self.quoted(b'"')?;
        }
        Ok(())
    }

    #[inline]
    fn quoted(&mut self, quote: u8) -> Result<Span, SyntaxError> {
        let start = self.at;
        let mut escaped = false;
        loop {
            self.at += plain_prefix(self.rest(), quote);
            match self.take() {
                None => return Err(SyntaxError::CutShort),
                Some(byte) if byte == quote => return Ok(Span { start, end: self.at - 1, escaped }),
                Some(b'\\') => {
                    escaped = true;
                    self.escape()?;
                }
                Some(_) if self.syntax.control_characters => {}
                Some(_) => return Err(SyntaxError::Control),
            }
        }
    }

    fn escape(&mut self) -> Result<(), SyntaxError> {
        match self.take().ok_or(SyntaxError::CutShort)? {
            b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't' => Ok(()),
            b'u' if (0..4).all(|_| self.take().is_some_and(|byte| byte.is_ascii_hexdigit())) => Ok(()),
            b'\'' if self.syntax.single_quotes => Ok(()),
            other if other != b'u' && self.syntax.any_escape => Ok(()),
            _ => Err(self.reject(SyntaxError::Escape)),
        }
    }

    #[inline]
    pub(super) fn raw(&self, span: Span) -> &'a str {
        self.text.get(span.start..span.end).unwrap_or_default()
    }

    /// The text of `span`. It is copied, into `buffer`, only if it has escapes.
    #[inline]
    pub(super) fn resolve<'s>(&self, span: Span, buffer: &'s mut String) -> &'s str
    where
        'a: 's,
    {
        if !span.escaped {
            return self.raw(span);
        }
        buffer.clear();
        unescape(self.raw(span), buffer);
        buffer
    }
}

fn is_word_part(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}

fn is_name_part(byte: u8) -> bool {
    is_word_part(byte) || matches!(byte, b'@' | b'#' | b'*' | b'+' | b'-')
}
