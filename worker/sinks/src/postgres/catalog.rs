//! Tables and types, as the system catalogs have them.

use arrow::datatypes::DataType;

use super::connection::{PostgresConnection, literal};
use crate::database::{
    ColumnDefault, ColumnKind, ColumnLimits, Compaction, DatabaseResult, DatabaseSession, ErrorClass, Identifier,
    TableColumn, TableLocation, TableName, TableSchema, TextRow, UniqueIndex, join,
};

pub const TEMPORARY_SCHEMA: &str = "pg_temp";
/// From 24 November 4714 BC to the end of the year 5874897. No timestamp of a query is after the last that Postgres
/// has.
const DAYS: (i64, i64) = (-2_440_588, 2_145_042_905);

/// The type of a new table's column.
pub fn column_type(data_type: &DataType) -> String {
    let name = match data_type {
        DataType::Boolean => "boolean",
        DataType::Int8 | DataType::Int16 => "smallint",
        DataType::Int32 => "integer",
        DataType::Int64 => "bigint",
        DataType::Float32 => "real",
        DataType::Float64 => "double precision",
        DataType::Decimal128(precision, scale) => return format!("numeric({precision},{scale})"),
        DataType::Binary => "bytea",
        DataType::Date32 => "date",
        DataType::Timestamp(_, Some(_)) => "timestamptz",
        DataType::Timestamp(_, None) => "timestamp",
        DataType::Duration(_) | DataType::Interval(_) => "interval",
        DataType::List(element) if !element.data_type().is_nested() => return column_type(element.data_type()) + "[]",
        nested if nested.is_nested() => "jsonb",
        _ => "text",
    };
    name.to_owned()
}

/// As in SQL, a name without quotes means its lower case. But a table that has just that spelling is used, if there
/// is none in lower case.
pub async fn locate(connection: &PostgresConnection, name: &TableName) -> DatabaseResult<TableLocation> {
    let fold = |name: &Identifier| if name.quoted { name.text.clone() } else { name.text.to_ascii_lowercase() };
    let folded = (name.schema.as_ref().map(fold), fold(&name.table));
    let exact = (name.schema.as_ref().map(|schema| schema.text.clone()), name.table.text.clone());
    let candidates = join([&folded, &exact], ", ", |(schema, table)| {
        let name = join(schema.iter().chain([table]), ".", |part| PostgresConnection::identifier(part));
        format!("to_regclass({})", literal(&name))
    });
    let sql = format!(
        "{}; SELECT current_schema(), nspname, relname FROM (VALUES (coalesce({candidates}))) AS found (id) \
         LEFT JOIN pg_class c ON c.oid = id LEFT JOIN pg_namespace n ON n.oid = relnamespace",
        connection.settings
    );
    let row = connection.run(&sql).await?.pop().unwrap_or(TextRow(Vec::new()));
    match (row.text(0), row.text(1), folded) {
        ("", "", (None, _)) => Err(ErrorClass::Outage.because(
            "no schema on the user's search_path exists and may be used; create one, or write the table as SCHEMA.TABLE",
        )),
        (current, "", (schema, table)) => Ok(TableLocation { schema: schema.unwrap_or_else(|| current.to_owned()), table }),
        (_, schema, _) => Ok(TableLocation { schema: schema.to_owned(), table: row.text(2).to_owned() }),
    }
}

/// Defines `tree`, the ids of a table and of all its partitions. Unlike `pg_partition_tree`, it locks none of them.
pub fn with_tree(location: &TableLocation) -> String {
    format!(
        "WITH RECURSIVE tree (id) AS (SELECT to_regclass({})::oid UNION ALL \
           SELECT inhrelid FROM tree JOIN pg_class ON oid = id AND relkind = 'p' JOIN pg_inherits ON inhparent = id)",
        literal(&PostgresConnection::table(location))
    )
}

/// Selects a table's schema version, what kind of table it is, a partition that is unsafe, and what could tell that
/// changes were compacted. Any change to a column rewrites its row of `pg_attribute`.
pub fn schema_version_query(location: &TableLocation) -> String {
    format!(
        "{}, parts AS (SELECT \
           min(oid::regclass::text) FILTER (WHERE relpersistence = 'u' AND relkind = 'r') AS unlogged, \
           min(oid::regclass::text) FILTER (WHERE relkind = 'f') AS foreign_table, \
           bool_or(relchecks > 0) AS checks, \
           bool_or(relrowsecurity OR relhasrules \
             OR relhastriggers AND EXISTS (SELECT FROM pg_trigger WHERE tgrelid = p.oid AND tgenabled <> 'D' \
               AND (NOT tgisinternal OR tgconstrrelid IN (TABLE tree))) \
             OR EXISTS (SELECT FROM pg_index WHERE indrelid = p.oid AND (indisexclusion OR indisunique AND (indexprs IS NOT NULL \
               OR p.relispartition AND NOT (SELECT relispartition FROM pg_class WHERE oid = indexrelid))))) AS watched \
           FROM pg_class p WHERE oid = ANY (ARRAY(TABLE tree))) \
         SELECT concat_ws(' ', oid, relpersistence, relrowsecurity, relhasrules, parts, \
           ARRAY(SELECT xmin::text FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 ORDER BY attnum), \
           ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = c.oid AND indisunique AND indisvalid ORDER BY 1)), \
         oid, relkind, relpersistence, relrowsecurity OR relhasrules, unlogged, foreign_table, checks, watched \
         FROM pg_class c, parts WHERE oid = to_regclass({})",
        with_tree(location),
        literal(&PostgresConnection::table(location))
    )
}

fn unsafe_reason(table: &TextRow) -> Option<String> {
    const LOST: &str = "so a crash would empty it and keep the position; make it LOGGED";
    match (table.text(2), table.text(3), table.text(5), table.text(6)) {
        ("r", "u", ..) => Some(format!("is UNLOGGED, {LOST}")),
        ("r" | "p", _, "", "") => None,
        ("r" | "p", _, "", foreign) => Some(format!(
            "has the foreign partition {foreign}, whose rows would not commit together with the position; detach it"
        )),
        ("r" | "p", _, unlogged, _) => Some(format!("has the UNLOGGED partition {unlogged}, {LOST}")),
        _ => {
            Some("is a view, a foreign table or another kind of relation; write to a plain or partitioned table".into())
        }
    }
}

pub async fn describe(
    connection: &PostgresConnection,
    location: &TableLocation,
) -> DatabaseResult<Option<TableSchema>> {
    // The schema version is read first, so that a change in between makes it stale, and never the columns alone.
    let Some(table) = connection.run(&schema_version_query(location)).await?.pop() else { return Ok(None) };
    let id: u32 = table.number(1).unwrap_or_default();
    let layers = connection.run(&columns_query(id)).await?;
    let index_columns = connection.run(&indexes_query(id)).await?;
    let index = |rows: &[TextRow]| UniqueIndex {
        name: rows[0].text(0).to_owned(),
        columns: rows.iter().map(|row| row.text(1).to_owned()).collect(),
        whole: rows[0].is_true(2),
        nulls_are_equal: rows[0].is_true(3),
    };
    let same_name = |a: &TextRow, b: &TextRow| a.text(0) == b.text(0);
    let checks_a_column = layers.iter().any(|layer| layer.is_true(10));
    let compaction = if table.is_true(8) {
        Compaction::Never
    } else if table.is_true(7) || checks_a_column {
        Compaction::Checked
    } else {
        Compaction::Allowed
    };
    Ok(Some(TableSchema {
        compaction,
        schema_version: table.text(0).to_owned(),
        unsafe_reason: unsafe_reason(&table),
        columns: layers.chunk_by(same_name).map(column).collect(),
        unique_indexes: index_columns.chunk_by(same_name).map(index).collect(),
        looks_null_keys_up: false,
        upserts_on_any_index: false,
        // COPY is refused under row-level security, and passes rules by.
        allows_bulk_copy: !table.is_true(4),
    }))
}

/// For each column: its type under any domains, and then, for an array, that of its elements.
fn columns_query(table: u32) -> String {
    format!(
        "WITH RECURSIVE layer (number, type, modifier, depth) AS ( \
           SELECT attnum, atttypid, atttypmod, 0 FROM pg_attribute \
           WHERE attrelid = {table} AND attnum > 0 AND NOT attisdropped \
           UNION ALL \
           SELECT number, CASE typtype WHEN 'd' THEN typbasetype ELSE typelem END, \
             CASE typtype WHEN 'd' THEN typtypmod ELSE modifier END, depth + 1 \
           FROM layer JOIN pg_type t ON t.oid = type WHERE typtype = 'd' OR typcategory = 'A') \
         SELECT attname, t.typname, t.typtype, modifier, format_type(type, modifier), format_type(type, -1), attnotnull, \
           CASE WHEN attgenerated <> '' OR attidentity = 'a' THEN 'generated' \
             WHEN pg_get_expr(adbin, adrelid) LIKE '%nextval(%' THEN 'counter' \
             WHEN atthasdef OR attidentity <> '' OR own.typdefault IS NOT NULL THEN 'default' END, \
           (SELECT oid::regcollation FROM pg_collation WHERE oid = attcollation AND NOT collisdeterministic), \
           (SELECT seqrelid FROM pg_sequence WHERE seqrelid IN ( \
               SELECT refobjid FROM pg_depend WHERE classid = 'pg_attrdef'::regclass AND objid = pg_attrdef.oid \
                 AND pg_get_expr(adbin, adrelid) ~ '^nextval[(][^()]*[)]$' \
               UNION SELECT objid FROM pg_depend WHERE refobjid = {table} AND refobjsubid = number AND deptype = 'i') \
             AND has_sequence_privilege(seqrelid, 'USAGE, UPDATE') \
             AND has_column_privilege(attrelid, attnum, 'INSERT') LIMIT 1), \
           own.typtype = 'd' OR attgenerated <> '', attidentity <> '' \
         FROM layer JOIN pg_type t ON t.oid = type \
           JOIN pg_attribute ON attrelid = {table} AND attnum = number JOIN pg_type own ON own.oid = atttypid \
           LEFT JOIN pg_attrdef ON adrelid = {table} AND adnum = number \
         WHERE t.typtype <> 'd' ORDER BY number, depth"
    )
}

/// A row for each column of each unique index. Servers before 15 have no `indnullsnotdistinct`.
fn indexes_query(table: u32) -> String {
    format!(
        "SELECT indexrelid::regclass, attname, indimmediate AND indpred IS NULL AND indexprs IS NULL, \
           (to_jsonb(i) ->> 'indnullsnotdistinct')::boolean \
         FROM pg_index i JOIN pg_attribute ON attrelid = indrelid AND attnum = ANY ((indkey::int2[])[0:indnkeyatts - 1]) \
         WHERE indrelid = {table} AND indisunique AND indisvalid ORDER BY indexrelid"
    )
}

fn column(layers: &[TextRow]) -> TableColumn {
    let outer = &layers[0];
    let inner = &layers[layers.len() - 1];
    let (max_chars, max_bytes) = match inner.text(1) {
        // The modifier counts four bytes of header.
        "varchar" | "bpchar" => (inner.number::<usize>(3).and_then(|modifier| modifier.checked_sub(4)), None),
        "name" => (None, Some(PostgresConnection::MAX_NAME_BYTES)),
        "char" => (None, Some(1)),
        _ => (None, None),
    };
    let is_array = layers.len() > 1;
    TableColumn {
        name: outer.text(0).to_owned(),
        declared: outer.text(4).to_owned(),
        unbounded: outer.text(5).to_owned(),
        loose_collation: Some(outer.text(8).to_owned()).filter(|name| !name.is_empty()),
        kind: if is_array { ColumnKind::Array(Box::new(kind(inner))) } else { kind(inner) },
        limits: ColumnLimits {
            max_chars,
            max_bytes,
            no_nul: true,
            days: Some(DAYS),
            has_infinity: true,
            ..ColumnLimits::default()
        },
        labels: None,
        is_identity: outer.is_true(11),
        sequence: outer.number(9),
        nullable: !outer.is_true(6),
        default: match outer.text(7) {
            "generated" => ColumnDefault::Generated,
            "counter" => ColumnDefault::Counter,
            "default" => ColumnDefault::Default,
            _ => ColumnDefault::Null,
        },
    }
}

fn kind(layer: &TextRow) -> ColumnKind {
    match (layer.text(2), layer.text(1)) {
        ("e", _) => ColumnKind::Label,
        ("b", "bool") => ColumnKind::Boolean,
        ("b", "int2") => ColumnKind::Integer { min: i16::MIN.into(), max: i16::MAX.into() },
        ("b", "int4") => ColumnKind::Integer { min: i32::MIN.into(), max: i32::MAX.into() },
        ("b", "int8") => ColumnKind::Integer { min: i64::MIN, max: i64::MAX },
        ("b", "float4") => ColumnKind::Float,
        ("b", "float8") => ColumnKind::Double,
        ("b", "numeric") => ColumnKind::Decimal,
        ("b", "text" | "varchar" | "bpchar" | "name" | "citext") => ColumnKind::Text,
        ("b", "json" | "jsonb") => ColumnKind::Json,
        ("b", "uuid") => ColumnKind::Uuid,
        ("b", "bytea") => ColumnKind::Binary,
        ("b", "date") => ColumnKind::Date,
        ("b", "timestamptz") => ColumnKind::Instant,
        ("b", "timestamp") => ColumnKind::WallClock,
        ("b", "interval") => ColumnKind::Interval,
        _ => ColumnKind::Other,
    }
}
