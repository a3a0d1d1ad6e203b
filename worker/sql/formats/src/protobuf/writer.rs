//! A writer's schema: which of its messages a record holds, and whether the reader's version of it reads the same.
//!
//! The encoding tells only a field's number and width. A reader that has another type for it cuts an `int64` to an
//! `int32`, takes an `sint32` for another number, or keeps the last element of a list, all without an error.

use std::collections::{HashMap, HashSet};

use prost_reflect::prost_types::{DescriptorProto, FileDescriptorProto};
use prost_reflect::{DynamicMessage, FieldDescriptor, Kind, MapKey, MessageDescriptor, ReflectMessage, Value};
use protox::file::File;

use super::descriptor::{MAIN_FILE, compile, invalid};
use crate::payload::{DecodeError, Payload};
use crate::registry::RegisteredSchema;

pub(super) struct WriterSchema {
    file: FileDescriptorProto,
    /// Its version of the reader's message, if that gives a field another type.
    other_version: Option<MessageDescriptor>,
}

impl WriterSchema {
    pub(super) fn new(registered_schema: &RegisteredSchema, reader: &MessageDescriptor) -> Result<Self, String> {
        let file =
            File::from_source(MAIN_FILE, &registered_schema.text).map_err(invalid)?.file_descriptor_proto().clone();
        // A schema whose imports the registry lacks can still be read with the query's own.
        let pool = compile(&registered_schema.text, &registered_schema.references).ok();
        let own = pool.and_then(|pool| pool.get_message_by_name(reader.full_name()));
        Ok(Self { file, other_version: own.filter(|own| !agree(own, reader)) })
    }

    /// Reads the indexes that follow the schema id, and checks that they lead to the message `wanted`.
    pub(super) fn expect_message(&self, indexes: &mut Payload, wanted: &str) -> Result<(), DecodeError> {
        const NO_SUCH: &str = "it names a message that its schema does not have";
        let count = u64::try_from(indexes.zigzag()?).map_err(|_| NO_SUCH)?;
        let mut name = self.file.package().to_owned();
        let mut messages = &self.file.message_type;
        // No indexes at all stand for the first message.
        for _ in 0..count.max(1) {
            let index = if count == 0 { 0 } else { usize::try_from(indexes.zigzag()?).map_err(|_| NO_SUCH)? };
            // Java's serializer counts the messages in the text. Python's also counts those that `map<>` makes.
            let mut in_the_text = messages.iter().filter(|message| !is_made_by_a_map(message));
            let message = in_the_text.nth(index).or(messages.get(index)).ok_or(NO_SUCH)?;
            name.extend([if name.is_empty() { "" } else { "." }, message.name()]);
            messages = &message.nested_type;
        }
        if name == wanted { Ok(()) } else { Err(format!("it is a {name}, not a {wanted}").into()) }
    }

    /// Checks that what the reader has made of the payload has the values that the writer put in.
    pub(super) fn expect_values(&self, payload: &[u8], read: &DynamicMessage) -> Result<(), DecodeError> {
        let Some(own) = &self.other_version else { return Ok(()) };
        let written = DynamicMessage::decode(own.clone(), payload).map_err(|error| error.to_string())?;
        match changed_field(&written, read) {
            Some(field) => {
                Err(format!("the reader's type for the field {} would change its value", field.name()).into())
            }
            None => Ok(()),
        }
    }
}

/// The parser sets this option itself only for `map<>`. One in the text stays uninterpreted until it is compiled.
fn is_made_by_a_map(message: &DescriptorProto) -> bool {
    message.options.as_ref().is_some_and(|options| options.map_entry())
}

/// Whether each field that both versions have, at any depth, has the same type in both.
fn agree(written: &MessageDescriptor, read: &MessageDescriptor) -> bool {
    let mut open = vec![(written.clone(), read.clone())];
    let mut seen = HashSet::new();
    while let Some((written, read)) = open.pop() {
        if !seen.insert((written.full_name().to_owned(), read.full_name().to_owned())) {
            continue;
        }
        for (theirs, ours) in
            written.fields().filter_map(|field| read.get_field(field.number()).map(|ours| (field, ours)))
        {
            let oneof = |field: &FieldDescriptor| {
                field.containing_oneof().filter(|oneof| oneof.fields().len() > 1).map(|oneof| oneof.name().to_owned())
            };
            if (theirs.is_list(), theirs.is_map(), oneof(&theirs)) != (ours.is_list(), ours.is_map(), oneof(&ours)) {
                return false;
            }
            match (theirs.kind(), ours.kind()) {
                (Kind::Message(theirs), Kind::Message(ours)) if !are_unlike_times(&theirs, &ours) => {
                    open.push((theirs, ours))
                }
                (Kind::Enum(_), Kind::Enum(_)) => {}
                (theirs, ours) if theirs.as_message().is_none() && theirs == ours => {}
                _ => return false,
            }
        }
    }
    true
}

/// A `Timestamp` and a `Duration` have the same fields, and so may any message.
fn are_unlike_times(written: &MessageDescriptor, read: &MessageDescriptor) -> bool {
    matches!(read.full_name(), "google.protobuf.Timestamp" | "google.protobuf.Duration")
        && written.full_name() != read.full_name()
}

/// The first of the writer's fields that the reader has, with another value.
fn changed_field(written: &DynamicMessage, read: &DynamicMessage) -> Option<FieldDescriptor> {
    let is_changed = |(field, value): &(FieldDescriptor, &Value)| {
        read.get_field_by_number(field.number()).is_some_and(|ours| !is_same(value, &ours))
    };
    written.fields().find(is_changed).map(|(field, _)| field)
}

fn is_same(written: &Value, read: &Value) -> bool {
    match (written, read) {
        (Value::List(theirs), Value::List(ours)) => {
            theirs.len() == ours.len() && theirs.iter().zip(ours).all(|(theirs, ours)| is_same(theirs, ours))
        }
        (Value::List(theirs), ours) => matches!(&theirs[..], [only] if is_same(only, ours)),
        (theirs, Value::List(ours)) => matches!(&ours[..], [only] if is_same(theirs, only)),
        (Value::Map(theirs), Value::Map(ours)) => {
            let sorted = |map: &HashMap<MapKey, Value>| {
                let mut entries: Vec<_> = map.clone().into_iter().collect();
                entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
                Value::List(entries.into_iter().flat_map(|(key, value)| [key.into(), value]).collect())
            };
            is_same(&sorted(theirs), &sorted(ours))
        }
        (Value::Message(theirs), Value::Message(ours)) => {
            !are_unlike_times(&theirs.descriptor(), &ours.descriptor()) && changed_field(theirs, ours).is_none()
        }
        // Bytes may hold an encoded message, and the decoder has checked those that are read as one.
        (Value::Message(_), Value::Bytes(_)) | (Value::Bytes(_), Value::Message(_)) => true,
        (Value::F32(theirs), Value::F32(ours)) => theirs.to_bits() == ours.to_bits(),
        (Value::F64(theirs), Value::F64(ours)) => theirs.to_bits() == ours.to_bits(),
        _ => match (whole_number(written), bytes(written)) {
            (Some(number), _) => whole_number(read) == Some(number),
            (_, Some(theirs)) => bytes(read) == Some(theirs),
            _ => false,
        },
    }
}

fn whole_number(value: &Value) -> Option<i128> {
    Some(match *value {
        Value::Bool(value) => value.into(),
        Value::I32(value) | Value::EnumNumber(value) => value.into(),
        Value::I64(value) => value.into(),
        Value::U32(value) => value.into(),
        Value::U64(value) => value.into(),
        _ => return None,
    })
}

fn bytes(value: &Value) -> Option<&[u8]> {
    value.as_str().map(str::as_bytes).or(value.as_bytes().map(|bytes| &bytes[..]))
}
