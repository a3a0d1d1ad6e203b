//! Asks a table for some keys. Each key column is one parameter, an array.
//!
//! One value that is not of the column's type would fail its whole statement. So a column is compared in its own type,
//! which an index needs, only where such values can be told here. Any other is compared as the text that it prints.

use std::error::Error;
use std::net::IpAddr;

use async_trait::async_trait;
use bytes::BytesMut;
use tokio_postgres::types::{Format, IsNull, ToSql, Type, to_sql_checked};

use super::connection::PostgresConnection;
use super::load::data_type;
use crate::database::{
    Comparison, ConnectOptions, DatabaseResult, DatabaseSession, ErrorClass, KeyValues, LoadedRows, LookupColumn,
    LookupSession, Selection, TableLoader, with_timeout,
};

const KEYS_PER_STATEMENT: usize = 10_000;

pub struct ColumnType {
    own: Type,
    /// Whether the database's encoding can hold every character.
    holds_unicode: bool,
}

#[async_trait]
impl LookupSession for PostgresConnection {
    type Kind = ColumnType;

    fn keys_per_statement(&self, _: usize) -> usize {
        KEYS_PER_STATEMENT
    }

    /// The driver prepares named statements for this, which PgBouncer discards only if the connection ends inside the
    /// transaction. So it takes a connection of its own.
    async fn lookup_columns(
        &mut self,
        options: &ConnectOptions,
        from: &str,
    ) -> DatabaseResult<Vec<LookupColumn<ColumnType>>> {
        let other = Self::connect_to_read(options).await?;
        other.begin_read_only().await?;
        let statement = with_timeout(other.timeout, other.client.prepare(&format!("SELECT * FROM {from}"))).await?;
        if !statement.params().is_empty() {
            return Err(
                ErrorClass::Invalid.because("the query has a parameter; remove it, since the join adds its own")
            );
        }
        // This reads no row, and fails if the user may not read the table.
        let check = format!("SELECT * FROM {from} LIMIT 0");
        with_timeout(other.timeout, other.client.execute_typed(&check, &[])).await?;
        let encoding = other.run("SHOW server_encoding").await?;
        let holds_unicode = encoding.iter().any(|row| matches!(row.text(0), "UTF8" | "SQL_ASCII"));
        let columns = statement.columns().iter().map(|column| LookupColumn {
            name: column.name().to_owned(),
            data_type: data_type(column),
            kind: ColumnType { own: column.type_().clone(), holds_unicode },
        });
        Ok(columns.collect())
    }

    fn comparison(&self, column: &LookupColumn<ColumnType>, value: &str) -> Option<Comparison> {
        let fits = match column.kind.own {
            Type::OID => value.parse::<u32>().is_ok(),
            Type::DATE | Type::TIMESTAMP | Type::TIMESTAMPTZ => has_year_in_range(value),
            Type::UUID => is_uuid(value),
            Type::INET => is_inet(value),
            _ => !value.contains('\0'),
        };
        if !fits {
            return None;
        }
        Some(if column.kind.holds_unicode || value.is_ascii() { Comparison::Equals } else { Comparison::EqualsAsUtf8 })
    }

    async fn begin_lookup(&mut self) -> DatabaseResult<()> {
        self.begin_read_only().await
    }

    async fn select(
        &mut self,
        _: &ConnectOptions,
        selection: &Selection<'_, ColumnType>,
        rows: &mut LoadedRows,
    ) -> DatabaseResult<()> {
        let mut operands = Vec::new();
        let mut parameters = Vec::new();
        for (index, key) in selection.keys.iter().enumerate() {
            let (operand, type_name) = operand(key);
            operands.push(operand);
            parameters.push(format!("${}::{type_name}[]", index + 1));
        }
        let test = match operands.len() {
            0 => "true".to_owned(),
            1 => format!("{} = ANY({})", operands[0], parameters[0]),
            _ => format!("({}) IN (SELECT * FROM unnest({}))", operands.join(", "), parameters.join(", ")),
        };
        let cursor = format!("DECLARE lockstep_table NO SCROLL CURSOR FOR {} {test}", selection.start);
        let arrays: Vec<_> = selection.keys.iter().map(ArrayText::of).collect();
        let bound: Vec<_> = arrays.iter().map(|array| (array as &(dyn ToSql + Sync), Type::UNKNOWN)).collect();
        with_timeout(self.timeout, self.client.execute_typed(&cursor, &bound)).await?;
        self.fetch_all(rows).await?;
        self.run("CLOSE lockstep_table").await.map(drop)
    }
}

/// What is compared with a column's keys, and the name of its type.
fn operand(key: &KeyValues<ColumnType>) -> (String, String) {
    const COMPARED_AS_THEY_ARE: [Type; 16] = [
        Type::BOOL,
        Type::INT2,
        Type::INT4,
        Type::INT8,
        Type::OID,
        Type::FLOAT4,
        Type::FLOAT8,
        Type::NUMERIC,
        Type::BYTEA,
        Type::DATE,
        Type::TIMESTAMP,
        Type::TIMESTAMPTZ,
        Type::TEXT,
        Type::BPCHAR,
        Type::UUID,
        Type::INET,
    ];
    let quote = PostgresConnection::identifier;
    let name = quote(&key.column.name);
    let own = &key.column.kind.own;
    if key.comparison == Comparison::EqualsAsUtf8 {
        (format!("convert_to(concat({name}), 'UTF8')"), "bytea".to_owned())
    } else if COMPARED_AS_THEY_ARE.contains(own) || own.name() == "citext" {
        (name, format!("{}.{}", quote(own.schema()), quote(own.name())))
    } else if *own == Type::VARCHAR {
        (name, "text".to_owned())
    } else {
        // Unlike a cast, `concat` gives the very text that the column is read as.
        (format!("concat({name})"), "text".to_owned())
    }
}

/// A year before 1 cannot be read from a table, and one of seven digits is near the end of Postgres's range.
fn has_year_in_range(time: &str) -> bool {
    let year = time.split('-').next().and_then(|year| year.parse::<u32>().ok());
    year.is_some_and(|year| (1..1_000_000).contains(&year))
}

/// Whether a `uuid` prints like this.
fn is_uuid(text: &str) -> bool {
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f' | b'-'))
}

/// Whether this is an address, with or without the length of a prefix.
fn is_inet(text: &str) -> bool {
    let (address, prefix) = text.split_once('/').unwrap_or((text, "0"));
    let (Ok(address), Ok(bits)) = (address.parse::<IpAddr>(), prefix.parse::<u8>()) else { return false };
    bits.to_string() == prefix && bits <= if address.is_ipv4() { 32 } else { 128 }
}

/// A parameter that the server reads from text, as whichever array type the statement gives it.
#[derive(Debug)]
struct ArrayText(String);

impl ArrayText {
    fn of(key: &KeyValues<ColumnType>) -> Self {
        let element = |value: &String| match key.column.kind.own {
            _ if key.comparison == Comparison::EqualsAsUtf8 => format!("\\x{}", hex::encode(value)),
            Type::BYTEA => format!("\\x{value}"),
            // Spark puts a sign before a year of five digits.
            Type::DATE | Type::TIMESTAMP | Type::TIMESTAMPTZ => value.trim_start_matches('+').to_owned(),
            _ => value.clone(),
        };
        let quoted = |value| format!("\"{}\"", element(value).replace('\\', "\\\\").replace('"', "\\\""));
        Self(format!("{{{}}}", key.values.iter().map(quoted).collect::<Vec<_>>().join(",")))
    }
}

impl ToSql for ArrayText {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        out.extend_from_slice(self.0.as_bytes());
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        Format::Text
    }

    to_sql_checked!();
}
