//! The calls into librdkafka, and the only `unsafe` in the worker.
//!
//! The safe wrapper cannot do what the guarantees need. It has no topic ids and no offsets by isolation level, its
//! end-of-partition and out-of-range errors name neither topic nor offset, it cannot send SASL extensions, and it
//! panics on a header name that is not UTF-8.
//!
//! Three rules make every block here sound:
//!
//! 1. Whatever librdkafka allocates is put in an [`Owned`] at once, which destroys it exactly once.
//! 2. A pointer into such an object is read only while the object is borrowed.
//! 3. Objects that belong to a client live in a struct that also holds or borrows the client, and are declared before
//!    it, so that they are destroyed first.
//!
//! librdkafka documents all of these calls as safe from any thread. This module decides nothing: policy is its
//! callers'.
#![allow(unsafe_code)]

mod admin;
mod client;
mod end_txn;
mod partition_queue;
mod produce;

use std::ffi::{CStr, CString, c_char, c_int};
use std::fmt;
use std::ptr::NonNull;
use std::time::Duration;

use rdkafka::bindings as sys;
pub use rdkafka::types::RDKafkaErrorCode as ErrorCode;

pub use admin::{IsolationLevel, OffsetSpec, TopicDescription};
pub use client::{Client, ClientKind, Token, TokenSource};
pub use partition_queue::{ConsumerRecord, PartitionQueue, QueueHead, Wakeup};
pub use produce::{Header, ProducerRecord};

/// An error from librdkafka or a broker. The text may hold a secret.
#[derive(Clone, Debug)]
pub struct ClientError {
    pub code: ErrorCode,
    pub text: String,
}

pub type ClientResult<T> = Result<T, ClientError>;

impl ClientError {
    pub fn new(code: ErrorCode, text: impl Into<String>) -> Self {
        Self { code, text: text.into() }
    }

    fn check(code: sys::rd_kafka_resp_err_t) -> ClientResult<()> {
        match ErrorCode::from(code) {
            ErrorCode::NoError => Ok(()),
            code => Err(Self::new(code, code.to_string())),
        }
    }

    /// # Safety
    /// `error` is null or points to a live error.
    unsafe fn read(error: *const sys::rd_kafka_error_t) -> ClientResult<()> {
        if error.is_null() {
            return Ok(());
        }
        // SAFETY: The caller keeps the error alive.
        match unsafe { (ErrorCode::from(sys::rd_kafka_error_code(error)), text(sys::rd_kafka_error_string(error))) } {
            (ErrorCode::NoError, _) => Ok(()),
            (code, text) => Err(Self::new(code, text)),
        }
    }

    /// # Safety
    /// `error` is null or an error that the caller owns.
    unsafe fn take(error: *mut sys::rd_kafka_error_t) -> ClientResult<()> {
        // SAFETY: The error is read before its owner is dropped.
        unsafe {
            match Owned::new(error, sys::rd_kafka_error_destroy) {
                Ok(error) => Self::read(error.ptr()),
                Err(_) => Ok(()),
            }
        }
    }
}

impl fmt::Display for ClientError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// An object of librdkafka's, with the function that destroys it.
struct Owned<T> {
    pointer: NonNull<T>,
    destroy: unsafe extern "C" fn(*mut T),
}

// SAFETY: No object of librdkafka's is tied to a thread. The only ones that threads share are queues, which lock.
unsafe impl<T> Send for Owned<T> {}
unsafe impl Sync for Owned<sys::rd_kafka_queue_t> {}

impl<T> Owned<T> {
    /// # Safety
    /// `pointer` is null, or the caller owns it and `destroy` is its destructor.
    unsafe fn new(pointer: *mut T, destroy: unsafe extern "C" fn(*mut T)) -> ClientResult<Self> {
        let refused = || ClientError::new(ErrorCode::InvalidArgument, "librdkafka refused an argument");
        NonNull::new(pointer).map(|pointer| Self { pointer, destroy }).ok_or_else(refused)
    }

    fn ptr(&self) -> *mut T {
        self.pointer.as_ptr()
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: See `Owned::new`.
        unsafe { (self.destroy)(self.ptr()) }
    }
}

/// # Safety
/// `pointer` is null or a live C string.
unsafe fn text(pointer: *const c_char) -> String {
    if pointer.is_null() { String::new() } else { unsafe { CStr::from_ptr(pointer) }.to_string_lossy().into_owned() }
}

/// # Safety
/// `pointer` is null, or points to `length` items that outlive `'a`.
unsafe fn slice<'a, T>(pointer: *const T, length: usize) -> Option<&'a [T]> {
    (!pointer.is_null()).then(|| unsafe { std::slice::from_raw_parts(pointer, length) })
}

fn c_string(text: &str) -> ClientResult<CString> {
    CString::new(text).map_err(|_| ClientError::new(ErrorCode::InvalidArgument, "a name holds a NUL character"))
}

fn millis(duration: Duration) -> c_int {
    c_int::try_from(duration.as_millis()).unwrap_or(c_int::MAX)
}
