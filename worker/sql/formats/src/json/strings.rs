//! The content of JSON strings: finding where plain text ends, and resolving escapes.

/// The number of bytes before the first `quote`, backslash or control character. It looks at eight at a time.
#[inline(always)]
pub(super) fn plain_prefix(bytes: &[u8], quote: u8) -> usize {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    // The subtraction can flag a byte wrongly only above one that it flags rightly, so the lowest flag is exact.
    let below = |word: u64, limit: u8| word.wrapping_sub(ONES * u64::from(limit)) & !word & (ONES * 0x80);
    let equal = |word: u64, byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
    let (words, tail) = bytes.as_chunks::<8>();
    for (index, word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(*word);
        let found = equal(word, quote) | equal(word, b'\\') | below(word, 0x20);
        if found != 0 {
            return index * 8 + found.trailing_zeros() as usize / 8;
        }
    }
    words.len() * 8 + tail.iter().take_while(|&&byte| byte != quote && byte != b'\\' && byte >= 0x20).count()
}

/// Appends `text`, whose escapes are known to be valid, without them. Half a surrogate pair becomes `?`, as in Java.
pub(super) fn unescape(mut text: &str, out: &mut String) {
    let code_unit = |text: &str| u16::from_str_radix(text.strip_prefix("\\u")?.get(..4)?, 16).ok();
    while let Some(backslash) = memchr::memchr(b'\\', text.as_bytes()) {
        let (plain, escape) = text.split_at(backslash);
        out.push_str(plain);
        let (character, length) = match code_unit(escape) {
            Some(unit) => {
                let units = [unit].into_iter().chain(escape.get(6..).and_then(code_unit));
                let character = char::decode_utf16(units).next().and_then(Result::ok).unwrap_or('?');
                (character, 6 * character.len_utf16())
            }
            None => match escape.chars().nth(1).unwrap_or('\\') {
                'b' => ('\u{8}', 2),
                'f' => ('\u{c}', 2),
                'n' => ('\n', 2),
                'r' => ('\r', 2),
                't' => ('\t', 2),
                other => (other, 1 + other.len_utf8()),
            },
        };
        out.push(character);
        text = escape.get(length..).unwrap_or_default();
    }
    out.push_str(text);
}
