//! `format_number`, which follows Java's `DecimalFormat`.

use arrow::datatypes::DataType;
use lockstep_sql_types::{Call, Function, Input, Str, coerce, decimal, types};

use crate::compiled::Compiled;
use crate::limits::excerpt;
use crate::numbers::{Digits, Rounding};
use crate::retype::{Retype, Unscaled};
use crate::{BindResult, expect_int, function};

/// Java prints no more places of a double than this.
const MAX_PLACES: usize = 340;

pub fn all() -> Vec<Function> {
    let summary = "A number with thousands separators and `places` decimals, or in a format such as `'#,##0.00'`.";
    vec![function("format_number(number, places | format)", summary, |call| {
        let number = if *call.data_type(0) == types::STRING { None } else { coerce::numeric(call.data_type(0)) };
        let number = number.ok_or_else(|| call.mismatch(0, "a number"))?;
        let Some((precision, scale)) = decimal::precision_and_scale(&number) else {
            return bind::<f64>(call, |number_format, value, out| number_format.write_double(value, out));
        };
        let bound = bind::<Unscaled>(call, move |number_format, value, out| {
            number_format.write(Digits::decimal(value, scale as i8), out);
        });
        Ok(bound?.with_argument_type(0, decimal::bounded(precision, scale)))
    })]
}

fn bind<N: Input>(
    call: &Call,
    write: impl for<'a> Fn(&NumberFormat, N::Value<'a>, &mut String) + Send + Sync + 'static,
) -> BindResult {
    if *call.data_type(1) == DataType::Utf8 {
        let number_format = Compiled::new(call, 1, NumberFormat::parse)?;
        return call.text::<(N, Str)>(move |(value, format), out| {
            write(&*number_format.get(format)?, value, out);
            Ok(true)
        });
    }
    expect_int(call, 1)?;
    call.text::<(N, i32)>(move |(value, places), out| match usize::try_from(places) {
        Ok(places @ ..=MAX_PLACES) => {
            write(&NumberFormat::grouped(places), value, out);
            Ok(true)
        }
        Ok(_) => Err(format!("format_number writes at most {MAX_PLACES} places")),
        Err(_) => Ok(false),
    })
}

#[derive(Default)]
struct NumberFormat {
    prefix: String,
    suffix: String,
    least_whole: usize,
    group: Option<usize>,
    least_places: usize,
    most_places: usize,
    percent: bool,
}

impl NumberFormat {
    fn grouped(places: usize) -> Self {
        Self { least_whole: 1, group: Some(3), least_places: places, most_places: places, ..Self::default() }
    }

    fn parse(format: &str) -> Result<Self, String> {
        if format.is_empty() {
            return Ok(Self::grouped(0));
        }
        let numeric = |c| "#0,.".contains(c);
        let (prefix, rest) = format.split_at(format.find(numeric).unwrap_or(format.len()));
        let (number, suffix) = rest.split_at(rest.find(|c| !numeric(c)).unwrap_or(rest.len()));
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let zeros = |part: &str| part.matches('0').count();
        let affixes = format!("{prefix}{suffix}");
        let understood = number.ends_with(['#', '0'])
            && number.len() <= MAX_PLACES
            && !whole.ends_with(',')
            && !whole.replace(',', "").contains("0#")
            && fraction.trim_start_matches('0').trim_start_matches('#').is_empty()
            && !affixes.contains(|c| numeric(c) || "';‰¤".contains(c))
            && !suffix.starts_with('E')
            && affixes.matches('%').count() < 2;
        if !understood {
            return Err(format!(
                "the number format {} is not supported; use #, 0, a comma and a point, with plain text or % around them",
                excerpt(format)
            ));
        }
        // With a point and no zero at all, Java reads the digit beside the point as a zero.
        let implied = zeros(number) == 0 && number.contains('.');
        Ok(Self {
            prefix: prefix.to_owned(),
            suffix: suffix.to_owned(),
            least_whole: zeros(whole) + usize::from(implied && !whole.is_empty()),
            group: whole.rsplit_once(',').map(|(_, last)| last.len()),
            least_places: zeros(fraction) + usize::from(implied && whole.is_empty()),
            most_places: fraction.len(),
            percent: affixes.contains('%'),
        })
    }

    fn write_double(&self, value: f64, out: &mut String) {
        let value = if self.percent { value * 100.0 } else { value };
        if value.is_nan() {
            out.push_str("NaN");
        } else if value.is_infinite() {
            out.extend([if value < 0.0 { "-" } else { "" }, &self.prefix, "∞", &self.suffix]);
        } else {
            self.write_rounded(&Digits::nearest(value, self.most_places), out);
        }
    }

    fn write(&self, mut digits: Digits, out: &mut String) {
        digits.shift(if self.percent { 2 } else { 0 });
        digits.round(self.most_places as i64, Rounding::HalfEven);
        self.write_rounded(&digits, out);
    }

    fn write_rounded(&self, digits: &Digits, out: &mut String) {
        out.extend([if digits.negative { "-" } else { "" }, &self.prefix]);
        let places = digits.places().max(self.least_places);
        digits.write(self.least_whole.max(usize::from(places == 0)), self.group, places, out);
        out.push_str(&self.suffix);
    }
}
