//! What each error of Postgres means. A row is blamed only for an error that another row might not get.

use std::error::Error as _;

use tokio_postgres::error::DbError;

use crate::database::{Cause, Failure};

/// The classes of SQLSTATE by which a value, a constraint or a trigger refuses a row.
pub const REFUSING_CLASSES: [&str; 6] = ["22", "23", "44", "45", "P0", "U0"];
/// It is in one of those classes, but a sequence that has run out is no fault of any row.
pub const SEQUENCE_EXHAUSTED: &str = "2200H";

/// How the names start of the server's source files that parse a value, or fit one into a page or an index.
///
/// A limit that is exceeded (54000) may be a row's size, or the end of the transaction ids. A syntax error may be a
/// `tsvector`'s or a statement's. Messages are translated, so only the place that raised such an error tells which.
const FILES_ABOUT_VALUES: [&str; 21] = [
    "array",
    "brin",
    "cube",
    "gin",
    "gist",
    "halfvec",
    "hashinsert",
    "hio",
    "hstore",
    "indextuple",
    "json",
    "ltree",
    "ltxtquery",
    "lwgeom",
    "nbt",
    "sparsevec",
    "spg",
    "to_tsany",
    "ts",
    "varbit",
    "vector",
];

/// A value that is nested too deeply exhausts the stack too, but with few calls of functions on it.
const CALLS_OF_A_RUNAWAY_TRIGGER: usize = 20;

fn refuses_row(error: &DbError) -> bool {
    match error.code().code() {
        SEQUENCE_EXHAUSTED => false,
        "54000" | "42601" | "XX000" => {
            error.file().is_some_and(|file| FILES_ABOUT_VALUES.iter().any(|start| file.starts_with(start)))
        }
        "54001" => error.where_().unwrap_or_default().lines().count() < CALLS_OF_A_RUNAWAY_TRIGGER,
        code => REFUSING_CLASSES.iter().any(|class| code.starts_with(class)),
    }
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(refusal) = error.as_db_error() else {
            let cause = error.source().map(|cause| format!(": {cause}")).unwrap_or_default();
            return Cause::Outage.because(format!("{error}{cause}"));
        };
        let code = refusal.code().code();
        let cause = match code {
            "23505" | "23P01" => Cause::Duplicate,
            "42P01" | "3F000" => Cause::NoTable,
            "55P03" => Cause::Blocked,
            "40P01" | "40001" => Cause::Deadlock,
            // Behind PgBouncer, another client may have left a prepared statement with the name that the driver chose.
            "42P05" | "42P07" | "42710" => Cause::Raced,
            "42501" => Cause::Forbidden,
            _ if refuses_row(refusal) => Cause::Rejected,
            _ if code.starts_with("42") || code.starts_with("0A") => Cause::Invalid,
            _ => Cause::Outage,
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
