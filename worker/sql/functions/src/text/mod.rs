//! Functions of strings and binary values. Positions count characters, or bytes of a binary value, from one.

mod build;
mod encoding;
mod format_number;
mod printf;
mod search;
mod slice;

use lockstep_sql_types::{Call, Function, types};

pub fn all() -> Vec<Function> {
    let groups = [build::all(), encoding::all(), search::all(), slice::all(), format_number::all(), printf::all()];
    groups.into_iter().flatten().collect()
}

/// Whether these arguments are all binary, or absent, so that the call works on bytes.
fn are_binary(call: &Call, indices: &[usize]) -> bool {
    indices.iter().filter_map(|index| call.arguments.get(*index)).all(|argument| argument.data_type == types::BINARY)
}

/// Ends a function that writes its result into a buffer.
pub fn write_result(out: &mut String, text: &str) -> Result<bool, String> {
    out.push_str(text);
    Ok(true)
}

/// The byte at which a character starts, counting from zero, or the end of the text.
pub fn byte_offset(text: &str, chars: usize) -> usize {
    match text.get(..chars) {
        Some(head) if head.is_ascii() => chars,
        _ if chars >= text.len() => text.len(),
        _ => text.char_indices().nth(chars).map_or(text.len(), |(offset, _)| offset),
    }
}

/// A count in which a negative number means none.
fn at_least_zero(count: impl Into<i64>) -> usize {
    count.into().max(0) as usize
}
