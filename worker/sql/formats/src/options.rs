//! The `map('name', 'value', ...)` argument that most of these functions take.

use lockstep_sql_types::{Call, KernelError};

/// Options by name, in any case. Each is taken by the code that honours it, and [`Options::finish`] refuses the rest.
pub(crate) struct Options {
    function: String,
    given: Vec<(String, String)>,
    known: Vec<&'static str>,
}

impl Options {
    /// The options in argument `index`, which may be absent.
    pub(crate) fn of(call: &Call, index: usize) -> Result<Self, KernelError> {
        Ok(Self { function: call.name.clone(), given: call.options(index)?, known: Vec::new() })
    }

    pub(crate) fn take(&mut self, name: &'static str) -> Option<String> {
        self.known.push(name);
        self.given.extract_if(.., |(given, _)| given.eq_ignore_ascii_case(name)).last().map(|(_, value)| value)
    }

    /// Takes an option that `parse` must accept. `wanted` says what it accepts.
    pub(crate) fn parsed<T>(
        &mut self,
        name: &'static str,
        wanted: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>, String> {
        let Some(value) = self.take(name) else { return Ok(None) };
        let refuse = || format!("the option {name} of {} must be {wanted}, but is '{value}'", self.function);
        parse(&value).map(Some).ok_or_else(refuse)
    }

    pub(crate) fn flag(&mut self, name: &'static str, default: bool) -> Result<bool, String> {
        Ok(self.parsed(name, "true or false", |value| value.to_lowercase().parse().ok())?.unwrap_or(default))
    }

    /// Takes an option of which only one value is implemented.
    pub(crate) fn only(&mut self, name: &'static str, supported: &str) -> Result<(), String> {
        self.parsed(name, supported, |value| value.eq_ignore_ascii_case(supported).then_some(())).map(drop)
    }

    pub(crate) fn mode(&mut self, default: Mode) -> Result<Mode, String> {
        let mode = self.parsed("mode", "PERMISSIVE or FAILFAST", |value| match value.to_uppercase().as_str() {
            "PERMISSIVE" => Some(Mode::Permissive),
            "FAILFAST" => Some(Mode::FailFast),
            _ => None,
        });
        Ok(mode.map_err(|why| format!("[PARSE_MODE_UNSUPPORTED] {why}"))?.unwrap_or(default))
    }

    /// Takes options that Spark accepts here, and that do nothing in Spark either.
    pub(crate) fn without_effect(&mut self, names: &[&str]) {
        self.given.retain(|(given, _)| !names.iter().any(|name| given.eq_ignore_ascii_case(name)));
    }

    pub(crate) fn finish(self) -> Result<(), String> {
        let Some((name, _)) = self.given.first() else { return Ok(()) };
        Err(format!("{} does not support the option '{name}'; it takes {}", self.function, self.known.join(", ")))
    }
}

/// Spark's parse mode.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Mode {
    /// A malformed value gives nulls.
    Permissive,
    /// A malformed value makes its record bad.
    FailFast,
}
