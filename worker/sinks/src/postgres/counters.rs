//! Tells a row that is refused from a sequence that would have any row refused.

use std::collections::BTreeMap;

use super::catalog::with_tree;
use super::connection::{PostgresConnection, literal};
use crate::database::{
    ColumnKind, DatabaseError, DatabaseResult, DatabaseSession, ErrorClass, TableLocation, TableRows, join,
};

/// Fails if a sequence has outgrown its column, or has given a number that the table holds already.
pub async fn check(
    connection: &PostgresConnection,
    location: &TableLocation,
    rows: &TableRows,
    refused: &BTreeMap<usize, DatabaseError>,
) -> DatabaseResult<()> {
    if refused.is_empty() || rows.counters.is_empty() {
        return Ok(());
    }
    for counter in &rows.counters {
        let (Some(sequence), ColumnKind::Integer { max, .. }) = (counter.sequence, &counter.kind) else { continue };
        let last = connection.run(&format!("SELECT pg_sequence_last_value({sequence})")).await?;
        if last.iter().any(|row| row.number::<i64>(0).is_some_and(|last| last > *max)) {
            return Err(ErrorClass::Outage.because(format!(
                "the sequence of the column {} of the table {location} has outgrown the type {}; make the column bigint",
                counter.name, counter.declared
            )));
        }
    }
    let written = join(&rows.columns, ", ", |values| literal(&values.column.name));
    let drawn_indexes = format!(
        "{} SELECT relname, attname FROM pg_index JOIN pg_class ON oid = indexrelid \
           JOIN pg_attribute ON attrelid = indrelid AND attnum = ANY ((indkey::int2[])[0:indnkeyatts - 1]) \
           LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum \
         WHERE indrelid IN (TABLE tree) AND indisunique AND attname NOT IN ({written}) \
           AND (attidentity <> '' OR pg_get_expr(adbin, adrelid) LIKE 'nextval(%')",
        with_tree(location)
    );
    // The text of another error may quote a value, which may be any name.
    let duplicates = refused.values().filter(|failure| failure.class == ErrorClass::Duplicate).map(|it| &it.message);
    for index in connection.run(&drawn_indexes).await? {
        // Each language quotes the name in its own way.
        let names_it =
            |reason: &&String| reason.split(['"', '«', '»', '\u{a0}']).any(|part| part.trim() == index.text(0));
        if let Some(reason) = duplicates.clone().find(names_it) {
            return Err(ErrorClass::Outage.because(format!(
                "the sequence of the column {} of the table {location} gives numbers that are stored already ({reason}); move \
                 it past the highest with setval",
                index.text(1)
            )));
        }
    }
    Ok(())
}

/// `EXPLAIN` does not look at the sequences that defaults draw from.
pub async fn check_rights(
    connection: &PostgresConnection,
    location: &TableLocation,
    rows: &TableRows,
) -> DatabaseResult<()> {
    if rows.counters.iter().all(|counter| counter.sequence.is_some()) {
        return Ok(());
    }
    let forbidden = format!(
        "SELECT seqrelid::regclass FROM pg_attrdef d JOIN pg_attribute ON attrelid = adrelid AND attnum = adnum \
           JOIN pg_depend ON classid = 'pg_attrdef'::regclass AND objid = d.oid JOIN pg_sequence ON seqrelid = refobjid \
         WHERE adrelid = to_regclass({}) AND attname IN ({}) AND NOT has_sequence_privilege(seqrelid, 'USAGE, UPDATE')",
        literal(&PostgresConnection::table(location)),
        join(&rows.counters, ", ", |counter| literal(&counter.name))
    );
    if let Some(sequence) = connection.run(&forbidden).await?.first() {
        let advice = format!("grant USAGE on the sequence {} to the pipeline's user", sequence.text(0));
        return Err(ErrorClass::Forbidden.because(advice));
    }
    Ok(())
}
