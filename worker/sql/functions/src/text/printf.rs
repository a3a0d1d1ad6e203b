//! `format_string`, which follows Java's `Formatter`.

use arrow::array::AsArray;
use arrow::datatypes::{self as arrow_types, DataType};
use lockstep_sql_types::{Bound, Call, Column, Function, Input, Inputs, Str, decimal, text, types};

use super::byte_offset;
use crate::compiled::Compiled;
use crate::limits::{check_bytes, excerpt};
use crate::numbers::{Digits, Rounding};
use crate::{BindResult, function};

pub fn all() -> Vec<Function> {
    let summary = "Formats the arguments as Java's `printf` does, with `%s %d %f %e %g %x %o %c %b`.";
    vec![function("format_string(format, expr, ...)", summary, bind).aliases(&["printf"])]
}

fn bind(call: &Call) -> BindResult {
    call.expect_count(1..=usize::MAX)?;
    call.expect_type(0, &Str::data_type())?;
    let mut arguments = call.data_types();
    arguments[0] = types::STRING;
    if let Some(index) = arguments.iter().position(|of| of.is_nested() || *of == types::BINARY) {
        return Err(call.mismatch_with_advice(index, "a simple value", "cast it to STRING"));
    }
    let template = Compiled::new(call, 0, |format| {
        parse(format).ok_or_else(|| format!("the format {} has a `%` that is wrong or not supported", excerpt(format)))
    })?;
    Ok(Bound::new(arguments, types::STRING, move |columns, context| {
        let formats = <(Str,)>::readers(columns)?;
        context.collect::<Str>(|row| {
            let Some((format,)) = <(Str,)>::read(&formats, row) else { return Ok(None) };
            let mut out = String::new();
            for piece in template.get(format)?.iter() {
                match piece {
                    Piece::Text(text) => out.push_str(text),
                    Piece::Field(field) => {
                        let column = columns.get(field.argument).ok_or("the format has more fields than arguments")?;
                        out.push_str(&field.format(&Value::of(column, row))?);
                    }
                }
                check_bytes(out.len())?;
            }
            Ok(Some(out))
        })
    }))
}

/// An argument as Java sees it: dates, timestamps and intervals are the numbers that Spark stores.
enum Value<'a> {
    Null,
    Boolean(bool),
    /// With its width in bits.
    Integer(i64, u32),
    Float(f32),
    Double(f64),
    Decimal(i128, i8),
    Text(&'a str),
}

impl<'a> Value<'a> {
    fn of(column: &'a Column, row: usize) -> Self {
        let array = &column.array;
        let index = column.index(row);
        macro_rules! native {
            ($type:ident) => {
                array.as_primitive::<arrow_types::$type>().value(index)
            };
        }
        match array.data_type() {
            _ if column.is_null(row) => Self::Null,
            DataType::Boolean => Self::Boolean(array.as_boolean().value(index)),
            DataType::Int8 => Self::Integer(native!(Int8Type).into(), 8),
            DataType::Int16 => Self::Integer(native!(Int16Type).into(), 16),
            DataType::Int32 => Self::Integer(native!(Int32Type).into(), 32),
            DataType::Int64 => Self::Integer(native!(Int64Type), 64),
            DataType::Date32 => Self::Integer(native!(Date32Type).into(), 32),
            DataType::Interval(_) => Self::Integer(native!(IntervalYearMonthType).into(), 32),
            DataType::Timestamp(..) => Self::Integer(native!(TimestampMicrosecondType), 64),
            DataType::Duration(_) => Self::Integer(native!(DurationMicrosecondType), 64),
            DataType::Float32 => Self::Float(native!(Float32Type)),
            DataType::Float64 => Self::Double(native!(Float64Type)),
            DataType::Decimal128(_, scale) => Self::Decimal(native!(Decimal128Type), *scale),
            _ => array.as_string_opt::<i32>().map_or(Self::Null, |strings| Self::Text(strings.value(index))),
        }
    }

    fn text(&self) -> String {
        let mut out = String::new();
        match *self {
            Self::Null => out.push_str("null"),
            Self::Boolean(value) => out = value.to_string(),
            Self::Integer(value, _) => out = value.to_string(),
            Self::Float(value) => text::write_float(value, &mut out),
            Self::Double(value) => text::write_double(value, &mut out),
            Self::Decimal(value, scale) => decimal::write(value, scale, &mut out),
            Self::Text(text) => out.push_str(text),
        }
        out
    }
}

enum Piece {
    Text(String),
    Field(Field),
}

/// One `%[argument$][flags][width][.precision]conversion`.
struct Field {
    argument: usize,
    flags: String,
    width: usize,
    precision: Option<usize>,
    conversion: char,
    upper: bool,
}

fn parse(format: &str) -> Option<Vec<Piece>> {
    fn take<'a>(rest: &mut &'a str, allowed: &str) -> &'a str {
        let (taken, left) = rest.split_at(rest.find(|c| !allowed.contains(c)).unwrap_or(rest.len()));
        *rest = left;
        taken
    }
    let number = |rest: &mut &str| match take(rest, "0123456789") {
        "" => Some(0),
        digits => digits.parse::<u16>().ok().map(usize::from),
    };
    let mut pieces = Vec::new();
    let mut rest = format;
    let mut ordinary = 0;
    let mut previous = 0;
    while let Some((text, after)) = rest.split_once('%') {
        pieces.push(Piece::Text(text.to_owned()));
        if let Some(left) = after.strip_prefix(['%', 'n']) {
            pieces.push(Piece::Text(if after.starts_with('%') { "%" } else { "\n" }.to_owned()));
            rest = left;
            continue;
        }
        rest = after;
        let explicit = number(&mut rest).zip(rest.strip_prefix('$'));
        rest = explicit.map_or(after, |(_, left)| left);
        let flags = take(&mut rest, "-#+ 0,(<").to_owned();
        let width = number(&mut rest)?;
        let precision = if take(&mut rest, ".").is_empty() { None } else { Some(number(&mut rest)?) };
        let letter = rest.chars().next().filter(|letter| "sSbBcCdoxXeEfgG".contains(*letter))?;
        rest = &rest[1..];
        previous = match explicit {
            _ if flags.contains('<') => previous,
            Some((argument, _)) => argument,
            None => {
                ordinary += 1;
                ordinary
            }
        };
        let conversion = letter.to_ascii_lowercase();
        let upper = letter.is_ascii_uppercase();
        let field = Field { argument: previous, flags, width, precision, conversion, upper };
        if !field.is_valid() {
            return None;
        }
        pieces.push(Piece::Field(field));
    }
    pieces.push(Piece::Text(rest.to_owned()));
    Some(pieces)
}

impl Field {
    fn has(&self, flag: char) -> bool {
        self.flags.contains(flag)
    }

    fn is_valid(&self) -> bool {
        let allowed = match self.conversion {
            'd' | 'f' | 'g' => "<-+ 0,(",
            'e' => "<-+ 0(",
            'o' | 'x' => "<-#0",
            _ => "<-",
        };
        self.argument > 0
            && self.flags.chars().all(|flag| allowed.contains(flag))
            && (self.width > 0 || !self.flags.contains(['-', '0']))
            && !(self.has('-') && self.has('0') || self.has('+') && self.has(' '))
            && (self.precision.is_none() || !"cdox".contains(self.conversion))
    }

    fn format(&self, value: &Value) -> Result<String, String> {
        let cut = |text: String| text[..byte_offset(&text, self.precision.unwrap_or(usize::MAX))].to_owned();
        let text = match (self.conversion, value) {
            ('b', _) => cut((!matches!(value, Value::Null | Value::Boolean(false))).to_string()),
            ('s', _) | (_, Value::Null) => cut(value.text()),
            ('c', Value::Integer(code, ..=32)) => {
                u32::try_from(*code).ok().and_then(char::from_u32).ok_or("%c was given no character's code")?.into()
            }
            ('d', Value::Integer(number, _)) => self.number(Digits::decimal((*number).into(), 0)),
            ('o' | 'x', Value::Integer(number, bits)) => {
                let unsigned = *number as u64 & (u64::MAX >> (64 - bits));
                let (mark, digits) = if self.conversion == 'o' {
                    ("0", format!("{unsigned:o}"))
                } else {
                    ("0x", format!("{unsigned:x}"))
                };
                self.zero_padded(if self.has('#') { mark } else { "" }, &digits, "")
            }
            ('e' | 'f' | 'g', Value::Float(number)) => self.double((*number).into()),
            ('e' | 'f' | 'g', Value::Double(number)) => self.double(*number),
            (_, Value::Decimal(..)) => return Err("only %s can format a DECIMAL; cast it to DOUBLE".to_owned()),
            (conversion, _) => return Err(format!("%{conversion} cannot format {}", excerpt(&value.text()))),
        };
        let text = if self.upper { text.to_uppercase() } else { text };
        let padding = " ".repeat(self.width.saturating_sub(text.encode_utf16().count()));
        Ok(if self.has('-') { text + &padding } else { padding + &text })
    }

    fn signs(&self, negative: bool) -> (&'static str, &'static str) {
        match negative {
            true if self.has('(') => ("(", ")"),
            true => ("-", ""),
            false if self.has('+') => ("+", ""),
            false if self.has(' ') => (" ", ""),
            false => ("", ""),
        }
    }

    fn zero_padded(&self, before: &str, digits: &str, after: &str) -> String {
        let width = if self.has('0') { self.width.saturating_sub(before.len() + after.len()) } else { 0 };
        format!("{before}{digits:0>width$}{after}")
    }

    fn double(&self, value: f64) -> String {
        let (before, after) = self.signs(value < 0.0);
        match value {
            _ if value.is_nan() => "NaN".to_owned(),
            _ if value.is_infinite() => format!("{before}Infinity{after}"),
            _ => self.number(Digits::shortest(value)),
        }
    }

    fn number(&self, mut digits: Digits) -> String {
        let mut places = self.precision.unwrap_or(if self.conversion == 'd' { 0 } else { 6 }) as i64;
        let mut exponent = None;
        if matches!(self.conversion, 'e' | 'g') {
            places = if self.conversion == 'g' { places.max(1) - 1 } else { places };
            digits.round(places - digits.exponent(), Rounding::HalfUp);
            if self.conversion == 'g' && (-4..=places).contains(&digits.exponent()) {
                places -= digits.exponent();
            } else {
                exponent = Some(digits.exponent());
                digits.shift(-digits.exponent());
            }
        }
        digits.round(places, Rounding::HalfUp);
        let mut text = String::new();
        digits.write(1, self.has(',').then_some(3), places as usize, &mut text);
        if let Some(exponent) = exponent {
            text += &format!("e{exponent:+03}");
        }
        let (before, after) = self.signs(digits.negative);
        self.zero_padded(before, &text, after)
    }
}
