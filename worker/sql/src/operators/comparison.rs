//! Comparisons and tests.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::sync::{Arc, Mutex, PoisonError};

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Datum};
use arrow::compute::kernels::cmp;
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use lockstep_sql_types::{Bound, Call, Column, Function, KernelError, Nullable, cast, coerce, order, types};

use super::mismatch;

type CompareKernel = fn(&dyn Datum, &dyn Datum) -> Result<BooleanArray, ArrowError>;

pub fn functions() -> Vec<Function> {
    let compare = |symbol: &str, summary: &str, vectorised: CompareKernel, holds: fn(Ordering) -> bool| {
        Function::new(symbol, &format!("a {symbol} b"), summary, move |call| bind(call, vectorised, holds))
    };
    vec![
        compare("=", "Equal; also written `==`.", cmp::eq, Ordering::is_eq),
        compare("!=", "Not equal; also written `<>`.", cmp::neq, Ordering::is_ne),
        compare("<=>", "Equal, or both null.", cmp::not_distinct, Ordering::is_eq),
        compare("<", "Less.", cmp::lt, Ordering::is_lt),
        compare("<=", "Less or equal.", cmp::lt_eq, Ordering::is_le),
        compare(">", "Greater.", cmp::gt, Ordering::is_gt),
        compare(">=", "Greater or equal.", cmp::gt_eq, Ordering::is_ge),
        Function::new("not", "NOT a", "The opposite.", |call| call.rows::<(bool,), bool>(|(value,)| Ok(Some(!value)))),
        Function::new("isnull", "isnull(expr)", "`expr IS NULL`.", |call| test(call, arrow::compute::is_null)),
        Function::new("isnotnull", "isnotnull(expr)", "`expr IS NOT NULL`.", |call| {
            test(call, arrow::compute::is_not_null)
        }),
        Function::new("isnan", "isnan(expr)", "Whether a number is NaN.", |call| {
            call.rows::<(Nullable<f64>,), bool>(|(value,)| Ok(Some(value.is_some_and(f64::is_nan))))
        }),
    ]
}

/// The type in which two values are compared. Unlike elsewhere, the names of structs' fields need not match.
pub fn comparable_type(left: &DataType, right: &DataType) -> Option<DataType> {
    let common = match (left, right) {
        (DataType::Struct(left), DataType::Struct(right)) if left.len() == right.len() => {
            let fields =
                left.iter().zip(right).map(|(a, b)| Some((a.name(), comparable_type(a.data_type(), b.data_type())?)));
            types::structure(fields.collect::<Option<Vec<_>>>()?)
        }
        _ => coerce::wider_type(left, right)?,
    };
    (types::is_orderable(&common) && cast::can_cast(left, &common)).then_some(common)
}

fn bind(call: &Call, vectorised: CompareKernel, holds: fn(Ordering) -> bool) -> Result<Bound, KernelError> {
    call.expect_count(2..=2)?;
    let common = comparable_type(call.data_type(0), call.data_type(1)).ok_or_else(|| mismatch(call))?;
    let common = if common.is_null() { types::INT } else { common };
    let nulls_compare = call.name == "<=>";
    Ok(Bound::new(vec![common.clone(); 2], types::BOOLEAN, move |columns, context| {
        let left = &columns[0];
        let right = &columns[1];
        if !common.is_nested() {
            let normal = |column: &Column| {
                order::normalise(&column.array).map(|array| Column { array, constant: column.constant })
            };
            return Ok(Arc::new(vectorised(&normal(left)?, &normal(right)?)?));
        }
        let compare = order::comparator(&left.array, &right.array)?;
        context.collect::<bool>(|row| {
            let known = nulls_compare || !left.is_null(row) && !right.is_null(row);
            Ok(known.then(|| holds(compare(left.index(row), right.index(row)))))
        })
    }))
}

fn test(call: &Call, test: fn(&dyn Array) -> Result<BooleanArray, ArrowError>) -> Result<Bound, KernelError> {
    call.expect_count(1..=1)?;
    Ok(Bound::new(call.data_types(), types::BOOLEAN, move |columns, context| {
        Ok(Arc::new(test(&columns[0].expand(context.rows)?)?))
    }))
}

type KeySet = Arc<HashSet<Box<[u8]>>>;

/// The last list that a call was given, as a set. A static table's list may be long, and comes again for each slice.
#[derive(Default)]
struct InSetCache(Mutex<Option<(ArrayRef, KeySet)>>);

impl InSetCache {
    fn of(&self, list: &ArrayRef) -> Result<KeySet, ArrowError> {
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, keys)) = known.as_ref().filter(|(last, _)| Arc::ptr_eq(last, list)) {
            return Ok(keys.clone());
        }
        let keys = order::keys(&list.as_list::<i32>().value(0))?;
        let keys: KeySet = Arc::new(keys.iter().map(|key| key.data().into()).collect());
        *known = Some((list.clone(), keys.clone()));
        Ok(keys)
    }
}

/// `value IN list`, where the list is one array for all rows.
pub fn membership(data_type: &DataType) -> Bound {
    let known = InSetCache::default();
    Bound::new(vec![data_type.clone(), types::array(data_type.clone())], types::BOOLEAN, move |columns, context| {
        let value = &columns[0];
        let list = columns[1].array.as_list::<i32>().value(0);
        let values = order::keys(&value.array)?;
        let members = known.of(&columns[1].array)?;
        let when_absent = (list.logical_null_count() == 0).then_some(false);
        context.collect::<bool>(|row| {
            Ok(match row {
                _ if list.is_empty() => Some(false),
                _ if value.is_null(row) => None,
                _ if members.contains(values.row(value.index(row)).data()) => Some(true),
                _ => when_absent,
            })
        })
    })
}
