/// A connector's failure. The variant tells the caller what to do. The text tells the user what happened, to what, and
/// what to do, and never holds a secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// Something outside is missing, down or refusing the login. Retry. A write may or may not have happened.
    #[error("{0}")]
    Outage(String),
    /// The spec cannot work, or does not fit its target. Nothing was written.
    #[error("{0}")]
    Invalid(String),
    /// The sink refused at least one row, and the position has not moved. [`crate::sink::Sink::rehearse`] says which.
    #[error("{0}")]
    Rejected(String),
}

pub type Result<T> = std::result::Result<T, Error>;

impl From<lockstep_protocol::EntryError> for Error {
    fn from(error: lockstep_protocol::EntryError) -> Self {
        Self::Invalid(error.to_string())
    }
}

impl From<Error> for lockstep_protocol::Problem {
    fn from(error: Error) -> Self {
        use lockstep_protocol::ProblemKind;
        match error {
            Error::Outage(message) => Self::new(ProblemKind::Outage, message),
            Error::Invalid(message) => Self::new(ProblemKind::Invalid, message),
            Error::Rejected(message) => Self::new(ProblemKind::Stopped, message),
        }
    }
}

/// The text of the innermost cause of a library's error.
pub fn root_cause(error: &dyn std::error::Error) -> String {
    let mut cause = error;
    while let Some(inner) = cause.source() {
        cause = inner;
    }
    cause.to_string()
}
