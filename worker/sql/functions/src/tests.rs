//! Properties of every function. Their answers are checked against Spark's by the cases in `worker/sql/tests`.

use std::collections::HashSet;
use std::sync::{Arc, LazyLock};

use arrow::array::{Array, ArrayRef, Float64Array, Int32Array, Int64Array, NullArray, StringArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::DataType;
use lockstep_sql_types::{Argument, Call, Column, Context, Function, cast, types};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::retype::relabel;

const ROWS: usize = 6;

static FUNCTIONS: LazyLock<Vec<Function>> = LazyLock::new(crate::all);

/// Binds a call, casts its arguments and runs it. `None` if it is refused before it runs.
fn run(function: &Function, columns: &[Column], rows: usize) -> Option<(ArrayRef, Context)> {
    let zone = "America/Los_Angeles".parse().unwrap();
    let argument = |column: &Column| Argument {
        data_type: column.array.data_type().clone(),
        constant: column.constant.then(|| column.array.clone()),
        name: None,
    };
    let call = Call { name: function.name.clone(), arguments: columns.iter().map(argument).collect(), zone };
    let bound = function.bind(&call).ok()?;
    assert_eq!(bound.arguments.len(), columns.len(), "{call:?}");
    let convert = |(column, wanted): (&Column, &DataType)| {
        Some(Column { array: cast::try_cast(&column.array, wanted, zone).ok()?, constant: column.constant })
    };
    let columns = columns.iter().zip(&bound.arguments).map(convert).collect::<Option<Vec<_>>>()?;
    let mut context = Context::new(rows, 0, zone);
    let result = (bound.kernel)(&columns, &mut context).unwrap_or_else(|error| panic!("{call:?}: {error}"));
    assert_eq!((result.data_type(), result.len()), (&bound.returns, rows), "{call:?}");
    Some((result, context))
}

fn strings(values: &[&str]) -> ArrayRef {
    Arc::new(StringArray::from(values.to_vec()))
}

fn ints(values: &[i32]) -> ArrayRef {
    Arc::new(Int32Array::from(values.to_vec()))
}

/// Columns of extreme values of every type.
fn extremes() -> Vec<ArrayRef> {
    let int: ArrayRef =
        Arc::new(Int32Array::from(vec![Some(i32::MIN), Some(-1), Some(0), None, Some(2), Some(i32::MAX)]));
    let long: ArrayRef = Arc::new(Int64Array::from(vec![i64::MIN, -1, 0, 3, i64::MAX - 1, i64::MAX]));
    let double: ArrayRef = Arc::new(Float64Array::from(vec![f64::NAN, -0.0, 5e-324, 2.5, f64::MAX, f64::INFINITY]));
    let text = strings(&["", "é😀 é", "a,b:c", "%5s", "day", "-"]);
    let offsets = OffsetBuffer::<i32>::from_lengths([0, 1, 0, 3, 0, 2]);
    let nulls = Some(vec![true, true, false, true, true, true].into());
    let list = |values: &ArrayRef| types::list_array(offsets.clone(), values.clone(), nulls.clone()).unwrap();
    let void: ArrayRef = Arc::new(NullArray::new(ROWS));
    let pair = types::struct_array([("a", int.clone()), ("b", text.clone())], nulls.clone(), ROWS).unwrap();
    let mut columns = vec![list(&int), list(&text), list(&list(&double)), list(&void), list(&pair), pair, void];
    columns.push(types::map_array(offsets.clone(), text.clone(), int.clone(), nulls.clone()).unwrap());
    columns.extend([types::DATE, types::YEAR_MONTH].map(|of| relabel(&int, &of).unwrap()));
    columns.extend([types::timestamp(), types::TIMESTAMP_NTZ, types::DAY_TIME].map(|of| relabel(&long, &of).unwrap()));
    let cast = |(from, to): (&ArrayRef, DataType)| arrow::compute::cast(from, &to).unwrap();
    let decimals = [(&long, types::decimal(38, 19)), (&int, types::decimal(38, 38))];
    columns.extend(decimals.into_iter().chain([(&text, types::BINARY), (&int, types::BOOLEAN)]).map(cast));
    columns.extend([int.clone(), int, long, double, text.clone(), text]);
    columns
}

#[test]
fn names_are_unique() {
    let mut seen = HashSet::new();
    for name in FUNCTIONS.iter().flat_map(|of| of.aliases.iter().copied().chain([of.name.as_str()])) {
        assert!(seen.insert(name), "{name} is defined twice");
    }
}

#[test]
fn a_row_has_the_same_result_in_any_batch() {
    let extremes = extremes();
    let mut random = StdRng::seed_from_u64(1);
    // A sequence between extremes takes a million steps to reach its limit.
    for function in FUNCTIONS.iter().filter(|function| function.name != "sequence") {
        for _ in 0..150 {
            let count = random.random_range(0..=4);
            let mut column = |_| {
                let array = extremes.choose(&mut random).unwrap();
                let constant = random.random_bool(0.3).then(|| array.slice(random.random_range(0..ROWS), 1));
                constant.map_or_else(|| Column::varying(array.clone()), Column::constant)
            };
            let columns: Vec<Column> = (0..count).map(&mut column).collect();
            let Some((whole, context)) = run(function, &columns, ROWS) else { continue };
            for (start, rows) in [(0, 0), (1, 2), (3, 3)] {
                let cut =
                    |of: &Column| if of.constant { of.clone() } else { Column::varying(of.array.slice(start, rows)) };
                let (part, _) = run(function, &Vec::from_iter(columns.iter().map(cut)), rows).unwrap();
                assert_eq!(&part, &whole.slice(start, rows), "{function:?} of {columns:?}");
            }
            let is_null = |row| whole.logical_nulls().is_some_and(|nulls| nulls.is_null(row));
            assert!(context.failures.iter().all(|failure| is_null(failure.row)), "{function:?} of {columns:?}");
        }
    }
}

#[test]
fn a_result_past_a_limit_fails_only_its_own_row() {
    let text = strings(&["ab", "ab"]);
    let huge = ints(&[2, i32::MAX]);
    let long = strings(&["a", &"a".repeat(10_001)]);
    for (name, arguments, limit) in [
        ("repeat", vec![&text, &huge], "16 MiB"),
        ("lpad", vec![&text, &huge], "16 MiB"),
        ("replace", vec![&long, &strings(&["a", "a"]), &long], "16 MiB"),
        ("regexp_replace", vec![&long, &strings(&["a", "a"]), &long], "16 MiB"),
        ("levenshtein", vec![&long, &long], "at most 100000000"),
        ("array_repeat", vec![&text, &huge], "1000000 elements"),
        ("array_repeat", vec![&long, &ints(&[2_000, 2_000])], "16 MiB"),
        ("sequence", vec![&ints(&[1, 1]), &huge], "1000000 elements"),
    ] {
        let function = FUNCTIONS.iter().find(|function| function.name == name).unwrap();
        let columns: Vec<_> = arguments.into_iter().cloned().map(Column::varying).collect();
        let (result, context) = run(function, &columns, 2).unwrap();
        assert!(result.is_valid(0) && result.is_null(1), "{name}");
        assert!(matches!(&context.failures[..], [only] if only.row == 1 && only.message.contains(limit)), "{name}");
    }
}
