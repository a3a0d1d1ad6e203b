//! Functions of arrays and maps, and those that choose among values of any type.
//!
//! They never look at a value's type: each works out which input values make up a row's result, and `gather` copies them.

mod arrays;
mod choose;
mod gather;
mod lookup;
mod maps;
mod sequence;
mod sets;

pub use arrays::{concat, reverse};
use arrow::datatypes::DataType;
pub use choose::choose;
pub use gather::{Entries, make_maps};
use lockstep_sql_types::{Call, Function, KernelError, coerce, types};

pub fn all() -> Vec<Function> {
    let groups = [arrays::all(), sets::all(), lookup::all(), maps::all(), sequence::all(), choose::all()];
    groups.into_iter().flatten().collect()
}

/// The element type of an argument that must be an array.
fn element(call: &Call, index: usize) -> Result<DataType, KernelError> {
    types::element_of(call.data_type(index)).cloned().ok_or_else(|| call.mismatch(index, "an ARRAY"))
}

/// As [`element`], where Spark also takes a bare `NULL`.
fn element_or_void(call: &Call, index: usize) -> Result<DataType, KernelError> {
    if call.data_type(index).is_null() { Ok(types::VOID) } else { element(call, index) }
}

/// The type that values must be converted to, to share an array.
fn common(call: &Call, data_types: &[DataType]) -> Result<DataType, KernelError> {
    coerce::common_type(data_types).ok_or_else(|| mixed_types_error(call, data_types))
}

/// The type that values must be converted to, to be compared. A string is never compared with a number here.
fn comparable(call: &Call, data_types: &[DataType]) -> Result<DataType, KernelError> {
    let widest = data_types.iter().try_fold(types::VOID, |all, next| coerce::wider_type_without_strings(&all, next));
    let widest = widest.ok_or_else(|| mixed_types_error(call, data_types))?;
    if !types::is_orderable(&widest) {
        return Err(format!("[DATATYPE_MISMATCH] {} cannot compare maps", call.name).into());
    }
    Ok(widest)
}

/// The type in which an element is compared with a value. Unlike elsewhere, an integer beside a `FLOAT` becomes one.
fn search_type(call: &Call, given: &[DataType]) -> Result<DataType, KernelError> {
    let is_float =
        given.contains(&types::FLOAT) && given.iter().all(|of| *of == types::FLOAT || types::is_integral(of));
    if is_float { Ok(types::FLOAT) } else { comparable(call, given) }
}

/// As [`search_type`], for the functions that Spark does not let change a decimal's type.
fn tightest_common_type(call: &Call, given: &[DataType]) -> Result<DataType, KernelError> {
    let common = search_type(call, given)?;
    let changed = given.iter().any(|of| matches!(of, DataType::Decimal128(..)) && *of != common);
    if changed { Err(mixed_types_error(call, given)) } else { Ok(common) }
}

fn mixed_types_error(call: &Call, data_types: &[DataType]) -> KernelError {
    let names: Vec<_> = data_types.iter().map(types::sql_name).collect();
    format!("[DATATYPE_MISMATCH] {} needs values of one type, but was given {}", call.name, names.join(", ")).into()
}
