//! Asks a table for some keys, with a parameter for each value.

use arrow::datatypes::DataType;
use async_trait::async_trait;
use lockstep_sql_types::types;
use mysql_async::consts::ColumnType;
use mysql_async::prelude::Queryable;
use mysql_async::{Column, Params, Value};

use super::connection::MysqlConnection;
use super::load::{cancel, data_type};
use crate::database::{
    Comparison, ConnectOptions, DatabaseResult, DatabaseSession, ErrorClass, KeyValues, LoadedRows, LookupColumn,
    LookupSession, Selection, join, with_timeout,
};

/// With many more, MySQL's planner runs out of `range_optimizer_max_mem_size` and scans the table.
const VALUES_PER_STATEMENT: usize = 8192;
/// The server tests each row that it finds against the branches of an `OR` one by one.
const KEYS_PER_OR: usize = 1024;
/// The room that a statement's packet needs besides one long value.
const PACKET_OVERHEAD: usize = 1024;

/// How a column's keys are sent.
pub enum KeyKind {
    /// Any number but 0 is read as true.
    Boolean,
    Integer,
    Float,
    Double,
    Decimal {
        scale: i8,
    },
    Date,
    DateTime,
    Time,
    Binary,
    Json,
    /// With the column's character set and collation, unless it takes the connection's text as that is.
    Text(Option<(String, String)>),
}

impl KeyKind {
    fn of(column: &Column) -> Self {
        match (data_type(column), column.column_type()) {
            (DataType::Boolean, _) => Self::Boolean,
            (DataType::Decimal128(_, scale), ColumnType::MYSQL_TYPE_DECIMAL | ColumnType::MYSQL_TYPE_NEWDECIMAL) => {
                Self::Decimal { scale }
            }
            (DataType::Float32, _) => Self::Float,
            (DataType::Float64, _) => Self::Double,
            (number, _) if number.is_numeric() => Self::Integer,
            (DataType::Date32, _) => Self::Date,
            (DataType::Timestamp(..), _) => Self::DateTime,
            (DataType::Binary, _) => Self::Binary,
            (_, ColumnType::MYSQL_TYPE_TIME) => Self::Time,
            (_, ColumnType::MYSQL_TYPE_JSON) => Self::Json,
            _ => Self::Text(None),
        }
    }

    /// What is compared with the keys, for a column with this quoted name.
    fn operand(&self, name: &str) -> String {
        match self {
            Self::Boolean => format!("({name} <> 0)"),
            // MySQL's IN misses equal times that differ in their precision.
            Self::Time => format!("CAST(CAST({name} AS TIME(6)) AS CHAR)"),
            Self::Json => format!("CAST({name} AS CHAR)"),
            _ => name.to_owned(),
        }
    }

    fn placeholder(&self) -> String {
        match self {
            // Text beside a number would be compared as a double, which loses digits.
            Self::Decimal { scale } => format!("CAST(? AS DECIMAL(65, {scale}))"),
            Self::Date => "CAST(? AS DATE)".to_owned(),
            Self::DateTime => "CAST(? AS DATETIME(6))".to_owned(),
            Self::Time => "CAST(CAST(CONCAT(?) AS TIME(6)) AS CHAR)".to_owned(),
            Self::Binary => "UNHEX(?)".to_owned(),
            // Otherwise one character that the column's set lacks would fail the statement. MySQL would give
            // the parameter itself that set, if it stood right inside the outer call.
            Self::Text(Some((set, collation))) => {
                format!("CONVERT(CONVERT(? USING utf8mb4) USING {set}) COLLATE {collation}")
            }
            _ => "?".to_owned(),
        }
    }

    /// The parameter for a value, unless the column cannot hold it.
    fn parameter(&self, value: &str) -> Option<Value> {
        let finite = |number: f64| number.is_finite().then_some(Value::Double(number));
        match self {
            Self::Boolean => Some(Value::Int((value == "true").into())),
            Self::Integer => value.parse().map(Value::Int).or_else(|_| value.parse().map(Value::UInt)).ok(),
            Self::Float => finite(value.parse::<f32>().ok()?.into()),
            Self::Double => finite(value.parse().ok()?),
            // Only a year outside 0 to 9999 has a sign.
            Self::Date | Self::DateTime if value.starts_with(['+', '-']) => None,
            _ => Some(value.into()),
        }
    }
}

#[async_trait]
impl LookupSession for MysqlConnection {
    type Kind = KeyKind;

    fn keys_per_statement(&self, columns: usize) -> usize {
        let keys = (VALUES_PER_STATEMENT / columns.next_power_of_two()).max(1);
        if self.needs_or(columns) { keys.min(KEYS_PER_OR) } else { keys }
    }

    async fn lookup_columns(&mut self, _: &ConnectOptions, from: &str) -> DatabaseResult<Vec<LookupColumn<KeyKind>>> {
        self.run("SET SESSION TRANSACTION READ ONLY").await?;
        let timeout = self.timeout;
        let conn = self.conn()?;
        let statement = with_timeout(timeout, conn.prep(format!("SELECT * FROM {from}"))).await?;
        if statement.num_params() > 0 {
            return Err(
                ErrorClass::Invalid.because("the query has a parameter; remove it, since the join adds its own")
            );
        }
        let mut columns = Vec::new();
        for column in statement.columns().iter() {
            let name = column.name_str().into_owned();
            columns.push(LookupColumn { name, data_type: data_type(column), kind: KeyKind::of(column) });
        }
        // A result's columns are described in the connection's character set, and not in their own.
        let mut texts: Vec<_> = columns.iter_mut().filter(|column| column.data_type == types::STRING).collect();
        texts.retain(|column| matches!(column.kind, KeyKind::Text(_)));
        if !texts.is_empty() {
            let list = join(&texts, ", ", |column| {
                format!("charset(max({0})), collation(max({0}))", Self::identifier(&column.name))
            });
            let sql = format!("SELECT {list} FROM {from} WHERE false");
            let row: Option<mysql_async::Row> = with_timeout(timeout, conn.exec_first(sql, ())).await?;
            let name = |index: usize| row.as_ref()?.get_opt::<String, _>(index)?.ok();
            for (index, column) in texts.into_iter().enumerate() {
                if let (Some(set), Some(collation)) = (name(2 * index), name(2 * index + 1))
                    && !matches!(set.as_str(), "utf8mb4" | "binary")
                {
                    column.kind = KeyKind::Text(Some((Self::identifier(&set), Self::identifier(&collation))));
                }
            }
        }
        Ok(columns)
    }

    fn comparison(&self, column: &LookupColumn<KeyKind>, value: &str) -> Option<Comparison> {
        if value.len() + PACKET_OVERHEAD > self.max_packet_bytes {
            return None;
        }
        column.kind.parameter(value).map(|_| Comparison::Equals)
    }

    async fn begin_lookup(&mut self) -> DatabaseResult<()> {
        self.run("START TRANSACTION READ ONLY").await.map(drop)
    }

    async fn select(
        &mut self,
        options: &ConnectOptions,
        selection: &Selection<'_, KeyKind>,
        rows: &mut LoadedRows,
    ) -> DatabaseResult<()> {
        let (server, id) = self.identity().await?;
        let (sql, parameters) = statement(selection, self.needs_or(selection.keys.len()));
        let timeout = self.timeout;
        let selected = with_timeout(timeout, async {
            let statement = self.conn()?.prep(sql).await?;
            self.execute_into(&statement, parameters, rows).await
        });
        let selected = selected.await;
        if selected.as_ref().is_err_and(|failure| failure.class == ErrorClass::Outage) {
            _ = cancel(options, &server, id).await;
        }
        selected
    }
}

impl MysqlConnection {
    /// Unlike MariaDB, MySQL uses no index for `(a, b) IN (...)` on a view or a subquery.
    fn needs_or(&self, columns: usize) -> bool {
        columns > 1 && !self.is_mariadb
    }
}

/// The list of keys is filled up to a power of two, so that few statements are ever prepared. The shortest key fills it.
fn statement(selection: &Selection<KeyKind>, with_or: bool) -> (String, Params) {
    let keys = &selection.keys;
    let Some(count) = keys.first().map(|key| key.values.len()) else {
        return (format!("{} true", selection.start), Params::Empty);
    };
    let length = |row: &usize| keys.iter().map(|key| key.values[*row].len()).sum::<usize>();
    let filler = (0..count).min_by_key(length).unwrap_or(0);
    let mut parameters = Vec::new();
    for place in 0..count.next_power_of_two() {
        let row = if place < count { place } else { filler };
        parameters.extend(keys.iter().map(|key| key.column.kind.parameter(&key.values[row]).unwrap_or(Value::NULL)));
    }
    let operand = |key: &KeyValues<KeyKind>| key.column.kind.operand(&MysqlConnection::identifier(&key.column.name));
    let each_key = |text: String, separator| vec![format!("({text})"); count.next_power_of_two()].join(separator);
    let test = if with_or {
        let equal = join(keys, " AND ", |key| format!("{} = {}", operand(key), key.column.kind.placeholder()));
        format!("({})", each_key(equal, " OR "))
    } else {
        let placeholders = join(keys, ", ", |key| key.column.kind.placeholder());
        format!("({}) IN ({})", join(keys, ", ", operand), each_key(placeholders, ", "))
    };
    (format!("{} {test}", selection.start), Params::Positional(parameters))
}
