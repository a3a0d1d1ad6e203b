//! Files of JSON, one value at a time. Parsed whole, a file could take forty times its size in memory.

use serde_json::Deserializer;
use serde_json::value::RawValue;

const MAX_VALUE_BYTES: usize = 16 << 20;

/// The text of each value that stands on its own, or in an array that does. An error ends them.
pub fn values(text: &str) -> impl Iterator<Item = Result<&str, String>> {
    let bounded = move |value| match str::len(value) {
        ..=MAX_VALUE_BYTES => Ok(value),
        _ => Err(format!(
            "the value that ends on line {} is over the limit of {} MiB",
            last_line(text, value),
            MAX_VALUE_BYTES >> 20
        )),
    };
    let outermost = Deserializer::from_str(text).into_iter::<&RawValue>();
    outermost.flat_map(move |outer| {
        let outer = outer.map(RawValue::get).map_err(|error| format!("it is not JSON: {error}"));
        let inside = outer.as_ref().ok().and_then(|&outer| outer.strip_prefix('['));
        let alone = inside.is_none().then_some(outer);
        alone.into_iter().chain(elements(inside.unwrap_or_default()).map(Ok)).map(move |value| value.and_then(bounded))
    })
}

/// The number of the line on which one of the [`values`] of a text ends.
pub fn last_line(text: &str, value: &str) -> usize {
    text[..value.as_ptr().addr() - text.as_ptr().addr() + value.len()].lines().count()
}

/// Takes what follows the opening bracket of a valid array.
fn elements(mut rest: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let mut values = Deserializer::from_str(rest).into_iter::<&RawValue>();
        let element = values.next()?.ok()?.get();
        rest = rest[values.byte_offset()..].trim_start().strip_prefix(',').unwrap_or_default();
        Some(element)
    })
}
