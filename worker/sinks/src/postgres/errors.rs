//! Classifies the errors of Postgres. A row is blamed only for an error that another row might not get.

use std::error::Error as _;

use tokio_postgres::error::DbError;

use crate::database::{DatabaseError, ErrorClass};

/// The classes of SQLSTATE by which a value, a constraint or a trigger refuses a row.
pub const REFUSING_CLASSES: [&str; 6] = ["22", "23", "44", "45", "P0", "U0"];
/// This SQLSTATE is in [`REFUSING_CLASSES`], but a sequence that has run out is no fault of any row.
pub const SEQUENCE_EXHAUSTED: &str = "2200H";

/// How the names start of the server's source files that parse a value.
///
/// A limit that is exceeded (54000) may be a row's size, or the end of the transaction ids. A syntax error may be a
/// `tsvector`'s or a statement's. Messages are translated, so only the place that raised such an error tells which.
const PARSERS: [&str; 9] = ["array", "cube", "halfvec", "json", "sparsevec", "to_tsany", "ts", "varbit", "vector"];
/// As [`PARSERS`], for the extensions that give some errors of parsing no code, so that they arrive as internal ones
/// (XX000).
const PARSERS_WITHOUT_CODES: [&str; 4] = ["hstore", "ltree", "ltxtquery", "lwgeom"];
/// As [`PARSERS`], for the files that fit a value into a page or an index. An internal error of theirs tells of damage.
const STORAGE: [&str; 8] = ["brin", "gin", "gist", "hashinsert", "hio", "indextuple", "nbt", "spg"];

/// A value that is nested too deeply exhausts the stack too, but with few calls of functions on it.
const CALLS_OF_A_RUNAWAY_TRIGGER: usize = 20;

fn refuses_row(error: &DbError) -> bool {
    let calls = error.where_().unwrap_or_default().lines().count();
    is_fault_of_row(error.code().code(), error.file().unwrap_or_default(), calls)
}

fn is_fault_of_row(code: &str, file: &str, calls: usize) -> bool {
    let is_in = |files: &[&str]| files.iter().any(|start| file.starts_with(start));
    match code {
        SEQUENCE_EXHAUSTED => false,
        "XX000" => is_in(&PARSERS_WITHOUT_CODES),
        "42601" => is_in(&PARSERS) || is_in(&PARSERS_WITHOUT_CODES),
        "54000" => is_in(&PARSERS) || is_in(&PARSERS_WITHOUT_CODES) || is_in(&STORAGE),
        "54001" => calls < CALLS_OF_A_RUNAWAY_TRIGGER,
        _ => REFUSING_CLASSES.iter().any(|class| code.starts_with(class)),
    }
}

impl From<tokio_postgres::Error> for DatabaseError {
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(refusal) = error.as_db_error() else {
            let cause = error.source().map(|cause| format!(": {cause}")).unwrap_or_default();
            return ErrorClass::Outage.because(format!("{error}{cause}"));
        };
        let code = refusal.code().code();
        let cause = match code {
            "23505" | "23P01" => ErrorClass::Duplicate,
            "42P01" | "3F000" => ErrorClass::NoTable,
            "55P03" => ErrorClass::Blocked,
            "40P01" | "40001" => ErrorClass::Deadlock,
            // Behind PgBouncer, another client may have left a prepared statement with the name that the driver chose.
            "42P05" | "42P07" | "42710" => ErrorClass::Raced,
            "42501" => ErrorClass::Forbidden,
            _ if refuses_row(refusal) => ErrorClass::Rejected,
            _ if code.starts_with("42") || code.starts_with("0A") => ErrorClass::Invalid,
            _ => ErrorClass::Outage,
        };
        let advice = match code {
            "28P01" => "; check the user and the password",
            "3D000" => "; create it, or correct the URL",
            "42501" => "; grant that right to the pipeline's user",
            SEQUENCE_EXHAUSTED => "; make the sequence and its column bigint, or raise its MAXVALUE",
            _ => "",
        };
        cause.because(format!("{}{advice}", refusal.message()))
    }
}

#[cfg(test)]
mod tests {
    use super::is_fault_of_row;

    #[test]
    fn a_damaged_index_is_no_fault_of_a_row_and_an_entry_that_is_too_large_is() {
        for file in ["nbtpage.c", "ginbtree.c", "gistutil.c", "hio.c"] {
            assert!(!is_fault_of_row("XX000", file, 0), "{file}");
            assert!(is_fault_of_row("54000", file, 0), "{file}");
        }
        assert!(is_fault_of_row("XX000", "lwgeom_pg.c", 0));
        assert!(!is_fault_of_row("54000", "varsup.c", 0));
    }
}
