//! `from_avro` and `to_avro`.

mod blocks;
mod decode;
mod encode;
mod resolve;
mod schema;

use arrow::array::new_empty_array;
use arrow::datatypes::DataType;
use lockstep_sql_types::{Bound, Call, Function, KernelError, types};

pub use self::blocks::{AvroReader, AvroWriter};
use self::decode::Decoder;
use self::encode::Encoder;
use self::schema::Schema;
use crate::kernel::{first_column, write_bytes};
use crate::options::{Mode, Options};
use crate::payload::BinaryDecoder;
use crate::registry::wire::{self, WriterSchemaCache};
use crate::registry::{Registry, SchemaType, Subject};

pub(crate) fn functions(registry: Option<&Registry>) -> Vec<Function> {
    let for_reading = registry.cloned();
    let for_writing = registry.cloned();
    vec![
        Function::new(
            "from_avro",
            "from_avro(bytes[, schema][, options])",
            "Decodes Avro, with an inline schema or through the schema registry.",
            move |call| from_avro(call, for_reading.as_ref()),
        ),
        Function::new(
            "to_avro",
            "to_avro(value[, schema][, options])",
            "Encodes Avro, with an inline schema or a subject of the schema registry.",
            move |call| to_avro(call, for_writing.as_ref()),
        ),
    ]
}

/// The arguments after the first. The schema may be `NULL` or left out.
fn schema_and_options(call: &Call) -> Result<(Option<String>, Options), KernelError> {
    if matches!(call.data_type(1), DataType::Map(..)) {
        call.expect_count(2..=2)?;
        return Ok((None, Options::of(call, 1)?));
    }
    call.expect_count(1..=3)?;
    let schema = call.constant_str(1);
    if schema.is_none() && !call.data_type(1).is_null() {
        return Err(call.mismatch(1, "a constant Avro schema"));
    }
    Ok((schema, Options::of(call, 2)?))
}

fn no_schema(call: &Call) -> KernelError {
    format!("{} needs an Avro schema as its second argument, or map('subject', 'topic-value')", call.name).into()
}

fn registered(registry: Option<&Registry>, subject: &Subject) -> Result<(Schema, u32), KernelError> {
    let (registered_schema, id) = Registry::required(registry)?.by_subject(subject, SchemaType::Avro)?;
    Ok((Schema::parse(&registered_schema.text, &registered_schema.references)?, id))
}

fn from_avro(call: &Call, registry: Option<&Registry>) -> Result<Bound, KernelError> {
    let (inline, mut options) = schema_and_options(call)?;
    call.expect_type(0, &types::BINARY)?;
    let mode = options.mode(Mode::FailFast)?;
    let evolved = options.take("avroSchema");
    let subject = Subject::from_options(&mut options, "subject", "version")?;
    let framed = wire::is_requested(&mut options)? || subject.is_some();
    options.only("datetimeRebaseMode", "CORRECTED")?;
    options.finish()?;

    let reader = match (evolved.as_ref().or(inline.as_ref()), &subject) {
        (Some(_), Some(_)) => {
            let advice = "to read registry records with your own schema, use map('wireFormat', 'confluent')";
            return Err(format!("from_avro takes a schema or a subject, not both; {advice}").into());
        }
        (Some(text), None) => Schema::parse(text, &[])?,
        (None, Some(subject)) => registered(registry, subject)?.0,
        (None, None) => return Err(no_schema(call)),
    };
    let returns = reader.data_type()?;
    let fields_are_null = matches!(returns, DataType::Struct(_));
    let decoding = BinaryDecoder {
        error_prefix: "[MALFORMED_AVRO_MESSAGE] the value is not Avro of this schema",
        returns,
        mode,
        fields_are_null,
    };
    if !framed {
        let decoder = Decoder::new(Schema::parse(&inline.ok_or_else(|| no_schema(call))?, &[])?, &reader)?;
        return Ok(decoding.bind(call, move |bytes, _, out| decoder.decode(bytes, out)));
    }
    let writers = WriterSchemaCache::new(
        Registry::required(registry)?,
        subject.as_ref(),
        SchemaType::Avro,
        move |registered_schema| {
            Decoder::new(Schema::parse(&registered_schema.text, &registered_schema.references)?, &reader)
        },
    );
    let bound = decoding.bind(call, move |bytes, id_header, out| {
        let framed_value = writers.open(bytes, id_header)?;
        framed_value.schema.decode_framed(framed_value.payload, out)
    });
    Ok(bound.with_latest_schema(subject.as_ref().is_some_and(Subject::is_latest)))
}

fn to_avro(call: &Call, registry: Option<&Registry>) -> Result<Bound, KernelError> {
    let (inline, mut options) = schema_and_options(call)?;
    let subject = Subject::from_options(&mut options, "subject", "version")?;
    options.finish()?;
    let mut header = Vec::new();
    let uses_latest_schema = subject.as_ref().is_some_and(Subject::is_latest);
    let schema = match (inline, subject) {
        (Some(text), None) => Schema::parse(&text, &[])?,
        (None, Some(subject)) => {
            let (schema, id) = registered(registry, &subject)?;
            wire::write_header(id, &mut header);
            schema
        }
        (Some(_), Some(_)) => return Err("to_avro takes a schema or a subject, not both".to_owned().into()),
        // Spark derives one from which fields may be null, which is not tracked here. A guess would write other bytes.
        (None, None) => return Err(no_schema(call)),
    };
    Encoder::new(&new_empty_array(call.data_type(0)), &schema, schema.root)
        .map_err(|why| format!("the argument of to_avro does not fit the schema: {why}"))?;
    let bound = Bound::new(call.data_types(), types::BINARY, move |columns, context| {
        let values = first_column(columns, context)?;
        let encoder = Encoder::new(&values, &schema, schema.root)?;
        write_bytes(&values, &types::BINARY, context, |row, out| {
            out.extend(&header);
            let start = out.len();
            encoder.write(row, out).map_err(|error| {
                let class = error.class.map(|class| format!("[{class}] ")).unwrap_or_default();
                format!("{class}to_avro cannot write the value: {}", error.message)
            })?;
            if !header.is_empty() && schema.is_bytes() {
                let length_bytes = out[start..].iter().take_while(|&&byte| byte >= 0x80).count() + 1;
                out.drain(start..start + length_bytes);
            }
            Ok(())
        })
    });
    Ok(bound.with_latest_schema(uses_latest_schema))
}
