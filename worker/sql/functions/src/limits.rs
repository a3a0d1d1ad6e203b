//! Bounds on the results that can be far larger than their arguments.

use lockstep_sql_types::KernelError;

/// The longest string or binary value that a function may grow.
const MAX_VALUE_BYTES: usize = 16 << 20;
/// The longest array that `sequence` and `array_repeat` may make.
const MAX_ELEMENTS: usize = 1_000_000;
/// The most elements in all the arrays that one call makes for one batch.
const MAX_BATCH_ELEMENTS: usize = 32_000_000;

#[inline]
pub fn check_bytes(bytes: usize) -> Result<(), String> {
    if bytes > MAX_VALUE_BYTES {
        return Err(format!("the result would be over the limit of {} MiB for one value", MAX_VALUE_BYTES >> 20));
    }
    Ok(())
}

pub fn check_elements(elements: usize) -> Result<(), String> {
    if elements > MAX_ELEMENTS {
        return Err(format!("the result would be over the limit of {MAX_ELEMENTS} elements for one array"));
    }
    Ok(())
}

/// No one record is to blame for this, so it fails the whole call, which is then made for fewer records.
pub fn check_batch_elements(elements: usize) -> Result<(), KernelError> {
    if elements > MAX_BATCH_ELEMENTS {
        return Err(KernelError::TooLarge(format!("the arrays would have over {MAX_BATCH_ELEMENTS} elements")));
    }
    Ok(())
}

/// The start of a user's value, in quotes, for an error message.
pub fn excerpt(text: &str) -> String {
    let end = text.floor_char_boundary(100);
    format!("'{}{}'", &text[..end], if end < text.len() { "..." } else { "" })
}
