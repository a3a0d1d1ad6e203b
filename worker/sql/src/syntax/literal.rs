//! Literals: numbers, strings, dates and intervals.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BinaryArray, BooleanArray, Decimal128Array, DurationMicrosecondArray, Float32Array, Float64Array,
    Int8Array, Int16Array, Int32Array, Int64Array, IntervalYearMonthArray, NullArray, StringArray,
};
use lockstep_sql_types::interval::{self, IntervalSpan, Unit};
use lockstep_sql_types::text::excerpt;
use lockstep_sql_types::{cast, decimal, types};

use super::ast::Literal;
use super::cursor::Parser;
use super::lexer::Token;
use crate::error::{PlanErrorAt, PlanResult};

impl Parser<'_> {
    /// Reads a literal if one is next.
    pub fn literal(&mut self) -> PlanResult<Option<Literal>> {
        let at = self.at();
        let signed = usize::from(self.is_any(1, &["-", "+"]));
        if self.is(0, "INTERVAL") && matches!(self.peek(1 + signed), Token::Text(_) | Token::Number(..)) {
            self.skip(1);
            return self.interval(at).map(Some);
        }
        let negative = self.is(0, "-");
        let value: ArrayRef = if let Token::Number(digits, suffix) = self.peek(negative.into()).clone() {
            self.skip(1 + usize::from(negative));
            let text = if negative { format!("-{digits}") } else { digits };
            let message =
                || format!("[INVALID_NUMERIC_LITERAL_RANGE] {}{suffix} does not fit its type", excerpt(&text));
            number(&text, &suffix).ok_or_else(|| PlanErrorAt::new(at, message()))?
        } else if let Some(text) = self.text() {
            Arc::new(StringArray::from(vec![text]))
        } else if let (Token::Word(kind), Token::Text(text)) = (self.peek(0), self.peek(1))
            && let Some(value) = self.typed(kind, text)
        {
            let message = format!("[INVALID_TYPED_LITERAL] '{}' is not a valid {kind} literal", excerpt(text));
            self.skip(2);
            value.ok_or_else(|| PlanErrorAt::new(at, message))?
        } else {
            match self.eat_any(&["NULL", "TRUE", "FALSE"]) {
                Some("NULL") => Arc::new(NullArray::new(1)),
                Some(word) => Arc::new(BooleanArray::from(vec![word == "TRUE"])),
                None => return Ok(None),
            }
        };
        Ok(Some(Literal { value, span: None }))
    }

    /// Strings that stand side by side are one string.
    fn text(&mut self) -> Option<String> {
        let mut whole: Option<String> = None;
        while let Token::Text(text) = self.peek(0) {
            whole.get_or_insert_default().push_str(text);
            self.skip(1);
        }
        whole
    }

    /// `None` if `kind` is no type of literal, and `Some(None)` if the text is not of that type.
    fn typed(&self, kind: &str, text: &str) -> Option<Option<ArrayRef>> {
        let data_type = match &*kind.to_ascii_uppercase() {
            "DATE" => types::DATE,
            "TIMESTAMP" | "TIMESTAMP_LTZ" => types::timestamp(),
            "TIMESTAMP_NTZ" => types::TIMESTAMP_NTZ,
            "X" => {
                let bytes = hex::decode(format!("{}{text}", "0".repeat(text.len() % 2))).ok();
                return Some(bytes.map(|bytes| Arc::new(BinaryArray::from(vec![&bytes[..]])) as ArrayRef));
            }
            _ => return None,
        };
        let text: ArrayRef = Arc::new(StringArray::from(vec![text]));
        Some(cast::try_cast(&text, &data_type, self.zone).ok().filter(|value| value.is_valid(0)))
    }

    /// `DAY`, or `DAY TO SECOND`.
    pub fn span(&mut self) -> PlanResult<IntervalSpan> {
        let at = self.at();
        let start = Unit::parse(&self.name()?);
        let end = if self.eat("TO") { Unit::parse(&self.name()?) } else { start };
        let span = start.zip(end).and_then(|(start, end)| IntervalSpan::new(start, end));
        span.ok_or_else(|| PlanErrorAt::syntax(at, "expected the units of an interval, such as DAY TO SECOND"))
    }

    fn interval(&mut self, at: usize) -> PlanResult<Literal> {
        let invalid = || {
            let advice = "write it like INTERVAL 1 DAY 2 HOURS, and do not mix months or years with smaller units";
            PlanErrorAt::new(at, format!("[INVALID_INTERVAL_FORMAT] this interval is malformed or too long; {advice}"))
        };
        let mut words = Vec::new();
        loop {
            let signed = usize::from(self.is_any(0, &["-", "+"]));
            let (Token::Text(amount) | Token::Number(amount, _)) = self.peek(signed).clone() else { break };
            let negative = self.is(0, "-");
            match self.peek(signed + 1).clone() {
                Token::Word(_) if self.is(signed + 2, "TO") && words.is_empty() => {
                    self.skip(signed + 1);
                    let span = self.span()?;
                    let value = interval::parse(&amount, span)
                        .and_then(|value| value.checked_mul(if negative { -1 } else { 1 }));
                    return value.and_then(|value| interval_literal(value, span)).ok_or_else(invalid);
                }
                Token::Word(unit) if named_unit(&unit).is_some() => {
                    self.skip(signed + 2);
                    words.push(format!("{}{amount} {unit}", if negative { "-" } else { "" }).replace("--", ""));
                }
                _ if words.is_empty() && signed == 0 => {
                    self.skip(1);
                    words.push(amount);
                    break;
                }
                _ => break,
            }
        }
        sum_of_units(&words.join(" ")).and_then(|(value, span)| interval_literal(value, span)).ok_or_else(invalid)
    }
}

fn number(text: &str, suffix: &str) -> Option<ArrayRef> {
    let double = || text.parse().ok().filter(|value: &f64| value.is_finite());
    Some(match suffix {
        "Y" => Arc::new(Int8Array::from(vec![text.parse::<i8>().ok()?])),
        "S" => Arc::new(Int16Array::from(vec![text.parse::<i16>().ok()?])),
        "L" => Arc::new(Int64Array::from(vec![text.parse::<i64>().ok()?])),
        "F" => Arc::new(Float32Array::from(vec![text.parse().ok().filter(|value: &f32| value.is_finite())?])),
        "D" => Arc::new(Float64Array::from(vec![double()?])),
        "BD" => exact_number(text)?,
        _ if text.contains(['e', 'E']) => Arc::new(Float64Array::from(vec![double()?])),
        _ => match (text.parse::<i32>(), text.parse::<i64>()) {
            (Ok(value), _) => Arc::new(Int32Array::from(vec![value])),
            (_, Ok(value)) => Arc::new(Int64Array::from(vec![value])),
            _ => exact_number(text)?,
        },
    })
}

/// The narrowest decimal that keeps every digit as written.
fn exact_number(text: &str) -> Option<ArrayRef> {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let fraction_digits = mantissa.split_once('.').map_or(0, |(_, fraction)| fraction.len() as i64);
    let scale = i8::try_from((fraction_digits - i64::from(exponent.parse::<i32>().ok()?)).max(0)).ok()?;
    let value = decimal::parse(text, decimal::MAX_PRECISION as u8, scale)?;
    let digits = value.unsigned_abs().checked_ilog10().unwrap_or(0) as u8 + 1;
    Some(Arc::new(Decimal128Array::from(vec![value]).with_precision_and_scale(digits.max(scale as u8), scale).ok()?))
}

fn interval_literal(value: i64, span: IntervalSpan) -> Option<Literal> {
    let value: ArrayRef = match span.start.counts_months() {
        true => Arc::new(IntervalYearMonthArray::from(vec![i32::try_from(value).ok()?])),
        false => Arc::new(DurationMicrosecondArray::from(vec![value])),
    };
    Some(Literal { value, span: Some(span) })
}

/// The field that a unit such as `weeks` counts towards, and its length in months or microseconds.
fn named_unit(name: &str) -> Option<(Unit, i64)> {
    let name = name.to_ascii_lowercase();
    match name.strip_suffix('s').unwrap_or(&name) {
        "week" => Some((Unit::Day, 7 * Unit::Day.length())),
        "millisecond" => Some((Unit::Second, 1000)),
        "microsecond" => Some((Unit::Second, 1)),
        other => Unit::parse(other).map(|unit| (unit, unit.length())),
    }
}

/// Reads `1 day 2 hours`.
fn sum_of_units(text: &str) -> Option<(i64, IntervalSpan)> {
    let mut words = text.split_whitespace().peekable();
    words.next_if(|word| word.eq_ignore_ascii_case("interval"));
    let mut total = 0_i64;
    let mut span = None;
    while let Some(amount) = words.next() {
        let (unit, length) = named_unit(words.next()?)?;
        let amount = match length == Unit::Second.length() {
            true => i64::try_from(decimal::parse(amount, 30, 9)? / 1000).ok()?,
            false => amount.parse::<i64>().ok()?.checked_mul(length)?,
        };
        total = total.checked_add(amount)?;
        let this = IntervalSpan { start: unit, end: unit };
        span = Some(span.map_or(this, |span: IntervalSpan| span.union(this)));
    }
    span.and_then(|span| IntervalSpan::new(span.start, span.end)).map(|span| (total, span))
}

/// Reads a length of time such as `10 minutes`. Months have no fixed length, and are refused.
pub fn duration_micros(text: &str) -> Option<i64> {
    sum_of_units(text).filter(|(_, span)| !span.start.counts_months()).map(|(micros, _)| micros)
}

/// A length of time whose months and days follow the calendar.
#[derive(Clone, Copy, Default)]
pub struct CalendarInterval {
    pub months: i32,
    pub days: i64,
    pub micros: i64,
}

impl CalendarInterval {
    /// Reads `1 month 2 days 3 seconds`.
    pub fn parse(text: &str) -> Option<Self> {
        let mut words = text.split_whitespace().peekable();
        words.next_if(|word| word.eq_ignore_ascii_case("interval"));
        words.peek()?;
        let mut total = Self::default();
        while let Some(amount) = words.next() {
            let (length, span) = sum_of_units(&format!("{amount} {}", words.next()?))?;
            match span.start {
                Unit::Year | Unit::Month => total.months = total.months.checked_add(length.try_into().ok()?)?,
                Unit::Day => total.days = total.days.checked_add(length / Unit::Day.length())?,
                _ => total.micros = total.micros.checked_add(length)?,
            }
        }
        Some(total)
    }
}
