//! Seeded properties of the readers and writers of values and types.

use chrono::DateTime;
use proptest::prelude::*;
use proptest::sample::select;

use crate::interval::{self, IntervalSpan};
use crate::seeded::config;
use crate::time::{self, Zone};
use crate::{decimal, schema, text, types};

fn written(write: impl FnOnce(&mut String)) -> String {
    let mut text = String::new();
    write(&mut text);
    text
}

const SCHEMAS: &[&str] = &[
    "a INT NOT NULL COMMENT 'x', `b``c` ARRAY<STRUCT<d: DECIMAL(10, 2), e: MAP<STRING, VARCHAR(3)>>>",
    "struct<a: timestamp_ntz, b: interval day to second, c: array<array<binary>>>",
    r#"{"type":"struct","fields":[{"name":"a","type":{"type":"array","elementType":"decimal(5,1)"}}]}"#,
    r#"{"type":"map","keyType":"string","valueType":{"type":"struct","fields":[]}}"#,
];

const PIECES: &[&str] =
    &["", "<", ">", "(", ")", ",", ":", "`", "'", "\"", "{", "[", "é", "-", "99999999999", "0", "\\"];

proptest! {
    #![proptest_config(config(2000))]

    /// Where two spellings of the fewest digits are equally near, Java takes the even one and Rust's `Display` does not.
    #[test]
    fn a_number_is_written_with_the_fewest_digits(exponent in -9.9..23.2_f64, digits in 0..17_i32, sign in select(&[1.0, -1.0][..])) {
        let scale = 10_f64.powi(digits + 3);
        let value = sign * (exponent.exp2() * scale).round() / scale;
        let double = written(|out| text::write_double(value, out));
        let float = written(|out| text::write_float(value as f32, out));
        prop_assert_eq!((double.parse(), float.parse()), (Ok(value), Ok(value as f32)));
        for (fast, plain) in [(double, format!("{value:?}")), (float, format!("{:?}", value as f32))] {
            let last = plain.len() - 1;
            let is_even = fast.ends_with(['0', '2', '4', '6', '8']);
            prop_assert!(fast == plain || fast.len() == plain.len() && fast[..last] == plain[..last] && is_even, "{fast}, {plain}");
        }
    }

    #[test]
    fn a_time_is_written_as_chrono_writes_it(seconds in -400_000_000_000..400_000_000_000_i64) {
        let plain = DateTime::from_timestamp(seconds, 0).unwrap().format("%Y-%m-%d %H:%M:%S").to_string();
        prop_assert_eq!(written(|out| time::write_local_timestamp(seconds * 1_000_000, out)), plain);
    }

    #[test]
    fn a_damaged_schema_is_refused_or_reads_back_as_it_is_named(
        good in select(SCHEMAS),
        edits in prop::collection::vec((any::<prop::sample::Index>(), 0..4_usize, select(PIECES)), 0..3),
    ) {
        let mut text = good.to_owned();
        for (at, length, piece) in edits {
            let at = text.floor_char_boundary(at.index(text.len()));
            text.replace_range(at..text.ceil_char_boundary(at + length), piece);
        }
        if let Ok(data_type) = schema::parse_schema(&text) {
            prop_assert_eq!(schema::parse_type(&types::sql_name(&data_type)), Ok(data_type));
        }
    }

    #[test]
    fn no_text_crashes_a_cast(text in "(INTERVAL '|[ +-])?([0-9]{1,22}[-:. TeE+]?){0,7}(Z|é|GMT[+-][0-9:]{0,9}|' DAY TO SECOND)?") {
        time::parse_date(&text);
        time::parse_timestamp(&text, chrono_tz::America::New_York);
        Zone::parse(&text);
        interval::parse(&text, IntervalSpan::DAY_TO_SECOND);
        interval::parse(&text, IntervalSpan::YEAR_TO_MONTH);
        prop_assert!(decimal::parse(&text, 38, 9).is_none_or(|value| decimal::fits(value, 38)));
    }
}
