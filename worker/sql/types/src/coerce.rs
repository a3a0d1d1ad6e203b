//! The conversions that Spark makes without being asked, under its ANSI rules.

use arrow::datatypes::DataType;

use crate::{decimal, types};

/// Whether an argument of type `from` is accepted where a function expects `to`.
pub fn can_implicitly_cast(from: &DataType, to: &DataType) -> bool {
    if let (Some(from), Some(to)) = (types::entry_of(from), types::entry_of(to)) {
        return can_implicitly_cast(from.0, to.0) && can_implicitly_cast(from.1, to.1);
    }
    match (from, to) {
        _ if from == to => true,
        (DataType::Null, _) => true,
        (DataType::List(from), DataType::List(to)) => can_implicitly_cast(from.data_type(), to.data_type()),
        (DataType::Struct(from), DataType::Struct(to)) => {
            from.len() == to.len()
                && from.iter().zip(to).all(|(a, b)| can_implicitly_cast(a.data_type(), b.data_type()))
        }
        _ if from.is_nested() || to.is_nested() || to.is_null() => false,
        (DataType::Utf8, _) | (_, DataType::Utf8) => true,
        _ => from.is_numeric() && to.is_numeric() || types::is_datetime(from) && types::is_datetime(to),
    }
}

/// The type of an argument where any number is expected: strings and `NULL` are read as `DOUBLE`.
pub fn numeric(data_type: &DataType) -> Option<DataType> {
    match data_type {
        DataType::Null | DataType::Utf8 => Some(types::DOUBLE),
        _ => data_type.is_numeric().then(|| data_type.clone()),
    }
}

/// The type that values of all these types are converted to in `CASE`, `array(...)`, `IN` and `UNION`.
pub fn common_type<'a>(data_types: impl IntoIterator<Item = &'a DataType>) -> Option<DataType> {
    data_types.into_iter().try_fold(types::VOID, |common, next| wider_type(&common, next))
}

/// The common type of two. A string beside another simple type takes that type, or `BIGINT` or `DOUBLE` for a number.
pub fn wider_type(left: &DataType, right: &DataType) -> Option<DataType> {
    widen(left, right, true)
}

/// As [`wider_type`], but a string matches only a string: the rule of `greatest`, `least` and the array functions.
pub fn wider_type_without_strings(left: &DataType, right: &DataType) -> Option<DataType> {
    widen(left, right, false)
}

fn widen(left: &DataType, right: &DataType, strings: bool) -> Option<DataType> {
    if let (Some(left), Some(right)) = (types::entry_of(left), types::entry_of(right)) {
        return Some(types::map(widen(left.0, right.0, false)?, widen(left.1, right.1, strings)?));
    }
    match (left, right) {
        _ if left == right => Some(left.clone()),
        (DataType::Null, other) | (other, DataType::Null) => Some(other.clone()),
        (DataType::List(left), DataType::List(right)) => {
            widen(left.data_type(), right.data_type(), strings).map(types::array)
        }
        (DataType::Struct(left), DataType::Struct(right)) if left.len() == right.len() => {
            let fields = left.iter().zip(right).map(|(left, right)| {
                if left.name().to_lowercase() != right.name().to_lowercase() {
                    return None;
                }
                Some((left.name(), widen(left.data_type(), right.data_type(), strings)?))
            });
            fields.collect::<Option<Vec<_>>>().map(types::structure)
        }
        (DataType::Utf8, other) | (other, DataType::Utf8) => match other {
            _ if !strings || other.is_nested() || types::is_interval(other) => None,
            _ if types::is_integral(other) => Some(types::BIGINT),
            _ if other.is_numeric() => Some(types::DOUBLE),
            _ => Some(other.clone()),
        },
        _ if types::is_datetime(left) && types::is_datetime(right) => {
            let instant = types::timestamp();
            Some(if *left == instant || *right == instant { instant } else { types::TIMESTAMP_NTZ })
        }
        _ if left.is_numeric() && right.is_numeric() => wider_number(left, right),
        _ => None,
    }
}

fn wider_number(left: &DataType, right: &DataType) -> Option<DataType> {
    if left.is_floating() || right.is_floating() {
        // An integer beside a FLOAT would lose digits in it, so only two FLOATs stay one.
        return Some(types::DOUBLE);
    }
    if types::is_integral(left) && types::is_integral(right) {
        return Some(if left.primitive_width() > right.primitive_width() { left.clone() } else { right.clone() });
    }
    let (left_precision, left_scale) = decimal::precision_and_scale(left)?;
    let (right_precision, right_scale) = decimal::precision_and_scale(right)?;
    let whole_digits = (left_precision - left_scale).max(right_precision - right_scale);
    let scale = left_scale.max(right_scale).min(decimal::MAX_PRECISION - whole_digits);
    Some(decimal::bounded(whole_digits + scale, scale))
}
