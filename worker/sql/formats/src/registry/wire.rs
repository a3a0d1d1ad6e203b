//! The Confluent wire format, in which the id of the writer's schema comes before each value, or in a header.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::{LookupError, RegisteredSchema, Registry, SchemaId, SchemaType, Subject};
use crate::options::Options;
use crate::payload::DecodeError;

/// How many ids one call remembers, both of those that it can read and of those that it cannot.
const MAX_CACHED_IDS: usize = 1000;

/// How long an id is taken to be unknown before the registry is asked again.
const UNKNOWN_FOR: Duration = Duration::from_secs(30);

/// Takes the option that says that values have this header although the call names no subject.
pub(crate) fn is_requested(options: &mut Options) -> Result<bool, String> {
    Ok(options
        .parsed("wireFormat", "confluent", |value| value.eq_ignore_ascii_case("confluent").then_some(()))?
        .is_some())
}

pub(crate) fn write_header(id: u32, out: &mut Vec<u8>) {
    out.push(0);
    out.extend(id.to_be_bytes());
}

type Compile<T> = Box<dyn Fn(&RegisteredSchema) -> Result<T, String> + Send + Sync>;

/// The compiled writer schemas of one function call, by schema id.
pub(crate) struct WriterSchemaCache<T> {
    registry: Registry,
    /// Ids belong to a context, which the subject names.
    subject: Option<String>,
    schema_type: SchemaType,
    compile: Compile<T>,
    cache: Mutex<Cache<T>>,
}

/// A value with its writer's compiled schema.
pub(crate) struct FramedValue<'a, T> {
    pub(crate) schema: Arc<T>,
    /// The bytes after the schema id, if the id is in a Kafka header.
    pub(crate) rest_of_header: Option<&'a [u8]>,
    pub(crate) payload: &'a [u8],
}

/// Unknown ids are kept apart, so that garbage cannot push out the schemas that are in use.
struct Cache<T> {
    /// An id's schema never changes, and so neither does whether it compiles.
    known: HashMap<SchemaId, Result<Arc<T>, String>>,
    unknown: HashMap<SchemaId, (Instant, String)>,
}

fn remember<V>(entries: &mut HashMap<SchemaId, V>, id: SchemaId, value: V) {
    if entries.len() >= MAX_CACHED_IDS
        && let Some(&any) = entries.keys().next()
    {
        entries.remove(&any);
    }
    entries.insert(id, value);
}

impl<T> WriterSchemaCache<T> {
    pub(crate) fn new(
        registry: &Registry,
        subject: Option<&Subject>,
        schema_type: SchemaType,
        compile: impl Fn(&RegisteredSchema) -> Result<T, String> + Send + Sync + 'static,
    ) -> Self {
        let cache = Mutex::new(Cache { known: HashMap::new(), unknown: HashMap::new() });
        let subject = subject.map(|subject| subject.name.clone());
        Self { registry: registry.clone(), subject, schema_type, compile: Box::new(compile), cache }
    }

    /// Finds the schema of a value's writer. A header with an id overrules what the value begins with.
    pub(crate) fn open<'a>(
        &self,
        value: &'a [u8],
        header: Option<&'a [u8]>,
    ) -> Result<FramedValue<'a, T>, DecodeError> {
        let (id, rest) = match header.unwrap_or(value) {
            [0, a, b, c, d, rest @ ..] => {
                // Ids are signed, and a registry answers a negative one with an error that would look like an outage.
                let id =
                    u32::try_from(i32::from_be_bytes([*a, *b, *c, *d])).map_err(|_| "its schema id is negative")?;
                (SchemaId::Number(id), rest)
            }
            [1, rest @ ..] if let (Some(_), Some((guid, rest))) = (header, rest.split_first_chunk()) => {
                (SchemaId::Guid(u128::from_be_bytes(*guid)), rest)
            }
            _ if header.is_some() => return Err("its schema id header holds neither an id nor a GUID".into()),
            _ => {
                return Err(
                    "it does not begin with a zero byte and a schema id, as the Confluent wire format does".into()
                );
            }
        };
        let schema = self.find(id)?;
        Ok(match header {
            Some(_) => FramedValue { schema, rest_of_header: Some(rest), payload: value },
            None => FramedValue { schema, rest_of_header: None, payload: rest },
        })
    }

    fn find(&self, id: SchemaId) -> Result<Arc<T>, DecodeError> {
        let lock = || self.cache.lock().unwrap_or_else(PoisonError::into_inner);
        {
            let cache = lock();
            if let Some(compiled) = cache.known.get(&id) {
                return Ok(compiled.clone()?);
            }
            if let Some((_, why)) = cache.unknown.get(&id).filter(|(asked, _)| asked.elapsed() < UNKNOWN_FOR) {
                return Err(why.clone().into());
            }
        }
        match self.registry.by_id(id, self.subject.as_deref(), self.schema_type) {
            Ok(registered_schema) => {
                let compiled =
                    (self.compile)(&registered_schema).map(Arc::new).map_err(|why| format!("schema {id}: {why}"));
                remember(&mut lock().known, id, compiled.clone());
                Ok(compiled?)
            }
            Err(LookupError::Missing(why) | LookupError::Unusable(why)) => {
                remember(&mut lock().unknown, id, (Instant::now(), why.clone()));
                Err(why.into())
            }
            Err(LookupError::Unavailable(why)) => Err(DecodeError::Unavailable(why)),
        }
    }
}
