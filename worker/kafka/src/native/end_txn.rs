//! Counts the requests to end a transaction that a client puts on the network, librdkafka's own retries included.

use std::ffi::{c_char, c_int, c_void};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rdkafka::config::NativeClientConfig;

use super::{ClientError, ClientResult, sys};

const END_TXN: i16 = 26;

pub(super) struct EndTxnCounter(Arc<AtomicU64>);

impl EndTxnCounter {
    /// # Safety
    /// The result outlives the client that is made from this configuration.
    pub unsafe fn of(config: &NativeClientConfig) -> ClientResult<Self> {
        let count = Arc::new(AtomicU64::new(0));
        let opaque = Arc::as_ptr(&count).cast_mut().cast();
        // SAFETY: The configuration is alive, and the caller keeps the count alive for the callbacks.
        let code = unsafe {
            sys::rd_kafka_conf_interceptor_add_on_new(config.ptr(), c"endings".as_ptr(), Some(on_new_client), opaque)
        };
        ClientError::check(code).map(|()| Self(count))
    }

    pub fn sent(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }
}

/// librdkafka takes a client's interceptors only while it makes the client.
unsafe extern "C" fn on_new_client(
    client: *mut sys::rd_kafka_t,
    _: *const sys::rd_kafka_conf_t,
    count: *mut c_void,
    _: *mut c_char,
    _: usize,
) -> sys::rd_kafka_resp_err_t {
    // SAFETY: See `Endings::of`.
    unsafe { sys::rd_kafka_interceptor_add_on_request_sent(client, c"endings".as_ptr(), Some(sent), count) }
}

/// librdkafka calls this once a whole request has left, and before it looks for the reply.
unsafe extern "C" fn sent(
    _: *mut sys::rd_kafka_t,
    _socket: c_int,
    _broker_name: *const c_char,
    _broker_id: i32,
    api_key: i16,
    _api_version: i16,
    _correlation_id: i32,
    _size: usize,
    count: *mut c_void,
) -> sys::rd_kafka_resp_err_t {
    if api_key == END_TXN {
        // SAFETY: See `Endings::of`.
        unsafe { &*count.cast::<AtomicU64>() }.fetch_add(1, Ordering::Release);
    }
    sys::rd_kafka_resp_err_t::RD_KAFKA_RESP_ERR_NO_ERROR
}
