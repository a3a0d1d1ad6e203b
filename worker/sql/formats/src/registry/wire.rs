//! The Confluent wire format, in which each value begins with a zero byte and the id of its writer's schema.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::{Language, LookupError, Registry, Sources};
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

type Compile<T> = Box<dyn Fn(&Sources) -> Result<T, String> + Send + Sync>;

/// What one call of a function has made of each writer's schema that it has met.
pub(crate) struct Writers<T> {
    registry: Registry,
    language: Language,
    compile: Compile<T>,
    cache: Mutex<Cache<T>>,
}

/// Unknown ids are kept apart, so that garbage cannot push out the schemas that are in use.
struct Cache<T> {
    /// An id's schema never changes, and so neither does whether it compiles.
    known: HashMap<u32, Result<Arc<T>, String>>,
    unknown: HashMap<u32, (Instant, String)>,
}

fn remember<V>(entries: &mut HashMap<u32, V>, id: u32, value: V) {
    if entries.len() >= MAX_CACHED_IDS
        && let Some(&any) = entries.keys().next()
    {
        entries.remove(&any);
    }
    entries.insert(id, value);
}

impl<T> Writers<T> {
    pub(crate) fn new(
        registry: &Registry,
        language: Language,
        compile: impl Fn(&Sources) -> Result<T, String> + Send + Sync + 'static,
    ) -> Self {
        let cache = Mutex::new(Cache { known: HashMap::new(), unknown: HashMap::new() });
        Self { registry: registry.clone(), language, compile: Box::new(compile), cache }
    }

    /// Splits a value into its writer's compiled schema and its payload.
    pub(crate) fn open<'a>(&self, value: &'a [u8]) -> Result<(Arc<T>, &'a [u8]), DecodeError> {
        let Some((&[0, id @ ..], payload)) = value.split_first_chunk::<5>() else {
            return Err("it does not begin with a zero byte and a schema id, as the Confluent wire format does".into());
        };
        // Ids are signed, and a registry answers a negative one with an error that would look like an outage.
        let id = u32::try_from(i32::from_be_bytes(id)).map_err(|_| "its schema id is negative")?;
        Ok((self.find(id)?, payload))
    }

    fn find(&self, id: u32) -> Result<Arc<T>, DecodeError> {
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
        match self.registry.by_id(id, self.language) {
            Ok(sources) => {
                let compiled = (self.compile)(&sources).map(Arc::new).map_err(|why| format!("schema {id}: {why}"));
                remember(&mut lock().known, id, compiled.clone());
                Ok(compiled?)
            }
            Err(LookupError::Unusable(why)) => {
                remember(&mut lock().unknown, id, (Instant::now(), why.clone()));
                Err(why.into())
            }
            Err(LookupError::Unavailable(why)) => Err(DecodeError::Unavailable(why)),
        }
    }
}
