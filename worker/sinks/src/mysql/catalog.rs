//! Tables and types, as `SHOW` describes them. Unlike `information_schema`, it also sees temporary tables.

use arrow::datatypes::DataType;

use super::connection::MysqlConnection;
use crate::database::{
    ColumnDefault, ColumnKind, ColumnLimits, ColumnMapping, Compaction, DatabaseError, DatabaseResult, DatabaseSession,
    ErrorClass, Labels, QueryColumn, TableColumn, TableLocation, TableSchema, TextRow, UniqueIndex, UpsertRole,
};

/// InnoDB allows a key 3072 bytes, and counts four for a character. The rest is left for columns of fixed length.
const KEY_CHARS: usize = 720;
/// The years 0 to 9999.
const DAYS: (i64, i64) = (-719_528, 2_932_896);
/// The name of the temporary table that a shadow writes.
pub const TEMP_TABLE: &str = "lockstep_rehearsal";

/// The type of a new table's column.
pub fn column_type(connection: &MysqlConnection, field: &QueryColumn, mapping: &ColumnMapping) -> String {
    let is_key = field.role == UpsertRole::Key;
    let varies = |field: &&QueryColumn| !field.data_type.is_primitive() && field.data_type != DataType::Boolean;
    let key_chars = KEY_CHARS / mapping.keys().filter(varies).count().max(1);
    let name = match &field.data_type {
        DataType::Boolean => "boolean",
        DataType::Int8 => "tinyint",
        DataType::Int16 => "smallint",
        DataType::Int32 => "int",
        DataType::Int64 => "bigint",
        DataType::Float32 => "float",
        DataType::Float64 => "double",
        DataType::Decimal128(precision, scale) => return format!("decimal({precision},{scale})"),
        DataType::Date32 => "date",
        // A `timestamp` holds only the years 1970 to 2038.
        DataType::Timestamp(..) => "datetime(6)",
        DataType::Binary if is_key => return format!("varbinary({})", key_chars * 4),
        DataType::Binary => "longblob",
        _ if is_key => return connection.name_type(key_chars),
        nested if nested.is_nested() => "json",
        _ => "longtext",
    };
    name.to_owned()
}

/// The table's definition, without the counter that every insert moves.
pub async fn schema_version(
    connection: &mut MysqlConnection,
    first: &str,
    location: &TableLocation,
) -> DatabaseResult<String> {
    let row = connection.run(&format!("{first}SHOW CREATE TABLE {}", MysqlConnection::table(location))).await?.pop();
    let definition = row.as_ref().map_or("", |row| row.text(1));
    Ok(definition.split(' ').filter(|word| !word.starts_with("AUTO_INCREMENT=")).collect::<Vec<_>>().join(" "))
}

/// The value of an option such as `ENGINE=`, in what `SHOW CREATE TABLE` gives.
pub fn table_option<'a>(definition: &'a str, prefix: &str) -> Option<&'a str> {
    let options = definition.lines().find(|line| line.starts_with(')'))?;
    options.split(' ').find_map(|word| word.strip_prefix(prefix))
}

pub async fn describe(
    connection: &mut MysqlConnection,
    location: &TableLocation,
) -> DatabaseResult<Option<TableSchema>> {
    // The schema version is read first, so that a change in between makes it stale, and never the columns alone.
    let schema_version = match schema_version(connection, "", location).await {
        Err(DatabaseError { class: ErrorClass::NoTable, .. }) => return Ok(None),
        other => other?,
    };
    let unsafe_reason = match table_option(&schema_version, "ENGINE=") {
        Some("InnoDB") => None,
        Some(engine) => Some(format!(
            "is on the engine {engine}, which cannot roll back; run ALTER TABLE {} ENGINE=InnoDB",
            MysqlConnection::table(location)
        )),
        None => Some("is a view; write to a table".to_owned()),
    };
    let columns = connection.run(&format!("SHOW COLUMNS FROM {}", MysqlConnection::table(location))).await?;
    let index_columns = connection.run(&format!("SHOW INDEX FROM {}", MysqlConnection::table(location))).await?;
    let unique = index_columns.chunk_by(|a, b| a.text(2) == b.text(2)).filter(|rows| !rows[0].is_true(1));
    let index = |rows: &[TextRow]| UniqueIndex {
        name: rows[0].text(2).to_owned(),
        columns: rows.iter().map(|row| row.text(4).to_owned()).collect(),
        whole: rows.iter().all(|row| row.text(7).is_empty()),
        nulls_are_equal: false,
    };
    Ok(Some(TableSchema {
        columns: columns.iter().map(|row| column(row, &schema_version)).collect(),
        schema_version,
        unsafe_reason,
        unique_indexes: unique.map(index).collect(),
        looks_null_keys_up: true,
        upserts_on_any_index: true,
        allows_bulk_copy: false,
        compaction: Compaction::Never,
    }))
}

fn column(row: &TextRow, definition: &str) -> TableColumn {
    let declared = row.text(1);
    let extra = row.text(5);
    let (name, rest) = declared.split_at(declared.find(['(', ' ']).unwrap_or(declared.len()));
    let length = rest.strip_prefix('(').and_then(|rest| rest.split_once(')')?.0.parse::<usize>().ok());
    let integer = |bits: u32| {
        if rest.contains("unsigned") {
            ColumnKind::Integer { min: 0, max: i64::MAX >> (63 - bits) }
        } else {
            ColumnKind::Integer { min: i64::MIN >> (64 - bits), max: i64::MAX >> (64 - bits) }
        }
    };
    let kind = match name {
        "tinyint" => integer(8),
        "smallint" => integer(16),
        "mediumint" => integer(24),
        "int" => integer(32),
        "bigint" if !rest.contains("unsigned") => integer(64),
        "bit" | "year" => ColumnKind::Integer { min: 0, max: i64::MAX },
        "bigint" | "decimal" => ColumnKind::Decimal,
        "float" => ColumnKind::Float,
        "double" => ColumnKind::Double,
        // That is how MariaDB keeps a `json` column.
        "longtext"
            if definition.contains(&format!("CHECK (json_valid({}))", MysqlConnection::identifier(row.text(0)))) =>
        {
            ColumnKind::Json
        }
        "char" | "varchar" | "tinytext" | "text" | "mediumtext" | "longtext" => ColumnKind::Text,
        "binary" | "varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob" => ColumnKind::Binary,
        "enum" => ColumnKind::Label,
        "json" => ColumnKind::Json,
        "date" => ColumnKind::Date,
        "timestamp" => ColumnKind::Instant,
        "datetime" => ColumnKind::WallClock,
        _ => ColumnKind::Other,
    };
    let default = if extra.contains("VIRTUAL GENERATED") || extra.contains("STORED GENERATED") {
        ColumnDefault::Generated
    } else if extra.contains("auto_increment") {
        ColumnDefault::Counter
    } else if row.0.get(4).is_some_and(Option::is_some) {
        ColumnDefault::Default
    } else {
        ColumnDefault::Null
    };
    let limits = ColumnLimits {
        max_chars: if kind == ColumnKind::Text { length } else { None },
        max_bytes: if kind == ColumnKind::Binary { length } else { None },
        no_nul: false,
        only_finite: true,
        only_whole: name == "bigint",
        no_short_years: name == "year",
        days: Some(DAYS),
        has_infinity: false,
    };
    TableColumn {
        name: row.text(0).to_owned(),
        declared: declared.to_owned(),
        unbounded: name.to_owned(),
        loose_collation: None,
        kind,
        limits,
        labels: matches!(name, "enum" | "set").then(|| Labels { names: labels(rest), is_set: name == "set" }),
        is_identity: false,
        sequence: None,
        nullable: row.text(2) == "YES" || default == ColumnDefault::Counter,
        default,
    }
}

/// Reads a list such as `('a','it''s')`.
fn labels(list: &str) -> Vec<String> {
    let mut labels = Vec::new();
    let mut chars = list.chars().peekable();
    while chars.any(|c| c == '\'') {
        let mut label = String::new();
        while let Some(c) = chars.next() {
            match c {
                '\'' if chars.next_if_eq(&'\'').is_none() => break,
                '\\' => label.extend(chars.next().map(|escaped| match escaped {
                    'n' => '\n',
                    'r' => '\r',
                    '0' => '\0',
                    other => other,
                })),
                _ => label.push(c),
            }
        }
        labels.push(label);
    }
    labels
}
