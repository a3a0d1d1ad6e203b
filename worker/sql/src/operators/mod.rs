//! Operators, and the functions that are so close to the language that the planner keeps them.

pub mod access;
mod arithmetic;
pub mod comparison;
pub mod decimals;
pub mod intervals;
pub mod temporal;
pub mod window;

use lockstep_sql_types::{Bound, Call, Function, KernelError, Nullable, Optional, Str, types};

/// The operators, under the names that the parser gives them, and the functions that stand for them.
pub fn all() -> Vec<Function> {
    let mut functions = arithmetic::functions();
    functions.extend(comparison::functions());
    functions.extend([
        Function::new("[]", "value[index]", "An array's element, counted from 0, or a map's value.", access::index),
        Function::new(
            "named_struct",
            "named_struct(name, value, ...)",
            "A struct with these fields.",
            access::named_struct,
        ),
        Function::new("raise_error", "raise_error(message)", "Fails the row.", raise_error),
        Function::new(
            "assert_true",
            "assert_true(condition[, message])",
            "Fails the row unless the condition is true.",
            assert_true,
        ),
    ]);
    functions
}

/// Turns a kernel that can only fail or give null into one of type `VOID`.
fn void(bound: Bound) -> Bound {
    Bound::new(bound.arguments, types::VOID, move |columns, context| {
        (bound.kernel)(columns, context)?;
        Ok(arrow::array::new_null_array(&types::VOID, context.rows))
    })
}

fn raised(message: &str) -> String {
    format!("[USER_RAISED_EXCEPTION] {}", message.chars().take(1000).collect::<String>())
}

fn raise_error(call: &Call) -> Result<Bound, KernelError> {
    call.rows::<(Nullable<Str>,), bool>(|(message,)| Err(raised(message.unwrap_or("null")))).map(void)
}

fn assert_true(call: &Call) -> Result<Bound, KernelError> {
    let bound = call.rows::<(Nullable<bool>, Optional<Nullable<Str>>), bool>(|(holds, message)| match holds {
        Some(true) => Ok(None),
        _ => Err(raised(message.flatten().unwrap_or("the condition of assert_true is not true"))),
    });
    bound.map(void)
}

/// The error for operands that an operator does not take.
fn mismatch(call: &Call) -> KernelError {
    let operands: Vec<String> = call.arguments.iter().map(|argument| types::sql_name(&argument.data_type)).collect();
    format!("[DATATYPE_MISMATCH] `{}` cannot be applied to {}; add a CAST", call.name, operands.join(" and ")).into()
}
