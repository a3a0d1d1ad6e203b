//! Names of tables, as the user wrote them and as the server has them.

use std::fmt;

use super::{DatabaseResult, ErrorClass};

/// One part of a table's name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identifier {
    pub text: String,
    pub quoted: bool,
}

/// `table` or `schema.table`. Either part may be in double quotes or backticks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableName {
    pub schema: Option<Identifier>,
    pub table: Identifier,
}

/// Where a table is or would be created, in the server's own spelling.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableLocation {
    pub schema: String,
    pub table: String,
}

impl TableName {
    /// Reads the value of this field of the spec.
    pub fn parse(field: &str, text: &str, max_bytes: usize) -> DatabaseResult<Self> {
        let invalid = |cause: &str| ErrorClass::Invalid.because(format!("{field}: {cause}"));
        let name = Self::split(text.trim())
            .ok_or_else(|| invalid("write TABLE or SCHEMA.TABLE, with double quotes around a name that holds a dot"))?;
        for part in name.schema.iter().chain([&name.table]) {
            check_length(&part.text, max_bytes).map_err(|cause| invalid(&cause))?;
        }
        Ok(name)
    }

    fn split(text: &str) -> Option<Self> {
        let (first, rest) = Identifier::take(text)?;
        if rest.is_empty() {
            return Some(Self { schema: None, table: first });
        }
        let (table, rest) = Identifier::take(rest.strip_prefix('.')?)?;
        rest.is_empty().then_some(Self { schema: Some(first), table })
    }

    /// This name, in the schema of `neighbour` unless it has its own.
    pub fn beside(&self, neighbour: &TableLocation) -> Self {
        let schema = self.schema.clone().unwrap_or_else(|| Identifier { text: neighbour.schema.clone(), quoted: true });
        Self { schema: Some(schema), table: self.table.clone() }
    }
}

impl Identifier {
    fn take(text: &str) -> Option<(Self, &str)> {
        let Some(quote) = text.chars().next().filter(|first| matches!(first, '"' | '`')) else {
            let (name, rest) = text.split_at(text.find(['.', '"', '`']).unwrap_or(text.len()));
            return Some((Self { text: name.to_owned(), quoted: false }, rest));
        };
        let mut name = String::new();
        let mut rest = text;
        while let Some(inside) = rest.strip_prefix(quote) {
            let (piece, after) = inside.split_once(quote)?;
            name.push_str(piece);
            if after.starts_with(quote) {
                name.push(quote);
            }
            rest = after;
        }
        Some((Self { text: name, quoted: true }, rest))
    }
}

impl TableLocation {
    /// Another table in the same schema.
    pub fn sibling(&self, table: &str) -> Self {
        Self { schema: self.schema.clone(), table: table.to_owned() }
    }
}

impl fmt::Display for TableLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.schema, self.table)
    }
}

/// Postgres would cut a longer name short in silence, and two names could then mean one thing.
pub fn check_length(name: &str, max_bytes: usize) -> Result<(), String> {
    if name.is_empty() || name.len() > max_bytes || name.contains('\0') {
        return Err(format!("the name {name:?} must have 1 to {max_bytes} bytes, and no NUL"));
    }
    Ok(())
}
