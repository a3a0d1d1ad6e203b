//! `from_protobuf`.

mod built_in;
mod descriptor;
mod layout;
mod writer;

use arrow::array::AsArray;
use arrow::datatypes::DataType;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lockstep_sql_types::{Bound, Call, Function, KernelError, types};
use prost_reflect::{DynamicMessage, MessageDescriptor, Value};

use self::layout::Settings;
use self::writer::WriterSchema;
use crate::options::{Mode, Options};
use crate::payload::{BinaryDecoder, Payload};
use crate::registry::wire::{self, FramedValue, WriterSchemaCache};
use crate::registry::{RegisteredSchema, Registry, SchemaType, Subject};

pub(crate) fn function(registry: Option<&Registry>) -> Function {
    let registry = registry.cloned();
    Function::new(
        "from_protobuf",
        "from_protobuf(bytes[, message, schema][, options])",
        "Decodes Protobuf, with an inline schema or through the schema registry.",
        move |call| bind(call, registry.as_ref()),
    )
}

fn bind(call: &Call, registry: Option<&Registry>) -> Result<Bound, KernelError> {
    let only_options = matches!(call.data_type(1), DataType::Map(..));
    call.expect_count(if only_options { 2..=2 } else { 3..=4 })?;
    call.expect_type(0, &types::BINARY)?;
    let mut options = Options::of(call, if only_options { 1 } else { 3 })?;
    let mode = options.mode(Mode::FailFast)?;
    let settings = Settings::new(&mut options)?;
    let mut framed = wire::is_requested(&mut options)?;
    let (message, subject) = if only_options {
        framed = true;
        let subject = Subject::from_options(&mut options, "schema.registry.subject", "schema.registry.version")?;
        let name = options.take("schema.registry.protobuf.name");
        options.finish()?;
        let no_schema =
            || "from_protobuf needs a message and its schema, or the option schema.registry.subject".to_owned();
        let subject = subject.ok_or_else(no_schema)?;
        let (registered_schema, _) = Registry::required(registry)?.by_subject(&subject, SchemaType::Protobuf)?;
        (descriptor::from_text(&registered_schema.text, &registered_schema.references, name.as_deref())?, Some(subject))
    } else {
        options.finish()?;
        (inline_message(call)?, None)
    };

    let (layout, returns) = layout::of_message(&message, &settings)?;
    let reader = message.clone();
    let compile = move |registered_schema: &RegisteredSchema| WriterSchema::new(registered_schema, &reader);
    let writers = match framed {
        true => {
            Some(WriterSchemaCache::new(Registry::required(registry)?, subject.as_ref(), SchemaType::Protobuf, compile))
        }
        false => None,
    };
    let error_prefix = "[MALFORMED_PROTOBUF_MESSAGE] the value is not Protobuf of this schema";
    let bound = BinaryDecoder { error_prefix, returns, mode, fields_are_null: false }.bind(
        call,
        move |bytes, id_header, out| {
            let decode = |bytes| DynamicMessage::decode(message.clone(), bytes).map_err(|error| error.to_string());
            let Some(writers) = &writers else { return layout.push(&Value::Message(decode(bytes)?), out) };
            let FramedValue { schema: writer, rest_of_header, payload } = writers.open(bytes, id_header)?;
            let mut payload = Payload(payload);
            match rest_of_header {
                Some([]) => writer.expect_message(&mut Payload(&[0]), message.full_name())?,
                Some(indexes) => writer.expect_message(&mut Payload(indexes), message.full_name())?,
                None => writer.expect_message(&mut payload, message.full_name())?,
            }
            let decoded = decode(payload.0)?;
            writer.expect_values(payload.0, &decoded)?;
            layout.push(&Value::Message(decoded), out)
        },
    );
    Ok(bound.with_latest_schema(subject.as_ref().is_some_and(Subject::is_latest)))
}

fn inline_message(call: &Call) -> Result<MessageDescriptor, KernelError> {
    let name = call.constant_str(1).ok_or_else(|| call.mismatch(1, "the constant name of a message"))?;
    let wrong = || call.mismatch(2, "constant .proto text, or a descriptor set as BINARY or in base64 (not a path)");
    if call.data_type(2) == &types::BINARY {
        let constant = call.constant(2, &types::BINARY).ok_or_else(wrong)?;
        return Ok(descriptor::from_set(constant.as_binary::<i32>().value(0), &name)?);
    }
    let text = call.constant_str(2).ok_or_else(wrong)?;
    if text.contains('{') {
        return Ok(descriptor::from_text(&text, &[], Some(&name))?);
    }
    Ok(descriptor::from_set(
        &STANDARD.decode(text.split_whitespace().collect::<String>()).map_err(|_| wrong())?,
        &name,
    )?)
}
