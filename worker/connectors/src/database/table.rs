//! A table as its server describes it, and whether a query's columns fit it.

use arrow::datatypes::DataType;
use lockstep_sql_types::types;

use super::layout::same_name;
use super::{Cause, Field, Layout, Location, Mode, Outcome, Role, convert, join};

#[derive(Clone, Debug, Default)]
pub struct Table {
    /// Differs after any change to the table that matters here. See [`super::Session::hold`].
    pub stamp: String,
    /// Why it cannot be written safely, as the end of a sentence that starts with its name.
    pub flaw: Option<String>,
    pub columns: Vec<Column>,
    pub unique_indexes: Vec<Index>,
    /// Whether an upsert replaces the row that any unique index finds, and not only the key's.
    pub upserts_on_any_index: bool,
    /// Whether rows may be sent by the server's bulk protocol.
    pub takes_bulk: bool,
}

#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    /// The type under any domain, with its length or precision.
    pub declared: String,
    /// The same type without a length, so that a cast to it cuts nothing short.
    pub unbounded: String,
    /// Its collation, if that calls different strings equal.
    pub loose_collation: Option<String>,
    pub kind: Kind,
    pub limits: Limits,
    pub nullable: bool,
    pub filling: Filling,
}

/// What a column holds, as far as the conversion to it differs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    Boolean,
    Integer {
        min: i64,
        max: i64,
    },
    Float,
    Double,
    Decimal,
    Text,
    /// One label of an enum.
    Label,
    Json,
    Uuid,
    Binary,
    Date,
    Instant,
    WallClock,
    Interval,
    Array(Box<Kind>),
    /// Anything else, which the server parses from text.
    Other,
}

/// What a column refuses. Checking it here costs far less than asking the server row by row.
#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    pub max_chars: Option<usize>,
    pub max_bytes: Option<usize>,
    pub no_nul: bool,
    pub only_finite: bool,
    /// For integers that are sent as decimals, since they may not fit 64 signed bits.
    pub only_whole: bool,
}

/// What a column holds when a row does not name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Filling {
    Null,
    Default,
    /// The next number of a sequence.
    Counter,
    /// The server computes it, and takes no value for it.
    Generated,
}

#[derive(Clone, Debug)]
pub struct Index {
    pub name: String,
    pub columns: Vec<String>,
    /// Whether it covers whole values of every row, at once, so that an upsert can rest on it.
    pub whole: bool,
    pub nulls_are_equal: bool,
}

/// A table that fits a layout.
#[derive(Clone, Debug)]
pub struct Fit {
    pub stamp: String,
    /// The column for each field of the layout.
    pub columns: Vec<Column>,
    /// Whether the table holds at most one row with a null key.
    pub holds_null_key: bool,
    pub takes_bulk: bool,
}

impl Column {
    /// Whether it keeps fewer digits after the point than a decimal of this type has.
    fn rounds(&self, from: &DataType) -> bool {
        let scale = || self.declared.split_once(',')?.1.split_once(')')?.0.parse::<i8>().ok();
        matches!(from, DataType::Decimal128(_, given) if self.kind == Kind::Decimal && scale().is_some_and(|own| own < *given))
    }
}

impl Table {
    /// Refuses a table that would break a promise whatever is written to it.
    pub fn check(&self, at: &Location) -> Outcome<()> {
        self.flaw.as_ref().map_or(Ok(()), |flaw| Err(Cause::Invalid.because(format!("the table {at} {flaw}"))))
    }

    pub fn fit(&self, layout: &Layout, at: &Location) -> Outcome<Fit> {
        self.check(at)?;
        self.matched(layout).map_err(|cause| Cause::Invalid.because(format!("the table {at} {cause}")))
    }

    /// As [`Table::fit`], for dead letters, whose columns no edit to the query can change.
    pub fn fit_letters(&self, layout: &Layout, at: &Location) -> Outcome<Fit> {
        self.check(at).map_err(|failure| failure.during("badRecords.target"))?;
        self.matched(layout).map_err(|_| {
            let typed = |field: &Field| format!("{} {}", field.name, types::sql_name(&field.data_type));
            let fault = match layout.fields.iter().find(|field| self.column_for(field).is_err()) {
                Some(field) => format!("has no column that takes {}", typed(field)),
                None => "has a NOT NULL column without a default that dead letters do not fill".to_owned(),
            };
            Cause::Invalid.because(format!(
                "badRecords.target: the table {at} {fault}; name a table that does not exist yet, which is then \
                 created, or one with the columns {}",
                join(&layout.fields, ", ", typed)
            ))
        })
    }

    fn matched(&self, layout: &Layout) -> Result<Fit, String> {
        let columns =
            layout.fields.iter().map(|field| self.column_for(field).cloned()).collect::<Result<Vec<_>, _>>()?;
        let is_written = |name: &str| columns.iter().any(|column| column.name == name);
        let unfilled =
            |column: &&Column| !column.nullable && column.filling == Filling::Null && !is_written(&column.name);
        if let Some(Column { name, .. }) = self.columns.iter().find(unfilled) {
            return Err(format!(
                "has the NOT NULL column {name}, which the query does not give; select it, or give it a default"
            ));
        }
        let key: Vec<_> = layout.key.iter().map(|&place| columns[place].name.as_str()).collect();
        let is_key = |index: &&Index| {
            index.whole
                && index.columns.len() == key.len()
                && key.iter().all(|key| index.columns.iter().any(|c| c == key))
        };
        if !key.is_empty() {
            let key = key.join(", ");
            if !self.unique_indexes.iter().any(|index| is_key(&index)) {
                return Err(format!("has no primary key or unique index on exactly the keys ({key}); add one"));
            }
            // A number that the server draws for each new row never meets a stored one.
            let is_drawn = |name: &String| {
                !is_written(name) && self.columns.iter().any(|c| c.name == *name && c.filling == Filling::Counter)
            };
            let other = self.unique_indexes.iter().find(|index| !is_key(index) && !index.columns.iter().any(is_drawn));
            if let Some(Index { name, .. }) = other.filter(|_| self.upserts_on_any_index) {
                return Err(format!(
                    "has a second unique index, {name}, through which an upsert on ({key}) could overwrite another \
                     key's row; drop it, or make it not unique"
                ));
            }
        }
        let holds_null_key = self.unique_indexes.iter().filter(is_key).any(|index| index.nulls_are_equal);
        let takes_bulk = self.takes_bulk && layout.mode == Mode::Append;
        Ok(Fit { stamp: self.stamp.clone(), columns, holds_null_key, takes_bulk })
    }

    fn column_for(&self, field: &Field) -> Result<&Column, String> {
        let Field { name, data_type, role, .. } = field;
        let alike: Vec<_> = self.columns.iter().filter(|column| same_name(&column.name, name)).collect();
        let column = match (alike.iter().find(|column| column.name == *name), &alike[..]) {
            (Some(column), _) | (None, [column]) => *column,
            (None, []) => {
                let names = join(&self.columns, ", ", |column| column.name.clone());
                return Err(format!("has no column {name}; add it, or use AS to name one of: {names}"));
            }
            (None, _) => return Err(format!("has several columns like {name}; spell it in the case of one of them")),
        };
        let (declared, given) = (&column.declared, types::sql_name(data_type));
        if column.filling == Filling::Generated {
            Err(format!("generates its column {name} itself; leave it out of the query"))
        } else if !convert::is_possible(data_type, &column.kind) {
            Err(format!("has the column {name} as {declared}, which cannot take a {given}; cast it in the query"))
        } else if !merges(*role, data_type, &column.kind) {
            Err(format!(
                "has the column {name} as {declared}, in which an aggregate of type {given} cannot be merged; \
                 change the column's type"
            ))
        } else if *role == Role::Add && column.rounds(data_type) {
            Err(format!(
                "has the column {name} as {declared}, which would round each batch's part of a {given}; \
                 give the column that scale, or cast the values before they are summed"
            ))
        } else {
            Ok(column)
        }
    }
}

/// Whether the column adds or orders values as the query does. If not, the result would depend on the batches.
fn merges(role: Role, from: &DataType, kind: &Kind) -> bool {
    match (role, kind) {
        (Role::Key | Role::Replace, _) => true,
        (_, Kind::Integer { .. } | Kind::Float | Kind::Double | Kind::Decimal) => {
            from.is_numeric() || *from == types::BOOLEAN
        }
        (_, Kind::Interval) => types::is_interval(from),
        (Role::Add, _) => false,
        (_, Kind::Date | Kind::Instant | Kind::WallClock) => types::is_datetime(from),
        (_, Kind::Boolean) => *from == types::BOOLEAN,
        (_, Kind::Text | Kind::Binary) => matches!(from, DataType::Utf8 | DataType::Binary),
        _ => false,
    }
}
