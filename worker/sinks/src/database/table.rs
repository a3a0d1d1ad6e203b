//! A table as its server describes it, and whether a query's columns fit it.

use arrow::datatypes::DataType;
use lockstep_sql_types::types;

use super::mapping::same_name;
use super::{
    ColumnMapping, DatabaseResult, ErrorClass, QueryColumn, TableLocation, UpsertRole, WriteMode, convert, join,
};

#[derive(Clone, Debug, Default)]
pub struct TableSchema {
    /// Differs after any change to the table that matters here. See [`super::DatabaseSession::lock_schema`].
    pub schema_version: String,
    /// Why the table cannot be written safely, as the end of a sentence that starts with its name.
    pub unsafe_reason: Option<String>,
    pub columns: Vec<TableColumn>,
    pub unique_indexes: Vec<UniqueIndex>,
    /// Whether an upsert replaces the row that any unique index finds, and not only the key's.
    pub upserts_on_any_index: bool,
    /// Whether a row with a null key is looked up before it is written, since no index can make nulls equal. That is
    /// sound only where one worker writes each key.
    pub looks_null_keys_up: bool,
    /// Whether rows may be sent by the server's bulk protocol.
    pub allows_bulk_copy: bool,
    pub compaction: Compaction,
}

/// Whether an upsert may leave out the changes of a key that a later one in the batch replaces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Compaction {
    /// Yes: no constraint or trigger could see the difference.
    #[default]
    Allowed,
    /// Only after the table has been offered them, since it may refuse one, or keep the first one's spelling of the
    /// key.
    Checked,
    /// No: a trigger or an index sees each change, so they are made one by one, in order.
    Never,
}

#[derive(Clone, Debug)]
pub struct TableColumn {
    pub name: String,
    /// The type under any domain, with its length or precision.
    pub declared: String,
    /// The same type without a length, so that a cast to it cuts nothing short.
    pub unbounded: String,
    /// Its collation, if that calls different strings equal.
    pub loose_collation: Option<String>,
    pub kind: ColumnKind,
    pub limits: ColumnLimits,
    /// For a MySQL `ENUM` or `SET`, which would take any number for the place of a label.
    pub labels: Option<Labels>,
    pub nullable: bool,
    pub default: ColumnDefault,
    /// Whether it is a Postgres identity column, which draws its numbers without a right to its sequence.
    pub is_identity: bool,
    /// For a Postgres serial or identity column: the id of its sequence, if the user may draw from it.
    pub sequence: Option<u32>,
}

#[derive(Clone, Debug)]
pub struct Labels {
    pub names: Vec<String>,
    /// Whether a value lists any number of them, with commas between.
    pub is_set: bool,
}

/// A column's type, as far as the conversion to it differs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ColumnKind {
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
    Array(Box<ColumnKind>),
    /// Anything else, which the server parses from text.
    Other,
}

/// The limits on a column's values. Checking them here costs far less than asking the server row by row.
#[derive(Clone, Copy, Debug, Default)]
pub struct ColumnLimits {
    pub max_chars: Option<usize>,
    pub max_bytes: Option<usize>,
    pub no_nul: bool,
    pub only_finite: bool,
    /// For integers that are sent as decimals, since they may not fit 64 signed bits.
    pub only_whole: bool,
    /// For MySQL's `YEAR`, which would store 24 as 2024.
    pub no_short_years: bool,
    /// The first and the last day that a date or a time can have, counted from 1970.
    pub days: Option<(i64, i64)>,
    /// Whether `infinity` and `-infinity` are dates and times.
    pub has_infinity: bool,
}

/// The value that a column gets when an `INSERT` does not name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ColumnDefault {
    Null,
    Default,
    /// The next number of a sequence.
    Counter,
    /// The server computes it, and takes no value for it.
    Generated,
}

#[derive(Clone, Debug)]
pub struct UniqueIndex {
    pub name: String,
    pub columns: Vec<String>,
    /// Whether it covers whole values of every row, at once, so that an upsert can rest on it.
    pub whole: bool,
    pub nulls_are_equal: bool,
}

/// A table's columns, matched with those of the query.
#[derive(Clone, Debug)]
pub struct TableBinding {
    pub schema_version: String,
    /// The column for each field of the mapping.
    pub columns: Vec<TableColumn>,
    /// Whether the table holds at most one row with a null key.
    pub holds_null_key: bool,
    pub allows_bulk_copy: bool,
    pub compaction: Compaction,
    /// The columns that the query does not give, and for which the server draws a number.
    pub counters: Vec<TableColumn>,
}

impl TableColumn {
    /// How many digits a decimal column keeps in all, if its type says.
    pub fn precision(&self) -> Option<u8> {
        let digits = self.declared.split_once('(')?.1.split_once(',')?.0;
        digits.parse().ok().filter(|_| self.kind == ColumnKind::Decimal)
    }

    /// How many digits it keeps after the point, of a decimal or of a second, if its type says.
    pub fn scale(&self) -> Option<i8> {
        let arguments = self.declared.split_once('(').and_then(|(_, rest)| Some(rest.split_once(')')?.0));
        match self.kind {
            ColumnKind::Decimal => arguments?.split_once(',')?.1.parse().ok(),
            // Only MySQL's types keep whole seconds by default. Postgres's names go on to mention the zone.
            ColumnKind::Instant | ColumnKind::WallClock if matches!(&*self.declared, "datetime" | "timestamp") => {
                Some(0)
            }
            ColumnKind::Other if self.declared == "time" => Some(0),
            ColumnKind::Other if self.declared.starts_with("time(") => arguments?.parse().ok(),
            ColumnKind::Instant | ColumnKind::WallClock => arguments?.parse().ok(),
            _ => None,
        }
    }

    /// Whether it is an integer that a number drawn for each update would soon outgrow.
    pub fn is_narrow(&self) -> bool {
        matches!(self.kind, ColumnKind::Integer { max, .. } if max < i64::MAX)
    }

    /// Whether it keeps fewer digits after the point than a decimal of this type has.
    fn rounds(&self, from: &DataType) -> bool {
        let has_fewer = |given: i8| self.kind == ColumnKind::Decimal && self.scale().is_some_and(|own| own < given);
        matches!(from, DataType::Decimal128(_, given) if has_fewer(*given))
    }

    /// Whether values that are spelt differently can be equal.
    fn is_loose(&self) -> bool {
        self.loose_collation.is_some()
            || self.unbounded.ends_with("citext")
            || matches!(
                self.kind,
                ColumnKind::Float | ColumnKind::Double | ColumnKind::Json | ColumnKind::Interval | ColumnKind::Other
            )
            || self.kind == ColumnKind::Decimal && self.scale().is_none()
    }
}

impl TableSchema {
    /// Refuses a table that would break a promise whatever is written to it.
    pub fn check(&self, location: &TableLocation) -> DatabaseResult<()> {
        match &self.unsafe_reason {
            Some(reason) => Err(ErrorClass::Invalid.because(format!("the table {location} {reason}"))),
            None => Ok(()),
        }
    }

    pub fn bind(&self, mapping: &ColumnMapping, location: &TableLocation) -> DatabaseResult<TableBinding> {
        self.check(location)?;
        self.matched(mapping).map_err(|cause| ErrorClass::Invalid.because(format!("the table {location} {cause}")))
    }

    /// As [`TableSchema::bind`], for dead letters, whose columns no edit to the query can change.
    pub fn bind_dead_letters(&self, mapping: &ColumnMapping, location: &TableLocation) -> DatabaseResult<TableBinding> {
        self.check(location).map_err(|failure| failure.during("badRecords.target"))?;
        self.matched(mapping).map_err(|_| {
            let typed = |field: &QueryColumn| format!("{} {}", field.name, types::sql_name(&field.data_type));
            let fault = match mapping.fields.iter().find(|field| self.column_for(field).is_err()) {
                Some(field) => format!("has no column that takes {}", typed(field)),
                None => "has a NOT NULL column without a default that dead letters do not fill".to_owned(),
            };
            ErrorClass::Invalid.because(format!(
                "badRecords.target: the table {location} {fault}; name a table that does not exist yet, which is then \
                 created, or one with the columns {}",
                join(&mapping.fields, ", ", typed)
            ))
        })
    }

    fn matched(&self, mapping: &ColumnMapping) -> Result<TableBinding, String> {
        let columns =
            mapping.fields.iter().map(|field| self.column_for(field).cloned()).collect::<Result<Vec<_>, _>>()?;
        let is_written = |name: &str| columns.iter().any(|column| column.name == name);
        let unfilled = |column: &&TableColumn| {
            !column.nullable && column.default == ColumnDefault::Null && !is_written(&column.name)
        };
        if let Some(TableColumn { name, .. }) = self.columns.iter().find(unfilled) {
            return Err(format!(
                "has the NOT NULL column {name}, which the query does not give; select it, or give it a default"
            ));
        }
        let key: Vec<_> = mapping.key.iter().map(|&index| columns[index].name.as_str()).collect();
        let is_key = |index: &&UniqueIndex| {
            index.whole
                && index.columns.len() == key.len()
                && key.iter().all(|key| index.columns.iter().any(|c| c == key))
        };
        let counts = |column: &&TableColumn| column.default == ColumnDefault::Counter || column.is_identity;
        let counters: Vec<_> = self.columns.iter().filter(counts).filter(|c| !is_written(&c.name)).cloned().collect();
        // A number that the server draws meets a stored one only when its counter is at fault, which is an outage.
        let is_drawn = |name: &String| counters.iter().any(|counter| counter.name == *name);
        let other = self.unique_indexes.iter().find(|index| !is_key(index) && !index.columns.iter().any(is_drawn));
        if !key.is_empty() {
            let key = key.join(", ");
            if !self.unique_indexes.iter().any(|index| is_key(&index)) {
                return Err(format!("has no primary key or unique index on exactly the keys ({key}); add one"));
            }
            if self.upserts_on_any_index
                && let Some(UniqueIndex { name, .. }) = other
            {
                return Err(format!(
                    "has a second unique index, {name}, through which an upsert on ({key}) could overwrite another \
                     key's row; drop it, or make it not unique"
                ));
            }
        }
        let holds_null_key = self.unique_indexes.iter().filter(is_key).any(|index| index.nulls_are_equal)
            || self.looks_null_keys_up && mapping.has_null_keys();
        let allows_bulk_copy = self.allows_bulk_copy && mapping.mode == WriteMode::Append;
        let has_loose_key = mapping.key.iter().any(|&index| columns[index].is_loose());
        let compaction = if matches!(mapping.mode, WriteMode::Append | WriteMode::Merge) {
            Compaction::Allowed
        } else if self.compaction == Compaction::Never || other.is_some() {
            // Which of two rows another unique index refuses depends on the changes that came between them.
            Compaction::Never
        } else if self.compaction == Compaction::Allowed && !has_loose_key {
            Compaction::Allowed
        } else if counters.iter().any(TableColumn::is_narrow) || has_loose_key && mapping.delete_when.is_some() {
            // Offering the rows would draw a number for each, and cannot tell which is the first after a delete.
            Compaction::Never
        } else {
            Compaction::Checked
        };
        Ok(TableBinding {
            schema_version: self.schema_version.clone(),
            columns,
            holds_null_key,
            allows_bulk_copy,
            compaction,
            counters,
        })
    }

    fn column_for(&self, field: &QueryColumn) -> Result<&TableColumn, String> {
        let QueryColumn { name, data_type, role, .. } = field;
        let alike: Vec<_> = self.columns.iter().filter(|column| same_name(&column.name, name)).collect();
        let column = match (alike.iter().find(|column| column.name == *name), &alike[..]) {
            (Some(column), _) | (None, [column]) => *column,
            (None, []) => {
                let names = join(&self.columns, ", ", |column| column.name.clone());
                return Err(format!("has no column {name}; add it, or use AS to name one of: {names}"));
            }
            (None, _) => return Err(format!("has several columns like {name}; spell it in the case of one of them")),
        };
        let declared = &column.declared;
        let given = types::sql_name(data_type);
        if column.default == ColumnDefault::Generated {
            Err(format!("generates its column {name} itself; leave it out of the query"))
        } else if !convert::is_possible(data_type, &column.kind) {
            Err(format!("has the column {name} as {declared}, which cannot take a {given}; cast it in the query"))
        } else if !merges(*role, data_type, &column.kind) {
            Err(format!(
                "has the column {name} as {declared}, in which an aggregate of type {given} cannot be merged; \
                 change the column's type"
            ))
        } else if *role == UpsertRole::Add && column.rounds(data_type) {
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
fn merges(role: UpsertRole, from: &DataType, kind: &ColumnKind) -> bool {
    match (role, kind) {
        (UpsertRole::Key | UpsertRole::Replace, _) => true,
        (_, ColumnKind::Integer { .. } | ColumnKind::Float | ColumnKind::Double | ColumnKind::Decimal) => {
            from.is_numeric() || *from == types::BOOLEAN
        }
        (_, ColumnKind::Interval) => types::is_interval(from),
        (UpsertRole::Add, _) => false,
        (_, ColumnKind::Date | ColumnKind::Instant | ColumnKind::WallClock) => types::is_datetime(from),
        (_, ColumnKind::Boolean) => *from == types::BOOLEAN,
        (_, ColumnKind::Text | ColumnKind::Binary) => matches!(from, DataType::Utf8 | DataType::Binary),
        _ => false,
    }
}
