//! Arithmetic on numbers. An overflow or a division by zero fails its row.

use arrow::array::{ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Decimal128Type};
use lockstep_sql_types::{Bound, Call, DayTime, Function, KernelError, YearMonth, coerce, decimal, types};

use super::{decimals, mismatch, temporal};

#[derive(Clone, Copy, PartialEq)]
pub enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    /// `DIV`.
    Quotient,
}

pub fn functions() -> Vec<Function> {
    let strict = |name: &str, usage: &str, summary: &str, operator| {
        Function::new(name, usage, summary, move |call| bind(operator, call))
    };
    let lenient = |name: &str, symbol: &str, operator| {
        let summary = format!("`a {symbol} b`, or null where that fails.");
        Function::new(name, &format!("{name}(a, b)"), &summary, move |call| bind(operator, call).map(Bound::lenient))
    };
    vec![
        strict("+", "a + b", "Adds numbers, or days or an interval to a time.", Operator::Add),
        strict("-", "a - b", "Subtracts numbers, times or intervals.", Operator::Subtract),
        strict("*", "a * b", "Multiplies a number or an interval.", Operator::Multiply),
        strict("/", "a / b", "Divides, with a fraction.", Operator::Divide),
        strict("%", "a % b", "The remainder, with the sign of `a`.", Operator::Remainder).aliases(&["mod"]),
        strict("div", "a DIV b", "Divides, and drops the fraction.", Operator::Quotient),
        lenient("try_add", "+", Operator::Add),
        lenient("try_subtract", "-", Operator::Subtract),
        lenient("try_multiply", "*", Operator::Multiply),
        lenient("try_divide", "/", Operator::Divide),
        lenient("try_mod", "%", Operator::Remainder),
        Function::new("negative", "negative(a)", "`-a`.", negate),
        Function::new("positive", "positive(a)", "`+a`.", |call| {
            let data_type = signed_type(call)?;
            Ok(Bound::new(vec![data_type.clone()], data_type, |columns, context| Ok(columns[0].expand(context.rows)?)))
        }),
        Function::new("&", "a & b", "Bitwise AND.", |call| bitwise(call, |a, b| a & b)),
        Function::new("|", "a | b", "Bitwise OR.", |call| bitwise(call, |a, b| a | b)),
        Function::new("^", "a ^ b", "Bitwise XOR.", |call| bitwise(call, |a, b| a ^ b)),
        Function::new("~", "~a", "Bitwise NOT.", |call| {
            let data_type = integer_type(call)?;
            Ok(narrowed(call.rows::<(i64,), i64>(|(value,)| Ok(Some(!value)))?, data_type))
        }),
    ]
}

pub fn divide_by_zero(operator: Operator) -> String {
    zero_divisor(if operator == Operator::Remainder { "REMAINDER_BY_ZERO" } else { "DIVIDE_BY_ZERO" })
}

pub fn interval_divided_by_zero() -> String {
    zero_divisor("INTERVAL_DIVIDED_BY_ZERO")
}

fn zero_divisor(class: &str) -> String {
    format!("[{class}] division by zero; try_divide and try_mod give NULL instead")
}

/// The message for a binary operator's result that does not fit its type.
pub fn overflow(data_type: &DataType) -> String {
    let class = match data_type {
        DataType::Int8 | DataType::Int16 => "BINARY_ARITHMETIC_OVERFLOW",
        DataType::Decimal128(..) => "NUMERIC_VALUE_OUT_OF_RANGE",
        _ => "ARITHMETIC_OVERFLOW",
    };
    does_not_fit(class, data_type)
}

fn negation_overflow(data_type: &DataType) -> String {
    does_not_fit("ARITHMETIC_OVERFLOW", data_type)
}

fn does_not_fit(class: &str, data_type: &DataType) -> String {
    let name = types::sql_name(data_type);
    format!("[{class}] the result does not fit {name}; try_add and its kin give NULL instead")
}

fn bind(operator: Operator, call: &Call) -> Result<Bound, KernelError> {
    call.expect_count(2..=2)?;
    let left = call.data_type(0);
    let right = call.data_type(1);
    if [left, right].into_iter().any(|side| types::is_datetime(side) || types::is_interval(side)) {
        return temporal::bind(operator, call);
    }
    let common = match coerce::wider_type(left, right) {
        Some(DataType::Null) if operator == Operator::Quotient => types::BIGINT,
        Some(DataType::Null) => types::DOUBLE,
        Some(common) if common.is_numeric() && operator == Operator::Divide && left.is_null() => types::DOUBLE,
        common => common.filter(DataType::is_numeric).ok_or_else(|| mismatch(call))?,
    };
    match common {
        DataType::Decimal128(..) => {
            let precision_and_scale = |side: &DataType| {
                decimal::precision_and_scale(side)
                    .or(decimal::precision_and_scale(&common))
                    .ok_or_else(|| mismatch(call))
            };
            Ok(decimals::bind(operator, precision_and_scale(left)?, precision_and_scale(right)?))
        }
        _ if operator == Operator::Divide => floating(operator, call),
        DataType::Float32 | DataType::Float64 => Ok(narrowed(floating(operator, call)?, common)),
        _ => integers(operator, call, if operator == Operator::Quotient { types::BIGINT } else { common }),
    }
    .map(|bound| match (left, right) {
        // Beside an integer, a string is read as an integer even for a division.
        (DataType::Utf8, other) | (other, DataType::Utf8)
            if operator == Operator::Divide && types::is_integral(other) =>
        {
            from_integers(bound)
        }
        _ => bound,
    })
}

fn from_integers(bound: Bound) -> Bound {
    Bound::new(vec![types::BIGINT; 2], bound.returns, move |columns, context| {
        let mut doubles = columns.to_vec();
        for column in &mut doubles {
            column.array = cast(&column.array, &types::DOUBLE)?;
        }
        (bound.kernel)(&doubles, context)
    })
}

/// Computing in the widest type and narrowing afterwards gives the same results with one kernel for all widths.
fn narrowed(bound: Bound, to: DataType) -> Bound {
    Bound::new(bound.arguments, to.clone(), move |columns, context| Ok(cast(&(bound.kernel)(columns, context)?, &to)?))
}

fn checked(
    result: Option<i64>,
    data_type: &DataType,
    overflow: impl Fn(&DataType) -> String,
) -> Result<Option<i64>, String> {
    let spare_bits = 64 - 8 * data_type.primitive_width().unwrap_or(8);
    result.filter(|value| value << spare_bits >> spare_bits == *value).map(Some).ok_or_else(|| overflow(data_type))
}

fn integers(operator: Operator, call: &Call, returns: DataType) -> Result<Bound, KernelError> {
    let data_type = returns.clone();
    let bound = call.rows::<(i64, i64), i64>(move |(left, right)| {
        let result = match operator {
            Operator::Add => left.checked_add(right),
            Operator::Subtract => left.checked_sub(right),
            Operator::Multiply => left.checked_mul(right),
            _ if right == 0 => return Err(divide_by_zero(operator)),
            Operator::Remainder => Some(left.wrapping_rem(right)),
            Operator::Divide | Operator::Quotient => left.checked_div(right),
        };
        checked(result, &data_type, overflow)
    })?;
    Ok(narrowed(bound, returns))
}

fn floating(operator: Operator, call: &Call) -> Result<Bound, KernelError> {
    if operator == Operator::Quotient {
        return Err(mismatch(call));
    }
    call.rows::<(f64, f64), f64>(move |(left, right)| {
        Ok(Some(match operator {
            Operator::Add => left + right,
            Operator::Subtract => left - right,
            Operator::Multiply => left * right,
            _ if right == 0.0 => return Err(divide_by_zero(operator)),
            Operator::Remainder => left % right,
            Operator::Divide | Operator::Quotient => left / right,
        }))
    })
}

fn signed_type(call: &Call) -> Result<DataType, KernelError> {
    call.expect_count(1..=1)?;
    let given = call.data_type(0);
    coerce::numeric(given).or_else(|| types::is_interval(given).then(|| given.clone())).ok_or_else(|| mismatch(call))
}

fn negate(call: &Call) -> Result<Bound, KernelError> {
    let data_type = signed_type(call)?;
    let returns = data_type.clone();
    match data_type {
        DataType::Decimal128(..) => Ok(Bound::new(vec![data_type.clone()], returns, move |columns, context| {
            let negated = columns[0]
                .expand(context.rows)?
                .as_primitive::<Decimal128Type>()
                .unary::<_, Decimal128Type>(i128::wrapping_neg);
            Ok(std::sync::Arc::new(negated.with_data_type(data_type.clone())) as ArrayRef)
        })),
        DataType::Duration(_) => call
            .rows::<(DayTime,), DayTime>(move |(micros,)| checked(micros.checked_neg(), &data_type, negation_overflow)),
        DataType::Interval(_) => call.rows::<(YearMonth,), YearMonth>(move |(months,)| {
            months.checked_neg().map(Some).ok_or_else(|| negation_overflow(&data_type))
        }),
        DataType::Float32 | DataType::Float64 => {
            Ok(narrowed(call.rows::<(f64,), f64>(|(value,)| Ok(Some(-value)))?, returns))
        }
        _ => Ok(narrowed(
            call.rows::<(i64,), i64>(move |(value,)| checked(value.checked_neg(), &data_type, negation_overflow))?,
            returns,
        )),
    }
}

fn integer_type(call: &Call) -> Result<DataType, KernelError> {
    match coerce::common_type(&call.data_types()) {
        Some(DataType::Null) => Ok(types::INT),
        common => common.filter(types::is_integral).ok_or_else(|| mismatch(call)),
    }
}

fn bitwise(call: &Call, apply: fn(i64, i64) -> i64) -> Result<Bound, KernelError> {
    let data_type = integer_type(call)?;
    Ok(narrowed(call.rows::<(i64, i64), i64>(move |(left, right)| Ok(Some(apply(left, right))))?, data_type))
}
