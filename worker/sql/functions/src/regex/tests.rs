use proptest::prelude::*;

use super::dfa::{Dfa, GaveUp};
use super::engine::Regex;
use super::extract;

fn refusal(pattern: &str, text: &str) -> String {
    Regex::for_is_match(pattern).and_then(|regex| regex.is_match(text)).unwrap_err()
}

#[test]
fn hostile_patterns_stop_at_a_stated_limit() {
    assert!(refusal(&"(".repeat(5_000), "").contains("deeper than the limit of 24"));
    assert!(refusal(&"[".repeat(5_000), "").contains("deeper than the limit of 24"));
    assert!(refusal(&"a".repeat(10_001), "").contains("limit of 10000 bytes"));
    assert!(refusal("((a{1000}){1000}){1000}", "").contains("counts multiply"));
    assert!(refusal(r"^(a|a)*\1(?=b)", &"a".repeat(60)).contains("limit of 1000000 steps"));
    assert!(refusal("(?=.*x)y", &"a".repeat(200_000)).contains("limit of 131072 bytes"));
}

#[test]
fn an_empty_match_inside_an_emoji_is_refused() {
    let all = |pattern| extract(&Regex::new(pattern).unwrap(), "a😀", 0, usize::MAX);
    assert!(all(r"\s*").unwrap_err().contains("emoji"));
    assert_eq!(all(".*").unwrap(), ["a😀", ""]);
    assert_eq!(all(r"\b").unwrap(), ["", ""]);
}

#[test]
fn nested_repetition_needs_no_backtracking() {
    assert_eq!(Regex::for_is_match("^(a+)+$").unwrap().is_match(&("a".repeat(200_000) + "!")), Ok(false));
}

#[test]
fn a_dfa_gives_up_before_it_takes_quadratic_time() {
    assert_eq!(Dfa::new("a+b").unwrap().find(&"a".repeat(100), 0), Err(GaveUp));
}

/// Patterns as they are after translation.
fn plain_pattern() -> impl Strategy<Value = String> {
    let atoms = r"a b é . [^a] [ab]+ a* b+? (a|ab) (ab|a) a{2} \n? ^ ^ $ (?m:^) (?m:$) (?-u:\b) (?-u:\B) |";
    prop::collection::vec(prop::sample::select(Vec::from_iter(atoms.split(' '))), 0..5).prop_map(|atoms| atoms.concat())
}

fn valid_pattern() -> impl Strategy<Value = String> {
    let atoms =
        vec!["a", "B", ".", r"\s", r"\w+", "[^a]", "(a|b)", r"\n?", "^", "$", r"\Z", r"\b", "(?m)", "(?i)", "|"];
    prop::collection::vec(prop::sample::select(atoms), 1..5).prop_map(|atoms| atoms.concat())
}

proptest! {
    #![proptest_config(crate::seeded::config(256))]

    #[test]
    fn the_two_engines_agree(pattern in valid_pattern(), text in "[abBé \r\n]{0,6}") {
        let regex = Regex::new(&pattern).unwrap();
        let exact = regex.exact().unwrap().find(&text)?.map(|found| found.as_str());
        prop_assert_eq!(extract(&regex, &text, 0, 1).unwrap().pop(), exact);
    }

    #[test]
    fn a_dfa_finds_what_the_library_finds(pattern in plain_pattern(), texts in prop::collection::vec("[aabé \n]{0,9}", 20)) {
        let dfa = Dfa::new(&pattern).unwrap();
        let plain = regex::Regex::new(&pattern).unwrap();
        for text in texts {
            prop_assert!(!dfa.is_anchored || dfa.matches_start(&text) == plain.is_match(&text), "{text:?}");
            for from in (0..=text.len()).filter(|&from| text.is_char_boundary(from)) {
                if let Ok(found) = dfa.find(&text, from) {
                    prop_assert_eq!(found, plain.find_at(&text, from).map(|found| found.range()), "{:?} from {}", text, from);
                }
            }
        }
    }

    #[test]
    fn quoted_text_matches_itself(text in "[ -DF-~é😀\n]{1,12}") {
        let regex = Regex::new(&format!(r"(?x)\Q{text}\E")).unwrap();
        prop_assert_eq!(extract(&regex, &text, 0, usize::MAX).unwrap(), [&text]);
    }

    #[test]
    fn any_pattern_is_refused_by_name_or_runs(pattern in r"[\\()\[\]{}?*+|^$&<>=!,.0-2abdkpuxQEé-]{0,10}") {
        match Regex::new(&pattern) {
            Ok(regex) => prop_assert!(extract(&regex, "ab-é1\n", 0, usize::MAX).is_ok()),
            Err(message) => prop_assert!(message.contains(&pattern)),
        }
    }
}
