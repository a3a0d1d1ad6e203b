//! Database errors, classified finely enough to know which ones a new transaction may cure.

use std::time::Duration;

use lockstep_connector::{Error, Secrets};

/// A server may quote a whole value in its message.
const MAX_MESSAGE_CHARS: usize = 1000;

pub type DatabaseResult<T> = Result<T, DatabaseError>;

#[derive(Debug)]
pub struct DatabaseError {
    pub class: ErrorClass,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorClass {
    /// The connection can no longer be trusted, and a commit may or may not have happened.
    Outage,
    Invalid,
    /// The user lacks a right.
    Forbidden,
    /// A row was refused.
    Rejected,
    /// A row was refused by a unique index or an exclusion constraint.
    Duplicate,
    /// The statement named a table that does not exist.
    NoTable,
    /// The server creates no table without a primary key.
    NoPrimaryKey,
    /// The wait for a lock timed out.
    Blocked,
    Deadlock,
    /// Somebody else created or altered something in the meantime.
    Raced,
    /// More rows were read than the caller allows.
    TooLarge,
}

impl ErrorClass {
    pub fn because(self, message: impl Into<String>) -> DatabaseError {
        DatabaseError { class: self, message: message.into() }
    }

    pub fn refuses_row(self) -> bool {
        matches!(self, Self::Rejected | Self::Duplicate)
    }
}

impl DatabaseError {
    /// Puts the action that failed before the message.
    pub fn during(self, action: &str) -> Self {
        self.class.because(format!("{action}: {}", self.message))
    }

    /// For a statement that holds none of the query's rows, so that no record is to blame for a refusal.
    pub fn blaming_no_row(self) -> Self {
        if self.class.refuses_row() { ErrorClass::Invalid.because(self.message) } else { self }
    }

    /// The error that the worker sees.
    pub fn report(self, secrets: &Secrets) -> Error {
        let message = redacted(&self.message, secrets);
        match self.class {
            ErrorClass::Invalid | ErrorClass::NoPrimaryKey | ErrorClass::TooLarge => Error::Invalid(message),
            ErrorClass::Rejected | ErrorClass::Duplicate => Error::Rejected(message),
            _ => Error::Outage(message),
        }
    }
}

impl From<Error> for DatabaseError {
    fn from(error: Error) -> Self {
        match error {
            Error::Outage(message) => ErrorClass::Outage.because(message),
            Error::Invalid(message) => ErrorClass::Invalid.because(message),
            Error::Rejected(message) => ErrorClass::Rejected.because(message),
        }
    }
}

impl From<arrow::error::ArrowError> for DatabaseError {
    fn from(error: arrow::error::ArrowError) -> Self {
        ErrorClass::Invalid.because(format!("the rows cannot be converted: {error}"))
    }
}

/// A message without secrets, and of bounded length.
pub fn redacted(message: &str, secrets: &Secrets) -> String {
    let mut message = secrets.redact(message);
    if let Some((end, _)) = message.char_indices().nth(MAX_MESSAGE_CHARS) {
        message.replace_range(end.., "...");
    }
    message
}

/// Bounds one exchange with the server.
pub async fn with_timeout<T, E: Into<DatabaseError>>(
    limit: Duration,
    exchange: impl Future<Output = Result<T, E>>,
) -> DatabaseResult<T> {
    match tokio::time::timeout(limit, exchange).await {
        Ok(result) => result.map_err(Into::into),
        Err(_) => Err(ErrorClass::Outage.because(format!(
            "timed out: the database did not answer within {} s; check the server and the network",
            limit.as_secs_f32()
        ))),
    }
}
