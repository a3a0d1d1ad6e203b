//! The Spark type of a message, and how a decoded message fills it.

use arrow::datatypes::DataType;
use lockstep_sql_types::time::MICROS_PER_SECOND;
use lockstep_sql_types::types;
use prost_reflect::{Cardinality, DynamicMessage, EnumDescriptor, FieldDescriptor, Kind, MessageDescriptor, Value};

use crate::builder::Builder;
use crate::options::Options;
use crate::payload::DecodeError;

const MAX_DEPTH: usize = 100;
const MAX_FIELDS: usize = 100_000;
/// Spark's name for the one field, always null, of the struct that stands for an empty message.
const DUMMY_FIELD: &str = "__dummy_field_in_empty_struct";

/// The options that decide types and values. Their names are Spark's.
pub(super) struct Settings {
    emit_defaults: bool,
    enums_as_ints: bool,
    upcast_unsigned: bool,
    unwrap_wrappers: bool,
    retain_empty: bool,
    /// How often a message may appear on one path before the field that holds it is left out.
    recursion: Option<usize>,
}

impl Settings {
    pub(super) fn new(options: &mut Options) -> Result<Self, String> {
        let recursion = options.parsed("recursive.fields.max.depth", "from 1 to 10, or -1", |text| match text {
            "-1" => Some(None),
            _ => text.parse().ok().filter(|depth| (1..=10).contains(depth)).map(Some),
        })?;
        Ok(Self {
            emit_defaults: options.flag("emit.default.values", false)?,
            enums_as_ints: options.flag("enums.as.ints", false)?,
            upcast_unsigned: options.flag("upcast.unsigned.ints", false)?,
            unwrap_wrappers: options.flag("unwrap.primitive.wrapper.types", false)?,
            retain_empty: options.flag("retain.empty.message.types", false)?,
            recursion: recursion.flatten(),
        })
    }
}

/// How a value is pushed.
pub(super) enum Layout {
    Scalar {
        upcast_unsigned: bool,
    },
    Symbol(EnumDescriptor),
    /// A `Timestamp` or a `Duration`.
    Micros,
    /// A message such as `Int32Value`, which stands for its one field.
    Wrapper {
        value: Box<Layout>,
        has_default: bool,
    },
    List(Box<Layout>),
    Map(Box<[Layout; 2]>),
    Message(Vec<Field>),
}

pub(super) struct Field {
    descriptor: FieldDescriptor,
    layout: Layout,
    /// Whether the field has its default when it is absent. Otherwise it is null.
    has_default: bool,
}

pub(super) fn of_message(message: &MessageDescriptor, settings: &Settings) -> Result<(Layout, DataType), String> {
    let planned = Planner { settings, outer: Vec::new(), fields: 0 }.message(message)?;
    planned.ok_or_else(|| format!("the Protobuf message {} has no fields", message.full_name()))
}

/// `None` for a field that is left out: an empty message, or one past the depth of recursion.
type LayoutResult = Result<Option<(Layout, DataType)>, String>;

struct Planner<'a> {
    settings: &'a Settings,
    outer: Vec<MessageDescriptor>,
    fields: usize,
}

impl Planner<'_> {
    fn message(&mut self, message: &MessageDescriptor) -> LayoutResult {
        let repeats = self.outer.iter().filter(|outer| *outer == message).count();
        match self.settings.recursion {
            None if repeats > 0 => {
                let name = message.full_name();
                let option = "recursive.fields.max.depth";
                return Err(format!(
                    "[RECURSIVE_PROTOBUF_SCHEMA] the message {name} holds itself; set the option {option}"
                ));
            }
            Some(most) if repeats >= most => return Ok(None),
            _ => {}
        }
        self.fields += message.fields().len();
        if self.outer.len() >= MAX_DEPTH || self.fields > MAX_FIELDS {
            return Err(format!("a Protobuf message may have {MAX_FIELDS} fields, nested {MAX_DEPTH} deep"));
        }
        self.outer.push(message.clone());
        let mut fields = Vec::new();
        let mut columns = Vec::new();
        // The columns come in the order of the source, which need not be that of the numbers.
        for descriptor in
            message.descriptor_proto().field.iter().filter_map(|field| message.get_field_by_name(field.name()))
        {
            let Some((layout, data_type)) = self.field(&descriptor)? else { continue };
            let has_default = descriptor.cardinality() == Cardinality::Repeated
                || descriptor.field_descriptor_proto().default_value.is_some()
                || (self.settings.emit_defaults && !descriptor.supports_presence());
            columns.push((descriptor.name().to_owned(), data_type));
            fields.push(Field { descriptor, layout, has_default });
        }
        self.outer.pop();
        if columns.is_empty() && self.settings.retain_empty {
            columns.push((DUMMY_FIELD.to_owned(), types::STRING));
        }
        Ok((!columns.is_empty()).then(|| (Layout::Message(fields), types::structure(columns))))
    }

    fn field(&mut self, field: &FieldDescriptor) -> LayoutResult {
        Ok(match field.kind() {
            Kind::Message(entry) if field.is_map() => {
                let key = self.kind(entry.map_entry_key_field().kind())?;
                let entry = key.zip(self.kind(entry.map_entry_value_field().kind())?);
                entry.map(|(key, value)| (Layout::Map(Box::new([key.0, value.0])), types::map(key.1, value.1)))
            }
            kind if field.is_list() => {
                self.kind(kind)?.map(|(layout, element)| (Layout::List(Box::new(layout)), types::array(element)))
            }
            kind => self.kind(kind)?,
        })
    }

    fn kind(&mut self, kind: Kind) -> LayoutResult {
        // Spark leaves the fixed-width unsigned types as they are.
        let upcast_unsigned = self.settings.upcast_unsigned && matches!(kind, Kind::Uint32 | Kind::Uint64);
        let data_type = match kind {
            Kind::Uint32 if upcast_unsigned => types::BIGINT,
            Kind::Uint64 if upcast_unsigned => types::decimal(20, 0),
            Kind::Int32 | Kind::Sint32 | Kind::Sfixed32 | Kind::Uint32 | Kind::Fixed32 => types::INT,
            Kind::Int64 | Kind::Sint64 | Kind::Sfixed64 | Kind::Uint64 | Kind::Fixed64 => types::BIGINT,
            Kind::Float => types::FLOAT,
            Kind::Double => types::DOUBLE,
            Kind::Bool => types::BOOLEAN,
            Kind::String => types::STRING,
            Kind::Bytes => types::BINARY,
            Kind::Enum(_) if self.settings.enums_as_ints => types::INT,
            Kind::Enum(symbols) => return Ok(Some((Layout::Symbol(symbols), types::STRING))),
            Kind::Message(message) => return self.nested(&message),
        };
        Ok(Some((Layout::Scalar { upcast_unsigned }, data_type)))
    }

    fn nested(&mut self, message: &MessageDescriptor) -> LayoutResult {
        let well_known = message.full_name().strip_prefix("google.protobuf.").unwrap_or_default();
        let wrapped = message.get_field(1).filter(|field| field.name() == "value" && well_known.ends_with("Value"));
        match (well_known, wrapped) {
            ("Timestamp", _) => Ok(Some((Layout::Micros, types::timestamp()))),
            ("Duration", _) => Ok(Some((Layout::Micros, types::DAY_TIME))),
            (_, Some(value)) if self.settings.unwrap_wrappers && value.kind().as_message().is_none() => {
                let has_default = self.settings.emit_defaults;
                let wrap = |(value, data_type)| (Layout::Wrapper { value: Box::new(value), has_default }, data_type);
                Ok(self.kind(value.kind())?.map(wrap))
            }
            _ => self.message(message),
        }
    }
}

impl Layout {
    pub(super) fn push(&self, value: &Value, out: &mut Builder) -> Result<(), DecodeError> {
        const UNEXPECTED: &str = "a value is not of its field's type";
        match (self, value) {
            (Self::Scalar { upcast_unsigned: true }, Value::U32(value)) => out.push_i64((*value).into()),
            (Self::Scalar { upcast_unsigned: true }, Value::U64(value)) => out.push_i128((*value).into()),
            (Self::Symbol(symbols), Value::EnumNumber(number)) => match symbols.get_value(*number) {
                Some(symbol) => out.push_bytes(symbol.name().as_bytes()),
                None => out.push_bytes(format!("UNKNOWN_ENUM_VALUE_{}_{number}", symbols.name()).as_bytes()),
            },
            (_, Value::Bool(value)) => out.push_bool(*value),
            (_, Value::I32(value) | Value::EnumNumber(value)) => out.push_i32(*value),
            (_, Value::U32(value)) => out.push_i32(value.cast_signed()),
            (_, Value::I64(value)) => out.push_i64(*value),
            (_, Value::U64(value)) => out.push_i64(value.cast_signed()),
            (_, Value::F32(value)) => out.push_f32(*value),
            (_, Value::F64(value)) => out.push_f64(*value),
            (_, Value::String(value)) => out.push_bytes(value.as_bytes()),
            (_, Value::Bytes(value)) => out.push_bytes(value),
            (Self::Micros, Value::Message(time)) => {
                out.push_i64(micros(time).ok_or("it has a time that is out of range")?)
            }
            (Self::Wrapper { has_default: false, .. }, Value::Message(wrapper)) if !wrapper.has_field_by_number(1) => {
                out.push_null()
            }
            (Self::Wrapper { value: layout, .. }, Value::Message(wrapper)) => {
                layout.push(&*wrapper.get_field_by_number(1).ok_or(UNEXPECTED)?, out)?;
            }
            (Self::List(layout), Value::List(items)) => {
                for item in items.iter() {
                    layout.push(item, out.child(0))?;
                }
                out.close_row();
            }
            (Self::Map(layouts), Value::Map(map)) => {
                // The decoder's order is random, and a replay must give the same row.
                let mut sorted: Vec<_> = map.iter().collect();
                sorted.sort_unstable_by_key(|(key, _)| *key);
                let entries = out.child(0);
                for (key, value) in sorted {
                    layouts[0].push(&key.clone().into(), entries.child(0))?;
                    layouts[1].push(value, entries.child(1))?;
                    entries.close_row();
                }
                out.close_row();
            }
            (Self::Message(fields), Value::Message(message)) => {
                for (Field { descriptor, layout, has_default }, column) in fields.iter().zip(out.children()) {
                    let present = message.has_field(descriptor);
                    if !present && descriptor.cardinality() == Cardinality::Required {
                        return Err(format!("it lacks the required field {}", descriptor.name()).into());
                    }
                    if present || *has_default {
                        layout.push(&message.get_field(descriptor), column)?;
                    }
                }
                out.close_row();
            }
            _ => return Err(UNEXPECTED.into()),
        }
        Ok(())
    }
}

fn micros(time: &DynamicMessage) -> Option<i64> {
    let seconds = time.get_field_by_number(1)?.as_i64()?;
    let nanos = time.get_field_by_number(2)?.as_i32()?;
    if nanos.unsigned_abs() > 999_999_999 {
        return None;
    }
    seconds.checked_mul(MICROS_PER_SECOND)?.checked_add(i64::from(nanos / 1000))
}
