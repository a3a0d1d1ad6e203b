//! Numbers as Java spells them in JSON and CSV, where that is not how a `CAST` does.

use std::fmt::Write;

use lockstep_sql_types::decimal;

/// Reads a decimal in a string, which may have commas between its digits but no spaces around them.
pub(crate) fn parse_decimal(text: &str, precision: u8, scale: i8) -> Option<i128> {
    match text {
        _ if text.bytes().any(|byte| byte <= b' ') => None,
        _ if text.contains(',') => decimal::parse(&text.replace(',', ""), precision, scale),
        _ => decimal::parse(text, precision, scale),
    }
}

/// Writes a decimal as `BigDecimal.toString` does: with an exponent if it is below a millionth.
pub(crate) fn write_decimal(unscaled: i128, scale: i8, out: &mut String) {
    let extra_digits = unscaled.unsigned_abs().checked_ilog10().unwrap_or(0) as i8;
    let exponent = i32::from(extra_digits) - i32::from(scale);
    if exponent >= -6 {
        decimal::write(unscaled, scale, out);
    } else {
        decimal::write(unscaled, extra_digits, out);
        let _ = write!(out, "E{exponent}");
    }
}
