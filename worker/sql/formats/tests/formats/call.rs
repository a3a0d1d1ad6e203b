//! Binds a function and runs it on a batch, as the planner does.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BinaryArray, RecordBatch, StringArray};
use arrow::buffer::OffsetBuffer;
use chrono_tz::UTC;
use lockstep_sql_formats::{Registry, json_lines};
use lockstep_sql_types::{Argument, Bound, Call, Column, Context, Function, KernelError, types};
use rand::Rng;
use rand::rngs::StdRng;

pub fn strings<S: AsRef<str>>(values: impl IntoIterator<Item = S>) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(values))
}

pub fn binaries<B: AsRef<[u8]>>(values: impl IntoIterator<Item = B>) -> ArrayRef {
    Arc::new(BinaryArray::from_iter_values(values))
}

pub fn text(value: &str) -> ArrayRef {
    strings([value])
}

pub fn options(pairs: &[(&str, &str)]) -> ArrayRef {
    let names = strings(pairs.iter().map(|pair| pair.0));
    let values = strings(pairs.iter().map(|pair| pair.1));
    types::map_array(OffsetBuffer::from_lengths([pairs.len()]), names, values, None).unwrap()
}

/// A call that has been planned.
pub struct Planned {
    pub bound: Bound,
    constants: Vec<ArrayRef>,
}

/// What a batch gave.
pub struct Outcome {
    pub array: ArrayRef,
    /// Each row as JSON with its nulls, or `failed: ` and why.
    pub rows: Vec<String>,
}

impl Planned {
    /// Plans `function` for columns like `data`, followed by `constants`.
    pub fn new(function: &Function, data: &[ArrayRef], constants: &[ArrayRef]) -> Result<Self, KernelError> {
        let argument = |array: &ArrayRef, constant: bool| Argument {
            data_type: array.data_type().clone(),
            constant: constant.then(|| array.clone()),
            name: None,
        };
        let arguments = data.iter().map(|array| argument(array, false));
        let arguments = arguments.chain(constants.iter().map(|array| argument(array, true))).collect();
        let bound = function.bind(&Call { name: function.name.clone(), arguments, zone: UTC })?;
        Ok(Self { bound, constants: constants.to_vec() })
    }

    pub fn named(
        name: &str,
        registry: Option<&Registry>,
        data: &ArrayRef,
        constants: &[ArrayRef],
    ) -> Result<Self, KernelError> {
        let function = lockstep_sql_formats::all(registry).into_iter().find(|function| function.name == name);
        Self::new(&function.unwrap(), std::slice::from_ref(data), constants)
    }

    pub fn run(&self, data: &[ArrayRef]) -> Result<Outcome, KernelError> {
        let varying = data.iter().cloned().map(Column::varying);
        let columns: Vec<_> = varying.chain(self.constants.iter().cloned().map(Column::constant)).collect();
        let mut context = Context::new(data[0].len(), 0, UTC);
        let array = (self.bound.kernel)(&columns, &mut context)?;
        array.to_data().validate_full().unwrap();
        assert_eq!((array.data_type(), array.len()), (&self.bound.returns, context.rows));
        let lines = json_lines(&RecordBatch::try_from_iter([("r", array.clone())]).unwrap(), UTC).unwrap();
        let mut rows: Vec<_> = lines.iter().map(|line| line[r#"{"r":"#.len()..line.len() - 1].to_owned()).collect();
        for failure in context.failures {
            assert_eq!(rows[failure.row], "null");
            rows[failure.row] = format!("failed: {}", failure.message);
        }
        Ok(Outcome { array, rows })
    }
}

/// Plans and runs a function that needs no registry.
pub fn run(name: &str, data: &ArrayRef, constants: &[ArrayRef]) -> Outcome {
    Planned::named(name, None, data, constants).unwrap().run(std::slice::from_ref(data)).unwrap()
}

/// Why a call is refused when it is planned.
pub fn refusal(name: &str, data: &ArrayRef, constants: &[ArrayRef]) -> String {
    Planned::named(name, None, data, constants).err().expect("the call was accepted").to_string()
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{text:?} lacks {part:?}");
}

/// Checks that each row gives the same in the batch as alone, so that a bad row leaves nothing behind.
pub fn assert_rows_are_independent(name: &str, data: &ArrayRef, constants: &[ArrayRef]) {
    let planned = Planned::named(name, None, data, constants).unwrap();
    for (row, together) in planned.run(std::slice::from_ref(data)).unwrap().rows.iter().enumerate() {
        let alone = data.slice(row, 1);
        assert_eq!(&planned.run(std::slice::from_ref(&alone)).unwrap().rows[0], together, "{alone:?}");
    }
}

/// `good` with up to two bytes dropped, added or changed, or cut short.
pub fn damage(random: &mut StdRng, good: &[u8], alphabet: &[u8]) -> Vec<u8> {
    let mut bytes = good.to_vec();
    for _ in 0..random.random_range(0..3) {
        let at = random.random_range(0..=bytes.len());
        let other = alphabet[random.random_range(0..alphabet.len())];
        match random.random_range(0..7) {
            0 | 1 if at < bytes.len() => drop(bytes.remove(at)),
            2 | 3 if at < bytes.len() => bytes[at] = other,
            4 => bytes.truncate(at),
            _ => bytes.insert(at, other),
        }
    }
    bytes
}
