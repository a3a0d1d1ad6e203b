//! The parts of a Java regular expression that match one character: literals, escapes and classes.

use super::translate::Parser;

pub enum Escape {
    Char(u32),
    Class(String),
}

/// Each POSIX class: its name, its ASCII members, and its members under `(?U)`.
const POSIX: [(&str, &str, &str); 13] = [
    ("Lower", "a-z", r"\p{Lowercase}"),
    ("Upper", "A-Z", r"\p{Uppercase}"),
    ("ASCII", r"\x00-\x7F", r"\x00-\x7F"),
    ("Alpha", "a-zA-Z", r"\p{Alphabetic}"),
    ("Digit", "0-9", r"\d"),
    ("Alnum", "a-zA-Z0-9", r"\p{Alphabetic}\d"),
    ("Punct", r"\x21-\x2F\x3A-\x40\x5B-\x60\x7B-\x7E", r"\p{P}"),
    ("Graph", r"\x21-\x7E", r"[^\s\p{Cc}\p{Cn}]"),
    ("Print", r"\x20-\x7E", r"[^\p{Zl}\p{Zp}\p{Cc}\p{Cn}]"),
    ("Blank", r"\x20\t", r"\p{Zs}\t"),
    ("Cntrl", r"\x00-\x1F\x7F", r"\p{Cc}"),
    ("XDigit", "0-9a-fA-F", r"\d\p{Hex_Digit}"),
    ("Space", r"\x20\t-\r", r"\s"),
];

/// A code point as an escape that both Java and Rust read.
pub fn hex(code: u32) -> String {
    format!("\\x{{{code:X}}}")
}

impl Parser<'_> {
    pub(super) fn literal(&self, code: u32) -> String {
        if self.flags.ignore_case { self.folded(format!("[{}]", self.range(code, code))) } else { hex(code) }
    }

    /// Makes a class ignore case in all of Unicode, under `(?iu)`.
    fn folded(&self, class: String) -> String {
        if self.flags.ignore_case && self.flags.unicode_case { format!("(?i:{class})") } else { class }
    }

    /// The members of a range, with the other case of its ASCII letters under `(?i)`.
    fn range(&self, first: u32, last: u32) -> String {
        let mut members = format!("{}-{}", hex(first), hex(last));
        for (a, z) in [('a', 'z'), ('A', 'Z')] {
            let first = first.max(a.into());
            let last = last.min(z.into());
            if self.flags.ignore_case && first <= last {
                members.extend([hex(first ^ 0x20), "-".into(), hex(last ^ 0x20)]);
            }
        }
        members
    }

    /// Reads a class whose `[` has been consumed.
    pub(super) fn class(&mut self) -> Result<String, String> {
        self.nested(Self::members).map(|class| self.folded(class))
    }

    fn members(&mut self) -> Result<String, String> {
        let mut out = String::from(if self.eat("^") { "[^" } else { "[" });
        let opening = out.len();
        loop {
            self.skip_comments();
            if out.len() > opening && self.eat("]") {
                return if out.ends_with('&') { Err("`&&` has nothing after it".into()) } else { Ok(out + "]") };
            } else if self.eat("[") {
                out.push_str(&self.nested(Self::members)?);
            } else if self.eat("&&") {
                if out.len() == opening || out.ends_with('&') {
                    return Err("`&&` has nothing before it".into());
                }
                out.push_str("&&");
            } else {
                match self.member()? {
                    Escape::Class(class) => out.push_str(&class),
                    Escape::Char(first) => {
                        let last = self.range_end(first)?;
                        out.push_str(&self.range(first, last));
                    }
                }
            }
        }
    }

    fn member(&mut self) -> Result<Escape, String> {
        match self.take_char() {
            Some('\\') => self.escape(),
            Some(c) => Ok(Escape::Char(c.into())),
            None => Err("a `[` is not closed".into()),
        }
    }

    fn range_end(&mut self, first: u32) -> Result<u32, String> {
        self.skip_comments();
        if self.rest.starts_with("-]") || self.rest.starts_with("-[") || !self.eat("-") {
            return Ok(first);
        }
        self.skip_comments();
        match self.member()? {
            Escape::Char(last) if last >= first => Ok(last),
            _ => Err("a range in a class does not run from a character to a later one".into()),
        }
    }

    /// Reads an escape whose backslash has been consumed.
    pub(super) fn escape(&mut self) -> Result<Escape, String> {
        let letter = self.take_char().ok_or("it ends in a backslash")?;
        let wrong = || format!("the escape `\\{letter}` is wrong or not supported");
        let members = match letter.to_ascii_lowercase() {
            class @ ('d' | 's' | 'w') if self.flags.unicode_classes => format!("\\{class}"),
            'd' => "0-9".into(),
            's' => r"\x20\t-\r".into(),
            'w' => "a-zA-Z0-9_".into(),
            'h' => r"\x20\t\xA0\x{1680}\x{180E}\x{2000}-\x{200A}\x{202F}\x{205F}\x{3000}".into(),
            'v' => r"\n-\r\x{85}\x{2028}\x{2029}".into(),
            'p' => {
                let name =
                    if self.eat("{") { self.take_until('}')?.into() } else { String::from_iter(self.take_char()) };
                self.property(&name).ok_or_else(|| format!("the class `\\p{{{name}}}` is unknown or not supported"))?
            }
            _ => return self.escaped_char(letter).map(Escape::Char).ok_or_else(wrong),
        };
        Ok(Escape::Class(format!("[{}{members}]", if letter.is_uppercase() { "^" } else { "" })))
    }

    fn escaped_char(&mut self, letter: char) -> Option<u32> {
        Some(match letter {
            't' => 0x09,
            'n' => 0x0a,
            'f' => 0x0c,
            'r' => 0x0d,
            'a' => 0x07,
            'e' => 0x1b,
            'c' => u32::from(self.take_char()?) ^ 0x40,
            '0' => {
                let most = if self.rest.starts_with(['0', '1', '2', '3']) { 3 } else { 2 };
                self.digits(self.rest.chars().take(most).take_while(|c| c.is_digit(8)).count(), 8)?
            }
            'x' if self.eat("{") => {
                let code = self.digits(self.rest.find('}')?, 16)?;
                if !self.eat("}") {
                    return None;
                }
                code
            }
            'x' => self.digits(2, 16)?,
            'u' => match self.digits(4, 16)? {
                high @ 0xd800..0xdc00 if self.eat(r"\u") => {
                    char::decode_utf16([high as u16, self.digits(4, 16)? as u16]).next()?.ok()?.into()
                }
                unit => unit,
            },
            _ if letter.is_ascii_alphanumeric() => return None,
            _ => letter.into(),
        })
    }

    fn digits(&mut self, count: usize, radix: u32) -> Option<u32> {
        let (digits, rest) = self.rest.split_at_checked(count).filter(|(digits, _)| !digits.starts_with('+'))?;
        self.rest = rest;
        u32::from_str_radix(digits, radix).ok()
    }

    /// The members of `\p{name}`. Scripts and properties that Rust does not know fail later, when it compiles them.
    fn property(&self, name: &str) -> Option<String> {
        let ignore_case = self.flags.ignore_case;
        let posix = |name: &str| match name {
            "Lower" | "Upper" if ignore_case => Some((r"a-zA-Z", r"\p{Lowercase}\p{Uppercase}\p{Lt}")),
            _ => POSIX.iter().find(|class| class.0 == name).map(|class| (class.1, class.2)),
        };
        if let Some((ascii, unicode)) = posix(name) {
            return Some(if self.flags.unicode_classes { unicode } else { ascii }.into());
        }
        let prefixed = ["Is", "sc=", "script=", "gc=", "general_category="].iter().find_map(|p| name.strip_prefix(p));
        let bare = prefixed.unwrap_or(name);
        if let Some((_, unicode)) = posix(bare) {
            return Some(unicode.into());
        }
        match bare {
            "Lu" | "Ll" | "Lt" | "Lowercase" | "Uppercase" if ignore_case => Some(r"\p{LC}".into()),
            _ if !bare.bytes().all(|b| b.is_ascii_alphabetic() || b == b'_') => None,
            _ if prefixed.is_some() || bare.len() <= 2 && bare.starts_with(char::is_uppercase) => {
                Some(format!("\\p{{{bare}}}"))
            }
            _ => None,
        }
    }
}
