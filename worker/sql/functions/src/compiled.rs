//! An argument that is compiled before use: a regular expression, a date pattern, a time zone.

use std::collections::HashMap;
use std::ops::Deref;
use std::sync::{Arc, Mutex, PoisonError};

use lockstep_sql_types::{Call, KernelError};

/// How many compiled values are kept for an argument that varies by row.
const MAX_CACHED: usize = 32;

type Compile<T> = Box<dyn Fn(&str) -> Result<T, String> + Send + Sync>;

pub enum Compiled<T> {
    Constant(Arc<T>),
    Varying(Compile<T>, Mutex<HashMap<String, Arc<T>>>),
}

/// One row's compiled argument. A constant is borrowed, since threads would contend for its reference count.
pub enum CompiledRef<'a, T> {
    Constant(&'a T),
    Cached(Arc<T>),
}

impl<T> Deref for CompiledRef<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        match self {
            Self::Constant(value) => value,
            Self::Cached(value) => value,
        }
    }
}

impl<T> Compiled<T> {
    /// Compiles a constant now, so that a mistake in it is found when the query is planned.
    pub fn new(
        call: &Call,
        index: usize,
        compile: impl Fn(&str) -> Result<T, String> + Send + Sync + 'static,
    ) -> Result<Self, KernelError> {
        Ok(match call.constant_str(index) {
            Some(text) => Self::Constant(Arc::new(compile(&text)?)),
            None => Self::Varying(Box::new(compile), Mutex::default()),
        })
    }

    /// The compiled form of one row's argument.
    #[inline]
    pub fn get(&self, text: &str) -> Result<CompiledRef<'_, T>, String> {
        match self {
            Self::Constant(value) => Ok(CompiledRef::Constant(value)),
            Self::Varying(compile, cache) => Self::look_up(compile, cache, text).map(CompiledRef::Cached),
        }
    }

    fn look_up(compile: &Compile<T>, cache: &Mutex<HashMap<String, Arc<T>>>, text: &str) -> Result<Arc<T>, String> {
        let mut cache = cache.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(value) = cache.get(text) {
            return Ok(value.clone());
        }
        if cache.len() == MAX_CACHED {
            cache.clear();
        }
        let value = Arc::new(compile(text)?);
        cache.insert(text.to_owned(), value.clone());
        Ok(value)
    }
}
