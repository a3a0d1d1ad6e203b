//! Classifies the errors of MySQL and MariaDB. A row is blamed only for an error that another row might not get.

use mysql_async::{DriverError, Error};

use crate::database::{DatabaseError, ErrorClass};

/// The errors by which a row is refused, beside those of [`REFUSING_CLASSES`]: a row too large, a value cut short (in a
/// column, and in an index), a character outside the column's character set, a value that is not of its type, no
/// partition, a trigger's signal, and MySQL's `CHECK`.
pub const REFUSING_CODES: [u16; 12] = [1118, 1265, 3751, 1300, 1366, 3854, 3988, 1411, 1525, 1526, 1644, 3819];
/// The classes of SQLSTATE by which a value, a constraint or a trigger refuses a row.
pub const REFUSING_CLASSES: [&str; 3] = ["22", "23", "45"];
/// The errors in those classes that any row would get.
pub const BLAMELESS_CODES: [u16; 2] = [COUNTER_EXHAUSTED, AMBIGUOUS_COLUMN];

const COUNTER_EXHAUSTED: u16 = 167;
const AMBIGUOUS_COLUMN: u16 = 1052;

impl From<Error> for DatabaseError {
    fn from(error: Error) -> Self {
        let refusal = match error {
            Error::Server(refusal) => refusal,
            Error::Io(cause) => return ErrorClass::Outage.because(cause.to_string()),
            // MySQL may also pick a plugin that this client lacks for a user that does not exist.
            Error::Driver(cause @ DriverError::UnknownAuthPlugin { .. }) => {
                return ErrorClass::Outage.because(format!("{cause}; check the user and the password"));
            }
            other => return ErrorClass::Outage.because(other.to_string()),
        };
        let (cause, advice) = match (refusal.code, refusal.state.get(..2).unwrap_or_default()) {
            // To hide that a user does not exist, MySQL picks a plugin for it, which may be one that is turned off.
            (1045 | 1524, _) => (ErrorClass::Outage, "; check the user and the password"),
            (1049, _) => (ErrorClass::Outage, "; create it, or correct its name"),
            (1044 | 1142 | 1143 | 1227, _) => (ErrorClass::Forbidden, "; grant that right to the pipeline's user"),
            (1062 | 1586, _) => (ErrorClass::Duplicate, ""),
            (1146, _) => (ErrorClass::NoTable, ""),
            (1173 | 3750, _) => (ErrorClass::NoPrimaryKey, ""),
            (1205, _) => (ErrorClass::Blocked, ""),
            (1213, _) => (ErrorClass::Deadlock, ""),
            (1412, _) => (ErrorClass::Raced, ""),
            (COUNTER_EXHAUSTED | 1467, _) => {
                (ErrorClass::Outage, "; the AUTO_INCREMENT counter has run out, so make its column BIGINT")
            }
            (AMBIGUOUS_COLUMN, _) => (ErrorClass::Invalid, ""),
            // These limits on a user's resources share their class with errors of syntax.
            (1203 | 1226 | 1461, _) => (ErrorClass::Outage, ""),
            // Collations clash over a key that its column's character set lacks. Between two columns they always do.
            (1267 | 1270, _) if refusal.message.contains("COERCIBLE") => (ErrorClass::Rejected, ""),
            (code, class) if REFUSING_CODES.contains(&code) || REFUSING_CLASSES.contains(&class) => {
                (ErrorClass::Rejected, "")
            }
            (_, "42" | "0A" | "25") => (ErrorClass::Invalid, ""),
            _ => (ErrorClass::Outage, ""),
        };
        cause.because(format!("{}{advice}", refusal.message))
    }
}
