use proptest::prelude::*;

use super::{Formatter, Parser, PatternError};
use crate::time::Zone;

const BERLIN: Zone = Zone::Named(chrono_tz::Tz::Europe__Berlin);
/// From 1900 to 9999, in seconds.
const SECONDS: std::ops::Range<i64> = -2_208_988_800..253_402_000_000;

#[test]
fn limits_are_named() {
    assert_eq!(Parser::new(&"-".repeat(1_001)).unwrap_err(), PatternError::TooLong(1_000));
    assert!(Parser::new(&"[".repeat(17)).unwrap_err().to_string().contains("16 deep"));
}

#[test]
fn an_optional_zone_is_left_out_of_a_local_time() {
    let mut text = String::new();
    Formatter::new("HH:mm[ XXX]").unwrap().timestamp_ntz(0, &mut text).unwrap();
    assert_eq!(text, "00:00");
    assert_eq!(Formatter::new("XXX").unwrap().timestamp_ntz(0, &mut text), Err(PatternError::NoZone));
}

proptest! {
    #![proptest_config(crate::seeded::config(256))]

    #[test]
    fn what_is_written_is_read_back(
        seconds in SECONDS,
        micros in 0..1_000_000_i64,
        date in prop::sample::select(vec!["yyyy-MM-dd", "yyyyMMdd", "d MMMM y G", "MMM d, yyyy", "yyyy/DDD"]),
        time in prop::sample::select(vec!["HH:mm:ss", "HHmmss", "h:m:s a", "kk 'o''clock' mm ss", "a KK[:mm[:ss]]"]),
        zone in prop::sample::select(vec!["X", "XXX", "xxxx", "Z", "ZZZZ", "O"]),
    ) {
        let pattern = format!("{date}'T'{time}.SSSSSS {zone}");
        let instant = seconds * 1_000_000 + micros;
        let mut text = String::new();
        Formatter::new(&pattern)?.timestamp(instant, BERLIN, &mut text)?;
        prop_assert_eq!(Parser::new(&pattern)?.timestamp(&text, BERLIN), Some(instant), "{} as {}", text, pattern);
    }

    #[test]
    fn a_pattern_that_parses_also_formats_and_nothing_panics(
        pattern in "[yMdDHhkKmsSaGzZXxOV'\\[\\]é: -]{0,8}",
        text in "[0-9]{0,22}[-+:éZ ]?[0-9]{0,4}",
        micros in any::<i64>(),
    ) {
        if let Ok(parser) = Parser::new(&pattern) {
            parser.timestamp(&text, BERLIN);
            let written = Formatter::new(&pattern)?.timestamp(micros, BERLIN, &mut String::new());
            prop_assert!(matches!(written, Ok(()) | Err(PatternError::OutOfRange)));
        }
    }
}
