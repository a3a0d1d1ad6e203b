//! Rewrites a Java regular expression in the syntax of the `regex` and `fancy-regex` crates.
//!
//! Much of the two syntaxes looks the same and is not: in Java `\d`, `\w`, `\s` and `(?i)` know only ASCII, `.` stops
//! at five kinds of line end, and `$` matches before a final one. So nothing is passed through: every construct is
//! parsed and written out in full, and what cannot be written is refused.

use super::class::{Escape, hex};

/// The longest pattern, in bytes.
const MAX_PATTERN_BYTES: usize = 10_000;
/// The deepest nesting of groups and classes.
const MAX_DEPTH: usize = 24;
/// The most characters and classes in a pattern, once counts such as `{100}` are multiplied out.
const MAX_WEIGHT: usize = 10_000;

const LINE_END: &str = r"[\n\r\x{85}\x{2028}\x{2029}]";
const NOT_INSIDE_CRLF: &str = r"(?:(?<!\r)|(?!\n))";

/// How `^`, `$` and `\Z` are written.
#[derive(Clone, Copy, PartialEq)]
pub enum Anchors {
    /// With lookaround, and right for any text.
    Exact,
    /// With none, and right for text that [`Translation::suits_plain_anchors`].
    Plain,
}

#[derive(Clone, Default)]
pub struct Translation {
    pub pattern: String,
    /// The name of each capturing group, if it has one.
    pub groups: Vec<Option<String>>,
    pub weight: usize,
    /// Whether it has lookaround, back references or atomic groups.
    pub backtracks: bool,
    /// Whether it repeats something that can be empty. Java stops such a loop at another point than Rust does.
    pub repeats_empty: bool,
    anchors_end: bool,
    anchors_lines: bool,
}

impl Translation {
    /// Whether the plain anchors mean in this text what Java's do.
    #[inline]
    pub fn suits_plain_anchors(&self, text: &str) -> bool {
        let rare = ['\r', '\u{85}', '\u{2028}', '\u{2029}'];
        let ends_line = || text.ends_with('\n') || text.ends_with(rare);
        if self.anchors_lines {
            return !(text.is_empty() || ends_line() || text.contains(rare));
        }
        !(self.anchors_end && ends_line())
    }
}

pub fn translate(java: &str, anchors: Anchors) -> Result<Translation, String> {
    if java.len() > MAX_PATTERN_BYTES {
        return Err(format!("it is longer than the limit of {MAX_PATTERN_BYTES} bytes"));
    }
    let source = unquote(java);
    let mut parser =
        Parser { rest: &source, flags: Flags::default(), depth: 0, anchors, found: Translation::default() };
    let whole = parser.alternatives()?;
    if !parser.rest.is_empty() {
        return Err("a `)` has no `(`".into());
    }
    if whole.weight > MAX_WEIGHT {
        return Err(format!("its counts multiply to more than the limit of {MAX_WEIGHT}"));
    }
    Ok(Translation { pattern: whole.text, weight: whole.weight, ..parser.found })
}

/// Replaces each `\Q...\E` by escapes.
fn unquote(mut java: &str) -> String {
    let mut out = String::new();
    while let Some((before, after)) = java.split_once('\\') {
        out.push_str(before);
        if let Some(after) = after.strip_prefix('Q') {
            let (quoted, rest) = after.split_once(r"\E").unwrap_or((after, ""));
            out.extend(quoted.chars().map(|c| hex(c.into())));
            java = rest;
        } else {
            let (escaped, rest) = after.split_at(after.ceil_char_boundary(1));
            out.extend(["\\", escaped]);
            java = rest;
        }
    }
    out + java
}

#[derive(Clone, Copy, Default)]
pub(super) struct Flags {
    pub ignore_case: bool,
    pub unicode_case: bool,
    pub unicode_classes: bool,
    multiline: bool,
    dot_all: bool,
    comments: bool,
}

/// A translated part of a pattern.
struct Fragment {
    text: String,
    weight: usize,
    can_be_empty: bool,
    /// Whether it never consumes anything.
    assertion: bool,
}

impl Fragment {
    fn one_char(text: String) -> Self {
        Self { text, weight: 1, can_be_empty: false, assertion: false }
    }

    fn assertion(text: impl Into<String>) -> Self {
        Self { text: text.into(), weight: 1, can_be_empty: true, assertion: true }
    }
}

pub(super) struct Parser<'a> {
    pub rest: &'a str,
    pub flags: Flags,
    depth: usize,
    anchors: Anchors,
    found: Translation,
}

impl<'a> Parser<'a> {
    pub fn eat(&mut self, text: &str) -> bool {
        let Some(rest) = self.rest.strip_prefix(text) else { return false };
        self.rest = rest;
        true
    }

    pub fn take_char(&mut self) -> Option<char> {
        let c = self.rest.chars().next()?;
        self.rest = &self.rest[c.len_utf8()..];
        Some(c)
    }

    pub fn take_until(&mut self, end: char) -> Result<&'a str, String> {
        let (taken, rest) = self.rest.split_once(end).ok_or_else(|| format!("a closing `{end}` is missing"))?;
        self.rest = rest;
        Ok(taken)
    }

    /// Skips white space and comments under `(?x)`.
    pub fn skip_comments(&mut self) {
        while self.flags.comments && self.rest.starts_with([' ', '\t', '\n', '\x0b', '\x0c', '\r', '#']) {
            if self.take_char() == Some('#') {
                self.rest = self.rest.trim_start_matches(|c| c != '\n' && c != '\r');
            }
        }
    }

    pub fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T, String>) -> Result<T, String> {
        if self.depth == MAX_DEPTH {
            return Err(format!("it is nested deeper than the limit of {MAX_DEPTH}"));
        }
        self.depth += 1;
        let parsed = parse(self);
        self.depth -= 1;
        parsed
    }

    fn alternatives(&mut self) -> Result<Fragment, String> {
        let mut whole = self.sequence()?;
        while self.eat("|") {
            let next = self.sequence()?;
            whole.text.extend(["|", &next.text]);
            whole.weight = whole.weight.saturating_add(next.weight);
            whole.can_be_empty |= next.can_be_empty;
            whole.assertion &= next.assertion;
        }
        Ok(whole)
    }

    fn sequence(&mut self) -> Result<Fragment, String> {
        let mut whole = Fragment::assertion("");
        loop {
            self.skip_comments();
            if self.rest.is_empty() || self.rest.starts_with(['|', ')']) {
                return Ok(whole);
            }
            if let Some(atom) = self.atom()? {
                let next = self.quantified(atom)?;
                whole.text.push_str(&next.text);
                whole.weight = whole.weight.saturating_add(next.weight);
                whole.can_be_empty &= next.can_be_empty;
                whole.assertion &= next.assertion;
            }
        }
    }

    /// The next thing that a quantifier could follow, or `None` for a change of flags.
    fn atom(&mut self) -> Result<Option<Fragment>, String> {
        Ok(Some(match self.take_char().unwrap_or_default() {
            '(' => return self.nested(Self::group),
            '[' => Fragment::one_char(self.class()?),
            '.' if self.flags.dot_all => Fragment::one_char("(?s:.)".into()),
            '.' => Fragment::one_char(LINE_END.replacen('[', "[^", 1)),
            '^' if self.flags.multiline => {
                self.line_anchor("(?m:^)", format!(r"(?:(?:\A|(?<={LINE_END})){NOT_INSIDE_CRLF}(?!\z))"))
            }
            '^' => Fragment::assertion(r"\A"),
            '$' if self.flags.multiline => {
                self.line_anchor("(?m:$)", format!(r"(?:{NOT_INSIDE_CRLF}(?={LINE_END}|\z))"))
            }
            '$' => self.end_anchor(),
            '\\' => self.escaped_atom()?,
            c @ ('*' | '+' | '?' | '{') => return Err(format!("`{c}` repeats nothing; escape it with a backslash")),
            c => Fragment::one_char(self.literal(c.into())),
        }))
    }

    fn line_anchor(&mut self, plain: &str, exact: String) -> Fragment {
        self.found.anchors_lines = true;
        Fragment::assertion(if self.anchors == Anchors::Plain { plain.into() } else { exact })
    }

    fn end_anchor(&mut self) -> Fragment {
        self.found.anchors_end = true;
        Fragment::assertion(match self.anchors {
            Anchors::Plain => r"\z".into(),
            Anchors::Exact => format!(r"(?:(?=(?:\r\n|{LINE_END})?\z){NOT_INSIDE_CRLF})"),
        })
    }

    fn escaped_atom(&mut self) -> Result<Fragment, String> {
        let before = self.rest;
        Ok(match self.take_char() {
            Some(c @ ('A' | 'z' | 'b' | 'B')) => Fragment::assertion(format!("\\{c}")),
            Some('Z') => self.end_anchor(),
            Some('R') => Fragment::one_char(r"(?:\r\n|[\n-\r\x{85}\x{2028}\x{2029}])".into()),
            Some('k') if self.eat("<") => {
                let name = self.take_until('>')?;
                let group = self.found.groups.iter().position(|group| group.as_deref() == Some(name));
                self.back_reference(group.ok_or_else(|| format!("no group is named `{name}`"))? + 1)
            }
            Some('1'..='9') => {
                let (group, rest) = super::group_number(before, self.found.groups.len()).unwrap_or_default();
                self.rest = rest;
                self.back_reference(group)
            }
            _ => {
                self.rest = before;
                Fragment::one_char(match self.escape()? {
                    Escape::Char(code) => self.literal(code),
                    Escape::Class(class) => class,
                })
            }
        })
    }

    fn back_reference(&mut self, group: usize) -> Fragment {
        self.found.backtracks = true;
        Fragment::one_char(format!("(?{}:\\{group})", if self.flags.ignore_case { "i" } else { "" }))
    }

    fn group(&mut self) -> Result<Option<Fragment>, String> {
        let outer = self.flags;
        let special = ["?=", "?!", "?<=", "?<!", "?>"].into_iter().find(|opening| self.eat(opening));
        let opening = if let Some(opening) = special {
            self.found.backtracks = true;
            opening
        } else if self.eat("?<") {
            let name = self.take_until('>')?;
            let valid =
                name.starts_with(|c: char| c.is_ascii_alphabetic()) && name.bytes().all(|b| b.is_ascii_alphanumeric());
            if !valid || self.found.groups.contains(&Some(name.to_owned())) {
                return Err(format!(
                    "the group name `{name}` is used twice, or is not a letter followed by letters and digits"
                ));
            }
            self.found.groups.push(Some(name.to_owned()));
            ""
        } else if self.eat("?") {
            if self.set_flags()? == ')' {
                return Ok(None);
            }
            "?:"
        } else {
            self.found.groups.push(None);
            ""
        };
        let inner = self.alternatives()?;
        self.flags = outer;
        if !self.eat(")") {
            return Err("a `(` is not closed".into());
        }
        let looks = special.is_some_and(|opening| opening != "?>");
        let can_be_empty = inner.can_be_empty || looks;
        let assertion = inner.assertion || looks;
        Ok(Some(Fragment { text: format!("({opening}{})", inner.text), can_be_empty, assertion, ..inner }))
    }

    /// Reads flags such as `i-s`, and returns the `)` or `:` after them.
    fn set_flags(&mut self) -> Result<char, String> {
        let mut on = true;
        loop {
            match self.take_char() {
                Some(end @ (')' | ':')) => return Ok(end),
                Some('-') if on => on = false,
                Some('i') => self.flags.ignore_case = on,
                Some('m') => self.flags.multiline = on,
                Some('s') => self.flags.dot_all = on,
                Some('x') => self.flags.comments = on,
                Some('u') => self.flags.unicode_case = on,
                Some('U') => (self.flags.unicode_classes, self.flags.unicode_case) = (on, on),
                _ => return Err("`(?` must be followed by one of `: = ! <= <! > <name>`, or the flags `imsxuU`".into()),
            }
        }
    }

    fn quantified(&mut self, atom: Fragment) -> Result<Fragment, String> {
        self.skip_comments();
        let Some((least, most)) = self.quantifier()? else { return Ok(atom) };
        if atom.assertion {
            return Err("it repeats something that matches no characters".into());
        }
        self.found.repeats_empty |= atom.can_be_empty && most != Some(1);
        let mut text = format!("{}{{{least},{}}}", atom.text, most.map(|most| most.to_string()).unwrap_or_default());
        self.skip_comments();
        if self.eat("?") {
            text.push('?');
        } else if self.eat("+") {
            self.found.backtracks = true;
            text = format!("(?>{text})");
        }
        let weight = atom.weight.saturating_mul(most.unwrap_or(least).max(1));
        Ok(Fragment { text, weight, can_be_empty: atom.can_be_empty || least == 0, assertion: false })
    }

    fn quantifier(&mut self) -> Result<Option<(usize, Option<usize>)>, String> {
        if !self.eat("{") {
            let short = [("?", (0, Some(1))), ("*", (0, None)), ("+", (1, None))];
            return Ok(short.into_iter().find(|(symbol, _)| self.eat(symbol)).map(|(_, bounds)| bounds));
        }
        let wrong = || "`{` must start a count such as `{2,5}`; escape it with a backslash".to_owned();
        let count = |digits: &str| match digits.parse::<usize>() {
            Ok(count) if !digits.starts_with('+') => Ok(count),
            _ => Err(wrong()),
        };
        let counts = self.take_until('}').map_err(|_| wrong())?;
        let (least, most) = counts.split_once(',').unwrap_or((counts, counts));
        let least = count(least)?;
        let most = if most.is_empty() { None } else { Some(count(most)?) };
        if most.is_some_and(|most| most < least) { Err(wrong()) } else { Ok(Some((least, most))) }
    }
}
