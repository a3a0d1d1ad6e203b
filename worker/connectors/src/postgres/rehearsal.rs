//! Finds the rows that a table refuses.

use std::ops::Range;

use super::connection::{Connection, REFUSING_CLASSES, SEQUENCE_EXHAUSTED, literal};
use super::statements;
use super::write::{execute, groups, insert, parameters, pieces};
use crate::database::{Kind, Location, Mode, Outcome, Refusals, Role, Rows, Session, Values, join};

/// A B-tree takes an entry of about 2,700 bytes, and a page a row of about 8,000.
const SAFE_ROW_BYTES: usize = 2000;

/// A stand-in leaves dead rows in the catalogs, batch after batch. Most tables refuse a row only for a null or for a
/// value that is not of its column's type. The worker has found the nulls, and a cast finds the rest.
pub async fn is_sure_to_take(connection: &Connection, at: &Location, rows: &Rows) -> Outcome<bool> {
    // An explicit cast to such a type may cut short what storing it would refuse.
    let is_opaque = |values: &Values| match &values.column.kind {
        Kind::Array(element) => **element == Kind::Other || values.column.limits.max_chars.is_some(),
        kind => *kind == Kind::Other,
    };
    if rows.columns.iter().any(is_opaque) {
        return Ok(false);
    }
    let Some(rules) = connection.run(&format!("SAVEPOINT casts; {}", rules_query(at, rows))).await?.pop() else {
        return Ok(false);
    };
    let is_large = |row| rows.bytes(&(row..row + 1)) > SAFE_ROW_BYTES;
    if rules.is_true(0) || (rules.is_true(1) && (0..rows.count).any(is_large)) {
        return Ok(false);
    }
    let casts = join(rows.columns.iter().enumerate(), ", ", |(place, values)| {
        format!("count(r.c{place}::{})", values.column.declared)
    });
    for (range, _) in groups(rows) {
        let parameters = parameters(rows, range)?;
        let sql = format!("SELECT {casts} FROM {}", statements::unnested_parameters(rows));
        match execute(connection, &sql, &parameters).await {
            Err(failure) if failure.cause.refuses_row() => {
                return connection.run("ROLLBACK TO casts").await.map(|_| false);
            }
            other => other?,
        }
    }
    Ok(true)
}

/// Selects whether a copy of the table could refuse a row of valid values, and whether it has any index.
fn rules_query(at: &Location, rows: &Rows) -> String {
    // An upsert never collides with the index of its own key.
    let upserts = usize::from(rows.columns.iter().any(|values| values.role == Role::Key));
    format!(
        "SELECT c.relchecks > 0 \
           OR EXISTS (SELECT FROM pg_attribute JOIN pg_type t ON t.oid = atttypid LEFT JOIN pg_type e ON e.oid = t.typelem \
             WHERE attrelid = c.oid AND (attgenerated <> '' OR 'd' IN (t.typtype, e.typtype))) \
           OR (SELECT count(*) FILTER (WHERE indisunique) > {upserts} \
               OR bool_or(indisexclusion OR indexprs IS NOT NULL OR indpred IS NOT NULL) \
             FROM pg_index WHERE indrelid = c.oid), \
           c.relhasindex \
         FROM pg_class c WHERE c.oid = to_regclass({})",
        literal(&Connection::table(at))
    )
}

/// Tries each piece whole, and has the server go through one that fails row by row. So the round trips depend on the
/// number of pieces, and not on the number of bad rows.
pub async fn sift(connection: &Connection, at: &Location, rows: &Rows) -> Outcome<Refusals> {
    // Values pass through text on their way to the loop, and must come back the same.
    let exact = "SET LOCAL extra_float_digits = 3; SET LOCAL datestyle = ISO";
    connection.run(&format!("{exact}; SET CONSTRAINTS ALL IMMEDIATE; SAVEPOINT piece")).await?;
    let mut refusals = Refusals::new();
    for piece in pieces(rows) {
        if !try_whole(connection, at, rows, piece.clone()).await? {
            refusals.extend(row_by_row(connection, at, rows, piece.clone()).await?);
            // Each update of a row within one transaction is slower than the last, so they are redone as one.
            if rows.mode != Mode::Append {
                connection.run("ROLLBACK TO piece").await?;
                let (good, _) = rows.without(piece.clone(), &refusals)?;
                if good.count > 0 && !try_whole(connection, at, &good, 0..good.count).await? {
                    refusals.extend(row_by_row(connection, at, rows, piece).await?);
                }
            }
        }
        connection.run("RELEASE piece; SAVEPOINT piece").await?;
    }
    Ok(refusals)
}

async fn try_whole(connection: &Connection, at: &Location, rows: &Rows, piece: Range<usize>) -> Outcome<bool> {
    match insert(connection, "", at, rows, piece).await {
        Err(failure) if failure.cause.refuses_row() => connection.run("ROLLBACK TO piece").await.map(|_| false),
        other => other.map(|()| true),
    }
}

/// A `DO` block takes no parameters and returns nothing, so both travel in settings that end with the transaction.
/// Unlike a temporary table or function, those leave no dead rows in the catalogs.
async fn row_by_row(connection: &Connection, at: &Location, rows: &Rows, piece: Range<usize>) -> Outcome<Refusals> {
    let parameters = parameters(rows, piece.clone())?;
    let stored =
        join(1..=parameters.len(), " || ", |n| format!("left(set_config('lockstep.c{n}', ${n}::text, true), 0)"));
    execute(connection, &format!("SELECT {stored}"), &parameters).await?;
    let arrays = join(parameters.iter().zip(1..), ", ", |(array, n)| {
        format!("current_setting('lockstep.c{n}')::{}[]", array.element_type().name())
    });
    let all = statements::unnested(rows, &arrays);
    let one = join(statements::source_columns(rows), ", ", |name| format!("lockstep_row.{name} AS {name}"));
    let writing = statements::writing(at, rows, &format!("(SELECT {one}) AS r")).join("; ");
    let classes = join(REFUSING_CLASSES, ", ", literal);
    let block = format!(
        "#variable_conflict use_column
         DECLARE lockstep_row record; lockstep_refused text[] := '{{}}';
         BEGIN
           FOR lockstep_row IN SELECT * FROM {all} LOOP
             BEGIN {writing};
             EXCEPTION WHEN OTHERS THEN
               IF left(SQLSTATE, 2) NOT IN ({classes}) OR SQLSTATE = '{SEQUENCE_EXHAUSTED}' THEN RAISE; END IF;
               lockstep_refused[lockstep_row.n] := left(SQLERRM, 1000);
             END;
           END LOOP;
           PERFORM set_config('lockstep.refused', lockstep_refused::text, true);
         END"
    );
    let sql = format!(
        "DO {}; SELECT n, reasons[n] FROM CAST(current_setting('lockstep.refused') AS text[]) AS reasons, \
         generate_subscripts(reasons, 1) AS n WHERE reasons[n] IS NOT NULL",
        literal(&block)
    );
    let refused = connection.run(&sql).await?;
    let place = |n: usize| piece.clone().nth(n.checked_sub(1)?);
    Ok(refused.iter().filter_map(|row| Some((place(row.number(0)?)?, row.text(1).to_owned()))).collect())
}
