//! Avro schemas, and the Spark type of each.
//!
//! A schema in a registry was accepted by Java's parser, which overlooks invalid defaults and logical types. Every
//! record written with such a schema must stay readable, so this parser overlooks them too.

use std::collections::HashMap;

use arrow::datatypes::DataType;
use lockstep_sql_types::types;
use serde_json::Value;

/// The deepest nesting of types in a reader's schema, and of values in a record.
pub(super) const MAX_DEPTH: usize = 100;

/// The most types in a schema once each name is replaced by its definition.
pub(super) const MAX_TYPES: usize = 100_000;

/// The index of a type in its [`Schema`].
pub(super) type TypeId = usize;

pub(super) enum Type {
    Null,
    Boolean,
    Int,
    Date,
    Long,
    Timestamp {
        micros_per_unit: i64,
        local: bool,
    },
    Float,
    Double,
    String,
    /// `bytes`, or `fixed` if it has a size.
    Bytes {
        size: Option<u64>,
        decimal: Option<(u8, i8)>,
    },
    Enum {
        symbols: Vec<String>,
        default: Option<String>,
    },
    Array(TypeId),
    Map(TypeId),
    Record(Vec<Field>),
    Union(Vec<TypeId>),
}

pub(super) struct Field {
    pub(super) name: String,
    pub(super) aliases: Vec<String>,
    pub(super) type_id: TypeId,
    pub(super) default: Option<Value>,
}

/// An Avro logical type, such as `timestamp-millis` or `decimal`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct LogicalType {
    /// The logical type's name, without its unit.
    pub(super) name: &'static str,
    /// For a time, the length of its unit. Otherwise 1.
    pub(super) nanos_per_unit: i64,
}

/// How Spark presents a union.
pub(super) enum UnionForm {
    /// As one of its branches, the widest.
    Single(TypeId),
    /// As a struct with a field for each branch but null.
    Members(Vec<TypeId>),
}

#[derive(Default)]
pub(super) struct Schema {
    types: Vec<Type>,
    /// The full name and then the aliases of each named type.
    names: HashMap<TypeId, Vec<String>>,
    by_name: HashMap<String, TypeId>,
    logical_types: HashMap<TypeId, LogicalType>,
    pub(super) root: TypeId,
}

impl std::ops::Index<TypeId> for Schema {
    type Output = Type;

    fn index(&self, id: TypeId) -> &Type {
        &self.types[id]
    }
}

fn strings(value: &Value) -> Vec<String> {
    value.as_array().into_iter().flatten().filter_map(|each| each.as_str().map(str::to_owned)).collect()
}

fn qualify(name: &str, namespace: &str) -> String {
    if name.contains('.') || namespace.is_empty() { name.to_owned() } else { format!("{namespace}.{name}") }
}

/// The precision and scale of a valid `decimal` annotation.
fn decimal(json: &Value) -> Option<(u8, i8)> {
    let precision = u8::try_from(json["precision"].as_u64()?).ok().filter(|&digits| digits > 0)?;
    let scale =
        i8::try_from(json["scale"].as_u64().unwrap_or(0)).ok().filter(|scale| scale.unsigned_abs() <= precision)?;
    (json["logicalType"] == "decimal").then_some((precision, scale))
}

/// The logical type in a type's JSON, if it is one that is valid on that kind of type.
fn logical_type(kind: &str, json: &Value) -> Option<LogicalType> {
    const MILLI: i64 = 1_000_000;
    let (name, nanos_per_unit) = match (kind, json["logicalType"].as_str()?) {
        ("int", "date") => ("date", 1),
        ("int", "time-millis") => ("time", MILLI),
        ("long", "time-micros") => ("time", 1000),
        ("long", "time-nanos") => ("time", 1),
        ("long", "timestamp-millis") => ("timestamp", MILLI),
        ("long", "timestamp-micros") => ("timestamp", 1000),
        ("long", "timestamp-nanos") => ("timestamp", 1),
        ("long", "local-timestamp-millis") => ("local-timestamp", MILLI),
        ("long", "local-timestamp-micros") => ("local-timestamp", 1000),
        ("long", "local-timestamp-nanos") => ("local-timestamp", 1),
        ("bytes" | "fixed", "decimal") => ("decimal", 1),
        ("bytes", "big-decimal") => ("big-decimal", 1),
        ("fixed", "duration") => ("duration", 1),
        ("string" | "fixed", "uuid") => ("uuid", 1),
        _ => return None,
    };
    Some(LogicalType { name, nanos_per_unit })
}

impl Schema {
    /// Parses `text`, which may use the names that `references` define.
    pub(super) fn parse(text: &str, references: &[(String, String)]) -> Result<Self, String> {
        let mut schema = Self::default();
        for text in references.iter().map(|(_, text)| text.as_str()).chain([text]) {
            let json = serde_json::from_str(text.trim_start_matches('\u{feff}')).map_err(|error| error.to_string());
            let root = json.and_then(|json| schema.define(&json, ""));
            schema.root = root.map_err(|why| format!("the Avro schema is invalid: {why}"))?;
        }
        Ok(schema)
    }

    fn add(&mut self, defined: Type) -> TypeId {
        self.types.push(defined);
        self.types.len() - 1
    }

    fn define(&mut self, json: &Value, namespace: &str) -> Result<TypeId, String> {
        if let Some(branches) = json.as_array() {
            let branches =
                branches.iter().map(|branch| self.define(branch, namespace)).collect::<Result<Vec<_>, _>>()?;
            if branches.iter().any(|&branch| matches!(self[branch], Type::Union(_))) {
                return Err("a union cannot hold another".to_owned());
            }
            return Ok(self.add(Type::Union(branches)));
        }
        let kind = json.as_str().or(json["type"].as_str()).ok_or("a type is missing, or is not a name")?;
        let timestamp = |micros_per_unit, local| Type::Timestamp { micros_per_unit, local };
        let defined = match (kind, json["logicalType"].as_str()) {
            ("null", _) => Type::Null,
            ("boolean", _) => Type::Boolean,
            ("int", Some("date")) => Type::Date,
            ("int", _) => Type::Int,
            ("long", Some("timestamp-millis")) => timestamp(1000, false),
            ("long", Some("timestamp-micros")) => timestamp(1, false),
            ("long", Some("local-timestamp-millis")) => timestamp(1000, true),
            ("long", Some("local-timestamp-micros")) => timestamp(1, true),
            ("long", _) => Type::Long,
            ("float", _) => Type::Float,
            ("double", _) => Type::Double,
            ("string", _) => Type::String,
            ("bytes", _) => Type::Bytes { size: None, decimal: decimal(json) },
            ("array", _) if json.is_object() => Type::Array(self.define(&json["items"], namespace)?),
            ("map", _) if json.is_object() => Type::Map(self.define(&json["values"], namespace)?),
            ("record" | "error" | "enum" | "fixed", _) if json.is_object() => {
                return self.define_named(kind, json, namespace);
            }
            (name, _) => {
                let known = self.by_name.get(&qualify(name, namespace)).or(self.by_name.get(name));
                return known.copied().ok_or_else(|| format!("the type '{name}' is not defined"));
            }
        };
        let id = self.add(defined);
        if let Some(logical_type) = logical_type(kind, json) {
            self.logical_types.insert(id, logical_type);
        }
        Ok(id)
    }

    fn define_named(&mut self, kind: &str, json: &Value, namespace: &str) -> Result<TypeId, String> {
        let name = json["name"].as_str().ok_or_else(|| format!("a {kind} has no name"))?;
        let name = qualify(name, json["namespace"].as_str().unwrap_or(namespace));
        let namespace = name.rsplit_once('.').map_or("", |(namespace, _)| namespace);
        let lacks = |what: &str| format!("the {kind} {name} has no {what}");
        // The name is known before the fields are read, since they may use it.
        let id = self.add(Type::Null);
        self.by_name.insert(name.clone(), id);
        if let Some(logical_type) = logical_type(kind, json) {
            self.logical_types.insert(id, logical_type);
        }
        self.names.insert(id, [name.clone()].into_iter().chain(strings(&json["aliases"])).collect());
        self.types[id] = match kind {
            "fixed" => {
                Type::Bytes { size: Some(json["size"].as_u64().ok_or_else(|| lacks("size"))?), decimal: decimal(json) }
            }
            "enum" if !json["symbols"].is_array() => return Err(lacks("symbols")),
            "enum" => {
                Type::Enum { symbols: strings(&json["symbols"]), default: json["default"].as_str().map(Into::into) }
            }
            _ => {
                let mut fields: Vec<Field> = Vec::new();
                for field in json["fields"].as_array().ok_or_else(|| lacks("fields"))? {
                    fields.push(Field {
                        name: field["name"].as_str().ok_or_else(|| lacks("name for a field"))?.to_owned(),
                        aliases: strings(&field["aliases"]),
                        type_id: self.define(&field["type"], namespace)?,
                        default: field.get("default").cloned(),
                    });
                }
                Type::Record(fields)
            }
        };
        Ok(id)
    }

    /// The full name and the aliases of a record, enum or fixed.
    pub(super) fn names(&self, id: TypeId) -> &[String] {
        self.names.get(&id).map_or(&[], Vec::as_slice)
    }

    pub(super) fn logical_type(&self, id: TypeId) -> Option<LogicalType> {
        self.logical_types.get(&id).copied()
    }

    /// Whether the whole schema is `bytes`. Confluent's serializers write such a value without its length.
    pub(super) fn is_bytes(&self) -> bool {
        matches!(self[self.root], Type::Bytes { size: None, .. })
    }

    /// A type's name in an error message.
    pub(super) fn describe(&self, id: TypeId) -> &str {
        if let Some(logical_type) = self.logical_type(id) {
            return logical_type.name;
        }
        match &self[id] {
            Type::Null => "null",
            Type::Boolean => "boolean",
            Type::Int => "int",
            Type::Date => "date",
            Type::Long => "long",
            Type::Timestamp { .. } => "timestamp",
            Type::Float => "float",
            Type::Double => "double",
            Type::String => "string",
            Type::Bytes { decimal: Some(_), .. } => "decimal",
            Type::Array(_) => "array",
            Type::Map(_) => "map",
            Type::Union(_) => "union",
            Type::Bytes { .. } | Type::Enum { .. } | Type::Record(_) => {
                self.names(id).first().map_or("bytes", |name| name)
            }
        }
    }

    /// Gives `None` for a union that can only be null.
    pub(super) fn union_form(&self, branches: &[TypeId]) -> Option<UnionForm> {
        let members: Vec<_> = branches.iter().copied().filter(|&branch| !matches!(self[branch], Type::Null)).collect();
        let widens = |narrow, wide| {
            matches!((&self[narrow], &self[wide]), (Type::Int, Type::Long) | (Type::Float, Type::Double))
        };
        Some(match members[..] {
            [] => return None,
            [only] => UnionForm::Single(only),
            [narrow, wide] if widens(narrow, wide) => UnionForm::Single(wide),
            [wide, narrow] if widens(narrow, wide) => UnionForm::Single(wide),
            _ => UnionForm::Members(members),
        })
    }

    /// The type of the column that values are read into.
    pub(super) fn data_type(&self) -> Result<DataType, String> {
        self.data_type_of(self.root, &mut Vec::new(), &mut 0)
    }

    fn data_type_of(&self, id: TypeId, outer: &mut Vec<TypeId>, count: &mut usize) -> Result<DataType, String> {
        if outer.contains(&id) {
            let name = self.describe(id);
            return Err(format!(
                "the Avro record {name} holds itself; read it with a schema that leaves that field out"
            ));
        }
        *count += 1;
        if outer.len() >= MAX_DEPTH || *count > MAX_TYPES {
            return Err(format!("an Avro schema may have {MAX_TYPES} types, nested {MAX_DEPTH} deep"));
        }
        outer.push(id);
        let mut inner = |id| self.data_type_of(id, outer, count);
        let data_type = match &self[id] {
            Type::Null => types::VOID,
            Type::Boolean => types::BOOLEAN,
            Type::Int => types::INT,
            Type::Date => types::DATE,
            Type::Long => types::BIGINT,
            Type::Timestamp { local: true, .. } => types::TIMESTAMP_NTZ,
            Type::Timestamp { local: false, .. } => types::timestamp(),
            Type::Float => types::FLOAT,
            Type::Double => types::DOUBLE,
            Type::String | Type::Enum { .. } => types::STRING,
            Type::Bytes { decimal: None, .. } => types::BINARY,
            Type::Bytes { decimal: Some((precision @ ..=38, scale)), .. } => types::decimal(*precision, *scale),
            Type::Bytes { .. } => return Err("an Avro decimal may have at most 38 digits".to_owned()),
            Type::Array(items) => types::array(inner(*items)?),
            Type::Map(values) => types::map(types::STRING, inner(*values)?),
            Type::Record(fields) => {
                let fields = fields.iter().map(|field| Ok((&field.name, inner(field.type_id)?)));
                types::structure(fields.collect::<Result<Vec<_>, String>>()?)
            }
            Type::Union(branches) => match self.union_form(branches) {
                None => types::VOID,
                Some(UnionForm::Single(branch)) => inner(branch)?,
                Some(UnionForm::Members(members)) => {
                    let members =
                        members.iter().enumerate().map(|(index, id)| Ok((format!("member{index}"), inner(*id)?)));
                    types::structure(members.collect::<Result<Vec<_>, String>>()?)
                }
            },
        };
        outer.pop();
        Ok(data_type)
    }
}
