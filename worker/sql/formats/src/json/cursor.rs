//! The tokens of standard JSON, for the fast reader. A method gives `None` at the first error.

use super::lexer::MAX_DIGITS;
use super::strings::plain_prefix;

/// How deep a value that is passed over may be. It bounds the recursion.
const MAX_SKIPPED_DEPTH: usize = 32;
const POWERS_OF_TEN: [u64; 9] = [1, 10, 100, 1000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000];

/// A place in a document.
pub(super) struct Cursor<'a> {
    text: &'a str,
    pub(super) at: usize,
}

/// A number that is worth `digits × 10^-decimals`, if it has no exponent and `length` is small enough.
pub(super) struct Number {
    pub(super) negative: bool,
    pub(super) digits: u64,
    /// How many digits it has, or `usize::MAX` if it has an exponent.
    pub(super) length: usize,
    pub(super) decimals: usize,
}

impl<'a> Cursor<'a> {
    #[inline]
    pub(super) fn new(text: &'a str) -> Self {
        Self { text, at: 0 }
    }

    #[inline]
    fn rest(&self) -> &'a [u8] {
        self.text.as_bytes().get(self.at..).unwrap_or_default()
    }

    #[inline]
    fn byte(&self) -> Option<u8> {
        self.text.as_bytes().get(self.at).copied()
    }

    /// The text from `start` to here.
    #[inline]
    pub(super) fn since(&self, start: usize) -> Option<&'a str> {
        self.text.get(start..self.at)
    }

    /// Passes white space, and gives the byte after it.
    #[inline]
    pub(super) fn peek(&mut self) -> Option<u8> {
        loop {
            match self.byte()? {
                b' ' | b'\n' | b'\r' | b'\t' => self.at += 1,
                byte => return Some(byte),
            }
        }
    }

    /// Passes white space and then `byte`, if that is next.
    #[inline]
    pub(super) fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    /// Passes `text`, if it starts right here.
    #[inline]
    pub(super) fn eat_text(&mut self, text: &str) -> bool {
        let found = starts_with(self.rest(), text.as_bytes());
        if found {
            self.at += text.len();
        }
        found
    }

    /// Moves to the next entry of an array or an object, or past its end, and says whether there is an entry.
    #[inline]
    pub(super) fn has_entry(&mut self, is_first: bool, close: u8) -> Option<bool> {
        if self.eat(close) {
            return Some(false);
        }
        (is_first || self.eat(b',')).then_some(true)
    }

    /// Passes the string that starts here, and says whether it has escapes.
    #[inline(always)]
    fn skip_string(&mut self) -> Option<bool> {
        self.at += 1;
        let mut escaped = false;
        loop {
            self.at += plain_prefix(self.rest(), b'"');
            self.at += match self.rest() {
                [b'"', ..] => break,
                [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => 2,
                [b'\\', b'u', code @ ..] if code.get(..4)?.iter().all(u8::is_ascii_hexdigit) => 6,
                _ => return None,
            };
            escaped = true;
        }
        self.at += 1;
        Some(escaped)
    }

    /// The string that starts here, without its quotes, and whether it has escapes.
    #[inline(always)]
    pub(super) fn string(&mut self) -> Option<(&'a str, bool)> {
        let start = self.at + 1;
        let escaped = self.skip_string()?;
        Some((self.text.get(start..self.at - 1)?, escaped))
    }

    /// The name of an entry, as [`Cursor::string`] gives it. The colon is passed too.
    #[inline(always)]
    pub(super) fn name(&mut self) -> Option<(&'a str, bool)> {
        self.peek().filter(|&byte| byte == b'"')?;
        let name = self.string()?;
        self.eat(b':').then_some(name)
    }

    /// The number that starts here.
    #[inline(always)]
    pub(super) fn number(&mut self) -> Option<Number> {
        let negative = self.byte()? == b'-';
        self.at += usize::from(negative);
        let zero_first = self.byte()? == b'0';
        let mut digits = 0;
        let whole = self.digits(&mut digits).filter(|&count| count == 1 || !zero_first)?;
        let mut decimals = 0;
        if self.byte() == Some(b'.') {
            self.at += 1;
            decimals = self.digits(&mut digits)?;
        }
        let mut length = whole + decimals;
        if matches!(self.byte(), Some(b'e' | b'E')) {
            self.at += 1;
            self.at += usize::from(matches!(self.byte(), Some(b'+' | b'-')));
            self.digits(&mut 0)?;
            length = usize::MAX;
        }
        Some(Number { negative, digits, length, decimals })
    }

    /// Adds one digit or more to `value`, and counts them. A number has three such parts at most.
    #[inline(always)]
    fn digits(&mut self, value: &mut u64) -> Option<usize> {
        let start = self.at;
        loop {
            let (part, count) = leading_digits(first_word(self.rest()));
            *value = value.wrapping_mul(POWERS_OF_TEN[count]).wrapping_add(part);
            self.at += count;
            if count < 8 {
                return Some(self.at - start).filter(|count| (1..=MAX_DIGITS / 3).contains(count));
            }
        }
    }

    /// Checks and passes the next value, which is inside `depth` others that are being passed.
    pub(super) fn skip_value(&mut self, depth: usize) -> Option<()> {
        let close = match self.peek()? {
            b'"' => return self.skip_string().map(drop),
            b't' => return self.eat_text("true").then_some(()),
            b'f' => return self.eat_text("false").then_some(()),
            b'n' => return self.eat_text("null").then_some(()),
            b'{' if depth < MAX_SKIPPED_DEPTH => b'}',
            b'[' if depth < MAX_SKIPPED_DEPTH => b']',
            _ => return self.number().map(drop),
        };
        self.at += 1;
        let mut is_first = true;
        while self.has_entry(std::mem::take(&mut is_first), close)? {
            if close == b'}' {
                self.name()?;
            }
            self.skip_value(depth + 1)?;
        }
        Some(())
    }
}

/// The first eight bytes, the first of them lowest, with zeros for any that are missing.
#[inline(always)]
fn first_word(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(word) => u64::from_le_bytes(*word),
        None => bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

/// The value of the digits that a word starts with, and their count. It has no branch that a number's length decides.
#[inline(always)]
fn leading_digits(word: u64) -> (u64, usize) {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let values = word ^ (ONES * u64::from(b'0'));
    let above_nine = (((values & (ONES * 0x7f)) + ONES * (0x7f - 9)) | values) & (ONES * 0x80);
    let count = above_nine.trailing_zeros() / 8;
    // The shift puts zeros before the digits. Neighbours are then joined into pairs, fours, and the whole.
    let digits = values.unbounded_shl(64 - 8 * count);
    let pairs = (digits * 10 + (digits >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    ((fours.wrapping_mul(10_000) + (fours >> 32)) & 0xffff_ffff, count as usize)
}

/// As the slice's own method, but with no call for the short prefixes that names make.
#[inline]
fn starts_with(bytes: &[u8], prefix: &[u8]) -> bool {
    fn ends_match<const N: usize>(left: &[u8], right: &[u8]) -> bool {
        left.first_chunk::<N>() == right.first_chunk::<N>() && left.last_chunk::<N>() == right.last_chunk::<N>()
    }
    let Some(head) = bytes.get(..prefix.len()) else { return false };
    match prefix.len() {
        4..8 => ends_match::<4>(head, prefix),
        8..=16 => ends_match::<8>(head, prefix),
        _ => head == prefix,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded::config(2000))]

        #[test]
        fn digits_are_read_as_they_would_be_one_by_one(digits in "[0-9]{0,19}|9{8,19}", rest in "([^0-9].{0,9})?") {
            let text = format!("{digits}{rest}");
            let mut value = 0;
            let count = Cursor::new(&text).digits(&mut value);
            prop_assert_eq!(count.map(|count| (value, count)), digits.parse().ok().map(|value| (value, digits.len())));
        }
    }
}
