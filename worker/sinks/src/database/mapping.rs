//! The role of each of the query's columns, as the spec gives it, before any table has been seen.

use arrow::datatypes::{DataType, Schema};
use lockstep_connector::sink::{ColumnMerge, SinkContext};
use lockstep_crds::spec::{DatabaseSink, OnConflict};

use super::name::check_length;

/// Whether rows are appended, upserted or merged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteMode {
    Append,
    /// A row replaces the stored row with its key, or without keys the only row.
    Update,
    /// A row is dropped if a stored row has its key.
    Ignore,
    /// A row is a partial aggregate, to be merged with the stored row.
    Merge,
}

/// How an upsert combines a column's new value with the stored one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UpsertRole {
    Key,
    Replace,
    Add,
    Min,
    Max,
}

/// A column of the query that is stored.
#[derive(Clone, Debug)]
pub struct QueryColumn {
    /// Its index among the query's columns.
    pub index: usize,
    pub name: String,
    pub data_type: DataType,
    pub nullable: bool,
    pub role: UpsertRole,
}

#[derive(Clone, Debug)]
pub struct ColumnMapping {
    pub mode: WriteMode,
    pub fields: Vec<QueryColumn>,
    /// The indexs in `fields` of the key's columns, in the order of the key.
    pub key: Vec<usize>,
    /// The index among the query's columns of `deleteWhen`.
    pub delete_when: Option<usize>,
    /// See [`SinkContext::has_own_deletions`].
    pub has_own_deletions: bool,
}

impl ColumnMapping {
    /// Appends every column.
    pub fn append(schema: &Schema) -> Self {
        let fields = (schema.fields().iter().enumerate())
            .map(|(index, field)| QueryColumn {
                index,
                name: field.name().clone(),
                data_type: field.data_type().clone(),
                nullable: field.is_nullable(),
                role: UpsertRole::Replace,
            })
            .collect();
        Self { mode: WriteMode::Append, fields, key: Vec::new(), delete_when: None, has_own_deletions: false }
    }

    /// An error starts with the field of the sink that it is about.
    pub fn new(spec: &DatabaseSink, context: &SinkContext, max_name: usize) -> Result<Self, String> {
        let mut mapping = Self { has_own_deletions: context.has_own_deletions, ..Self::append(&context.schema) };
        for (index, field) in mapping.fields.iter().enumerate() {
            check_length(&field.name, max_name).map_err(|cause| format!("table: {cause}; name the column with AS"))?;
            if mapping.find("table", &field.name)? != index {
                return Err(format!("table: the query has two columns named {}; rename one with AS", field.name));
            }
        }
        if let Some(name) = &spec.delete_when {
            let field = mapping.fields.remove(mapping.find("deleteWhen", name)?);
            if field.data_type != DataType::Boolean {
                return Err(format!("deleteWhen: the column {name} must be a BOOLEAN"));
            }
            mapping.delete_when = Some(field.index);
        }
        for name in &spec.keys {
            let index = mapping.find("keys", name)?;
            if mapping.key.contains(&index) {
                return Err(format!("keys: {name} is listed twice"));
            }
            mapping.key.push(index);
            mapping.fields[index].role = UpsertRole::Key;
        }
        let needs_keys = [("onConflict", spec.on_conflict.is_some()), ("deleteWhen", spec.delete_when.is_some())];
        match (&context.merge, needs_keys.into_iter().find(|(_, set)| *set)) {
            (Some(merge), _) => mapping.merge(spec, merge)?,
            (None, _) if context.has_one_row && spec.keys.is_empty() => {
                if spec.on_conflict == Some(OnConflict::Ignore) {
                    return Err("onConflict: Ignore would keep only the first total; remove it".to_owned());
                }
                mapping.mode = WriteMode::Update;
            }
            (None, Some((field, _))) if spec.keys.is_empty() => {
                return Err(format!("{field}: it needs keys; set them"));
            }
            (None, _) if spec.keys.is_empty() => {}
            (None, _) if spec.on_conflict == Some(OnConflict::Ignore) => mapping.mode = WriteMode::Ignore,
            (None, _) => mapping.mode = WriteMode::Update,
        }
        Ok(mapping)
    }

    fn merge(&mut self, spec: &DatabaseSink, merge: &[ColumnMerge]) -> Result<(), String> {
        if spec.delete_when.is_some() {
            return Err("deleteWhen: an aggregate's rows are merged, and cannot be deleted; remove it".to_owned());
        }
        if spec.on_conflict == Some(OnConflict::Ignore) {
            return Err("onConflict: Ignore would keep only a group's first batch; remove it".to_owned());
        }
        for (field, merge) in self.fields.iter_mut().zip(merge) {
            field.role = match merge {
                ColumnMerge::Key => UpsertRole::Key,
                ColumnMerge::Add => UpsertRole::Add,
                ColumnMerge::Min => UpsertRole::Min,
                ColumnMerge::Max => UpsertRole::Max,
            };
        }
        let group: Vec<_> =
            (0..self.fields.len()).filter(|&index| self.fields[index].role == UpsertRole::Key).collect();
        if self.key.is_empty() {
            self.key = group;
        } else if self.key.len() != group.len() || !self.key.iter().all(|index| group.contains(index)) {
            return Err("keys: an aggregate's key is its GROUP BY; list those columns, or remove keys".to_owned());
        }
        self.mode = WriteMode::Merge;
        Ok(())
    }

    /// Whether the table has one row, and no key.
    pub fn has_one_row(&self) -> bool {
        self.mode != WriteMode::Append && self.key.is_empty()
    }

    /// Whether a null key is a row of the result like any other, and not the sign of a bad record.
    pub fn has_null_keys(&self) -> bool {
        self.has_own_deletions && self.mode == WriteMode::Update && self.keys().any(|field| field.nullable)
    }

    /// The columns of the key.
    pub fn keys(&self) -> impl Iterator<Item = &QueryColumn> {
        self.key.iter().map(|&index| &self.fields[index])
    }

    fn find(&self, setting: &str, name: &str) -> Result<usize, String> {
        self.fields.iter().position(|field| same_name(&field.name, name)).ok_or_else(|| {
            let names: Vec<_> = self.fields.iter().map(|field| field.name.as_str()).collect();
            format!("{setting}: the query stores no column {name}; it has {}", names.join(", "))
        })
    }
}

/// Whether two names differ at most in case.
pub fn same_name(a: &str, b: &str) -> bool {
    a.chars().flat_map(char::to_lowercase).eq(b.chars().flat_map(char::to_lowercase))
}
