//! Operators, and the functions that are so close to the language that the planner keeps them.

pub mod access;
mod arithmetic;
pub mod comparison;
pub mod decimals;
pub mod intervals;
pub mod temporal;
pub mod window;

use lockstep_sql_types::{Bound, Call, Function, KernelError, Nullable, Optional, Str, types};

pub const TOO_MANY_ROWS: &str =
    "[SCALAR_SUBQUERY_TOO_MANY_ROWS] a subquery that is used as a value returned several rows";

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
        Function::new(
            "window_time",
            "window_time(window)",
            "The last instant of a window or a session: a microsecond before its end.",
            window::time,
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

/// Takes the number of a scalar subquery's rows. True unless there are several, which fails the row.
pub fn at_most_one_row(call: &Call) -> Result<Bound, KernelError> {
    call.rows::<(i64,), bool>(|(rows,)| if rows > 1 { Err(TOO_MANY_ROWS.to_owned()) } else { Ok(Some(true)) })
}

/// The error for operands that an operator does not take.
fn mismatch(call: &Call) -> KernelError {
    let operands: Vec<String> = call.arguments.iter().map(|argument| types::sql_name(&argument.data_type)).collect();
    format!("[DATATYPE_MISMATCH] `{}` cannot be applied to {}; add a CAST", call.name, operands.join(" and ")).into()
}
