//! Damaged copies of good input, for property tests. Pure noise would be refused at a parser's first byte.
//!
//! Each function gives a map from a seed to an input, as in `any::<u64>().prop_map(fuzz::text(&SAMPLES))`.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

const MOST_CHANGES: usize = 3;
const LONGEST_STRETCH: usize = 24;

/// What parsers give a meaning to, and characters that are wider than a byte or change their width with their case.
const TOKENS: [&str; 40] = [
    "\"",
    "'",
    "`",
    "\\",
    "/",
    ":",
    ",",
    ";",
    ".",
    "=",
    "?",
    "&",
    "@",
    "%",
    "#",
    "*",
    "-",
    "+",
    " ",
    "\t",
    "\r",
    "\n",
    "\0",
    "{",
    "}",
    "[",
    "]",
    "..",
    "://",
    "%00",
    "%ff",
    "${secret:",
    "null",
    "\\ud800",
    "é",
    "İ",
    "😀",
    "\u{feff}",
    "\u{a0}",
    "\u{10ff80}",
];

/// The edges of the integer types, and of what is taken for a number.
const NUMBERS: [&str; 16] = [
    "0",
    "-1",
    "-2",
    "00",
    "0000",
    "9999",
    "0.5",
    "1e999",
    "2147483647",
    "2147483648",
    "4294967295",
    "9223372036854775807",
    "-9223372036854775808",
    "18446744073709551615",
    "18446744073709551616",
    "999999999999999999999999999999999999999999",
];

/// Large counts and lengths, as binary formats spell them.
const WORDS: [&[u8]; 6] = [
    b"\x7f",
    b"\xff\xff\xff\xff",
    b"\xff\xff\xff\x7f",
    b"\xfe\xff\xff\xff\x07",
    b"\x80\x80\x80\x80\x80\x20",
    b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
];

/// One of the samples, with a few changes.
pub fn bytes<S: AsRef<[u8]>>(samples: &[S]) -> impl Fn(u64) -> Vec<u8> + use<S> {
    let samples: Vec<_> = samples.iter().map(|sample| sample.as_ref().to_vec()).collect();
    move |seed| {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut bytes = samples.choose(&mut rng).unwrap().clone();
        for _ in 0..rng.random_range(1..=MOST_CHANGES) {
            change(&mut bytes, samples.choose(&mut rng).unwrap(), &mut rng);
        }
        bytes
    }
}

/// As [`bytes`], but always UTF-8.
pub fn text<S: AsRef<[u8]>>(samples: &[S]) -> impl Fn(u64) -> String + use<S> {
    let damaged = bytes(samples);
    move |seed| String::from_utf8_lossy(&damaged(seed)).into_owned()
}

fn change(bytes: &mut Vec<u8>, other: &[u8], rng: &mut StdRng) {
    let stretch = |length: usize, rng: &mut StdRng| {
        let start = rng.random_range(0..=length);
        start..length.min(start + rng.random_range(1..=LONGEST_STRETCH))
    };
    let (at, length) = (stretch(bytes.len(), rng), bytes.len());
    let is_text = str::from_utf8(other).is_ok();
    // In a binary file, a change of length moves all that follows, and is noticed at once.
    let over = |count: usize| at.start..length.min(at.start + count);
    let (range, new) = match (rng.random_range(0..12), is_text) {
        (0, _) => (at.start..length, Vec::new()),
        (1, _) => (at.clone(), Vec::new()),
        (2, _) => (over(0), other[stretch(other.len(), rng)].repeat(*[1, 2, 200].choose(rng).unwrap())),
        (3, _) | (4..=6, false) => (over(1), vec![rng.random()]),
        (4..=6, true) => (over(rng.random_range(0..2)), TOKENS.choose(rng).unwrap().as_bytes().to_vec()),
        (_, true) => {
            let start = (at.start..length).find(|&place| bytes[place].is_ascii_digit()).unwrap_or(at.start);
            let digits = bytes[start..].iter().take_while(|byte| byte.is_ascii_digit()).count();
            (start..start + digits, NUMBERS.choose(rng).unwrap().as_bytes().to_vec())
        }
        (7..=9, false) => (over(1), bytes[over(1)].iter().map(|byte| byte ^ (1 << rng.random_range(0..8))).collect()),
        (_, false) => {
            let word = WORDS.choose(rng).unwrap();
            (over(word.len()), word.to_vec())
        }
    };
    bytes.splice(range, new);
}
