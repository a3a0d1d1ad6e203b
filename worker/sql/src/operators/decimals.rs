//! Arithmetic on decimals: exact in 256 bits, then rounded half up to the type that Spark gives the result.

use std::sync::Arc;

use arrow::array::{AsArray, Decimal128Array};
use arrow::datatypes::{Decimal128Type, i256};
use lockstep_sql_types::{Bound, decimal, types};

use super::arithmetic::{Operator, divide_by_zero, overflow};

pub fn power_of_ten(exponent: i32) -> i256 {
    i256::from_i128(10).wrapping_pow(exponent.unsigned_abs())
}

/// `None` if the divisor is zero.
pub fn divide_half_up(dividend: i256, divisor: i256) -> Option<i256> {
    let quotient = dividend.checked_div(divisor)?;
    let remainder = dividend.checked_rem(divisor)?.wrapping_abs();
    let rounds_up = remainder >= divisor.wrapping_abs().wrapping_sub(remainder);
    Some(if rounds_up { quotient.wrapping_add(dividend.signum().wrapping_mul(divisor.signum())) } else { quotient })
}

/// Binds an operator to operands of these precisions and scales.
pub fn bind(operator: Operator, left: (i32, i32), right: (i32, i32)) -> Bound {
    let left_whole = left.0 - left.1;
    let right_whole = right.0 - right.1;
    let common_scale = left.1.max(right.1);
    let result_type = match operator {
        Operator::Add | Operator::Subtract => {
            decimal::adjusted(left_whole.max(right_whole) + common_scale + 1, common_scale)
        }
        Operator::Multiply => decimal::adjusted(left.0 + right.0 + 1, left.1 + right.1),
        Operator::Divide => {
            let scale = (left.1 + right.0 + 1).max(6);
            decimal::adjusted(left_whole + right.1 + scale, scale)
        }
        Operator::Remainder => decimal::adjusted(left_whole.min(right_whole) + common_scale, common_scale),
        Operator::Quotient => decimal::bounded(decimal::MAX_PRECISION, 0),
    };
    let (precision, scale) = decimal::precision_and_scale(&result_type).unwrap_or_default();
    // What each operand is multiplied by first, and what the exact result is divided by to get its scale.
    let (left_factor, right_factor, excess) = match operator {
        Operator::Multiply => (0, 0, left.1 + right.1 - scale),
        Operator::Divide => (scale - left.1 + right.1, 0, 0),
        Operator::Quotient => (common_scale - left.1, common_scale - right.1, 0),
        _ => (common_scale - left.1, common_scale - right.1, common_scale - scale),
    };
    let [left_factor, right_factor, excess] = [left_factor, right_factor, excess].map(power_of_ten);
    let compute = move |left: i128, right: i128| {
        let left = i256::from_i128(left).checked_mul(left_factor)?;
        let right = i256::from_i128(right).checked_mul(right_factor)?;
        let exact = match operator {
            Operator::Add => left.checked_add(right),
            Operator::Subtract => left.checked_sub(right),
            Operator::Multiply => left.checked_mul(right),
            Operator::Divide => divide_half_up(left, right),
            Operator::Remainder => left.checked_rem(right),
            Operator::Quotient => left.checked_div(right),
        };
        let rounded = if excess == i256::ONE { exact? } else { divide_half_up(exact?, excess)? }.to_i128()?;
        let fits = if operator == Operator::Quotient {
            i64::try_from(rounded).is_ok()
        } else {
            decimal::fits(rounded, precision as u8)
        };
        fits.then_some(rounded)
    };
    let divides = matches!(operator, Operator::Divide | Operator::Remainder | Operator::Quotient);
    let returns = if operator == Operator::Quotient { types::BIGINT } else { result_type.clone() };
    let operands = vec![decimal::bounded(left.0, left.1), decimal::bounded(right.0, right.1)];
    Bound::new(operands, returns.clone(), move |columns, context| {
        let left = columns[0].expand(context.rows)?;
        let right = columns[1].expand(context.rows)?;
        let pairs = left.as_primitive::<Decimal128Type>().iter().zip(right.as_primitive::<Decimal128Type>());
        let results = pairs.enumerate().map(|(row, (left, right))| {
            let result = match (left?, right?) {
                (_, 0) if divides => Err(divide_by_zero(operator)),
                (left, right) => compute(left, right).map(Some).ok_or_else(|| overflow(&returns)),
            };
            context.report(row, result)
        });
        let results: arrow::array::ArrayRef =
            Arc::new(results.collect::<Decimal128Array>().with_data_type(result_type.clone()));
        Ok(if operator == Operator::Quotient { arrow::compute::cast(&results, &returns)? } else { results })
    })
}
