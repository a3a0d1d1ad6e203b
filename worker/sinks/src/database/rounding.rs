//! Notices when a column keeps fewer digits than a value has.
//!
//! Whoever declares `numeric(9,2)` or `datetime(0)` asks for that rounding, so it makes no record bad. But it is told.

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, Decimal128Type, TimestampMicrosecondType};

use super::{ColumnKind, ColumnValues};

const DIGITS_OF_A_SECOND: i8 = 6;

/// Whether digits of any of the values are dropped. `given` has them as the query made them.
pub fn rounds_any(given: &ArrayRef, ColumnValues { column, array, .. }: &ColumnValues) -> bool {
    if let (Some(texts), ColumnKind::Instant | ColumnKind::WallClock) = (given.as_string_opt::<i32>(), &column.kind)
        && texts.iter().flatten().any(|text| is_finer(text, DIGITS_OF_A_SECOND))
    {
        return true;
    }
    let Some(kept) = column.scale() else { return false };
    let step = |given: i8| 10_i128.checked_pow(u32::try_from(i16::from(given) - i16::from(kept)).ok()?);
    match array.data_type() {
        DataType::Decimal128(_, given) => step(*given).is_some_and(|step| {
            step > 1 && array.as_primitive::<Decimal128Type>().iter().flatten().any(|value| value % step != 0)
        }),
        DataType::Timestamp(..) => step(DIGITS_OF_A_SECOND).is_some_and(|step| {
            let mut micros = array.as_primitive::<TimestampMicrosecondType>().iter().flatten();
            step > 1 && micros.any(|value| value % step as i64 != 0)
        }),
        // Strings and floats are sent to a decimal column as text.
        DataType::Utf8 if column.kind == ColumnKind::Decimal => {
            array.as_string::<i32>().iter().flatten().any(|text| digits_after_the_point(text) > kept.into())
        }
        // So is a time of day.
        DataType::Utf8 => array.as_string::<i32>().iter().flatten().any(|text| is_finer(text, kept)),
        _ => false,
    }
}

fn digits_after_the_point(text: &str) -> i64 {
    let (digits, exponent) = text.trim().split_once(['e', 'E']).unwrap_or((text.trim(), "0"));
    let fraction = digits.split_once('.').map_or("", |(_, fraction)| fraction.trim_end_matches('0'));
    (fraction.len() as i64).saturating_sub(exponent.parse().unwrap_or(0))
}

/// Whether the text of a time has a digit other than 0 after this many of its second.
fn is_finer(text: &str, digits: i8) -> bool {
    let fraction = text.split_once('.').map_or("", |(_, fraction)| fraction);
    fraction.bytes().take_while(u8::is_ascii_digit).skip(digits.unsigned_abs().into()).any(|digit| digit != b'0')
}
