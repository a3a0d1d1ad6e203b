//! Why a query cannot be planned or run.

use std::fmt;

use arrow::error::ArrowError;
use datafusion_common::error::DataFusionError;
use lockstep_sql_types::KernelError;
use lockstep_wire::DecodeError;

use crate::limits::{MAX_KEYS_IN_SETS, MAX_NESTING};

/// How many characters an excerpt shows on each side of the error.
const EXCERPT_REACH: usize = 50;

/// A query that cannot be planned. It displays as the cause, the line and column, and an excerpt.
#[derive(Clone, Debug)]
pub struct PlanError {
    message: String,
    location: Option<Box<Location>>,
    kind: PlanErrorKind,
}

/// The planning errors that code acts on. Any other error class is only a part of the message.
#[derive(Clone, Debug)]
enum PlanErrorKind {
    /// A service is down, so planning may succeed later.
    Unavailable,
    Other,
}

#[derive(Clone, Debug)]
struct Location {
    view: Option<String>,
    line: usize,
    column: usize,
    excerpt: String,
}

impl PlanError {
    /// The view whose text has the error, unless it is in the query's own.
    pub fn view(&self) -> Option<&str> {
        self.location.as_ref()?.view.as_deref()
    }

    /// Whether a service such as the schema registry is down, so that planning may succeed later.
    pub fn is_unavailable(&self) -> bool {
        matches!(self.kind, PlanErrorKind::Unavailable)
    }

    pub(crate) fn internal(cause: impl fmt::Display) -> Self {
        Self { message: format!("planning failed: {cause}"), location: None, kind: PlanErrorKind::Other }
    }
}

impl fmt::Display for PlanError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.location {
            Some(location) => {
                write!(
                    formatter,
                    "line {}, column {}: {}\n{}",
                    location.line, location.column, self.message, location.excerpt
                )
            }
            None => formatter.write_str(&self.message),
        }
    }
}

impl std::error::Error for PlanError {}

/// A batch that could not be run. On a stream, a bad record is never one of these.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RunError {
    /// A service is down. The same batch may run later.
    #[error("{0}")]
    Unavailable(String),
    /// The batch makes too much, or takes too long. A part of it may run.
    #[error("{0}")]
    TooLarge(String),
    /// The batch cannot be run.
    #[error("{0}")]
    Failed(String),
}

impl From<KernelError> for RunError {
    fn from(error: KernelError) -> Self {
        match error {
            KernelError::Unavailable(message) => Self::Unavailable(message),
            KernelError::TooLarge(message) => Self::TooLarge(message),
            KernelError::WrongNumArgs(_) | KernelError::Failed(_) => Self::Failed(error.to_string()),
        }
    }
}

impl From<DecodeError> for RunError {
    fn from(error: DecodeError) -> Self {
        Self::Failed(error.0)
    }
}

impl From<ArrowError> for RunError {
    fn from(error: ArrowError) -> Self {
        KernelError::from(error).into()
    }
}

pub(crate) fn from_datafusion(error: DataFusionError) -> RunError {
    RunError::Failed(error.strip_backtrace())
}

pub(crate) type PlanResult<T> = Result<T, PlanErrorAt>;

/// A planning error that knows its offset, but not yet the text that the offset is in.
#[derive(Clone, Debug)]
pub(crate) struct PlanErrorAt {
    at: usize,
    error: PlanError,
}

impl PlanErrorAt {
    pub fn new(at: usize, message: impl Into<String>) -> Self {
        Self { at, error: PlanError { message: message.into(), location: None, kind: PlanErrorKind::Other } }
    }

    pub fn syntax(at: usize, message: impl fmt::Display) -> Self {
        Self::new(at, format!("[PARSE_SYNTAX_ERROR] {message}"))
    }

    pub fn too_many_keys_in_sets(at: usize) -> Self {
        Self::new(at, format!("[GROUPING_SIZE_LIMIT_EXCEEDED] grouping sets can have at most {MAX_KEYS_IN_SETS} keys"))
    }

    pub fn too_deep(at: usize) -> Self {
        Self::new(at, format!("the query is nested more than {MAX_NESTING} levels deep"))
    }

    pub fn from_kernel(at: usize, error: KernelError) -> Self {
        let mut plan_error = Self::new(at, error.to_string());
        if let KernelError::Unavailable(_) = error {
            plan_error.error.kind = PlanErrorKind::Unavailable;
        }
        plan_error
    }

    /// Turns the offset into a line and column of `sql`, unless the error was already located in a view.
    pub fn located_in(mut self, sql: &str, view: Option<&str>) -> Self {
        if self.error.location.is_none() {
            let (before, after) = sql.split_at_checked(self.at).unwrap_or((sql, ""));
            let lead: Vec<char> = before.rsplit('\n').next().unwrap_or_default().chars().collect();
            let shown = &lead[lead.len().saturating_sub(EXCERPT_REACH)..];
            let tail = after.lines().next().unwrap_or_default().chars().take(EXCERPT_REACH);
            let text: String =
                shown.iter().copied().chain(tail).map(|c| if c.is_control() { ' ' } else { c }).collect();
            self.error.location = Some(Box::new(Location {
                view: view.map(str::to_owned),
                line: before.matches('\n').count() + 1,
                column: lead.len() + 1,
                excerpt: format!("  {text}\n  {}^", " ".repeat(shown.len())),
            }));
        }
        self
    }

    /// An error at the same location with another message.
    pub fn with_message(&self, message: impl Into<String>) -> Self {
        Self { at: self.at, error: PlanError { message: message.into(), ..self.error.clone() } }
    }

    pub fn into_error(self, sql: &str) -> PlanError {
        self.located_in(sql, None).error
    }
}

/// A message followed by its hint, if it has one.
pub(crate) fn with_hint(message: String, hint: Option<String>) -> String {
    match hint {
        Some(hint) => format!("{message}; {hint}"),
        None => message,
    }
}

/// A hint that names the candidate closest to a misspelt name, or nothing if none is close.
pub(crate) fn did_you_mean<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let name: String = name.to_lowercase().chars().take(100).collect();
    let distance = |candidate: &str| strsim::osa_distance(&name, &candidate.to_lowercase());
    let closest = candidates.into_iter().map(|candidate| (distance(candidate), candidate)).min();
    match closest {
        Some((distance, candidate)) if distance <= name.len().div_ceil(3).max(2) => {
            Some(format!("did you mean `{candidate}`?"))
        }
        _ => None,
    }
}
