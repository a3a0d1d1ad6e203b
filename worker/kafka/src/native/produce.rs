//! Sending records, and transactions. Every call may block.

use std::borrow::Cow;
use std::ffi::{c_int, c_void};
use std::ptr;
use std::time::{Duration, Instant};

use super::{Client, ClientError, ClientResult, ErrorCode, Owned, c_string, millis, sys};

/// How long a send waits for room in the queue before it looks again.
const PAUSE: Duration = Duration::from_millis(2);

type Topic = Owned<sys::rd_kafka_topic_t>;
pub type Header<'a> = (&'a str, Option<Cow<'a, [u8]>>);

/// A record to send.
#[derive(Clone, Default)]
pub struct ProducerRecord<'a> {
    pub topic: &'a str,
    /// The partitioner chooses if there is none.
    pub partition: Option<i32>,
    pub key: Option<&'a [u8]>,
    pub value: Option<&'a [u8]>,
    pub headers: Vec<Header<'a>>,
}

impl Client {
    /// Queues records of one topic in order, and waits for room if it must. [`Client::flush`] tells whether they
    /// arrived.
    pub fn send(&self, messages: &[ProducerRecord], timeout: Duration) -> ClientResult<()> {
        let Some(first) = messages.first() else { return Ok(()) };
        let name = c_string(first.topic)?;
        // SAFETY: The handle is a new reference, and is dropped while the client is borrowed.
        let topic = unsafe {
            Owned::new(sys::rd_kafka_topic_new(self.ptr(), name.as_ptr(), ptr::null_mut()), sys::rd_kafka_topic_destroy)
        }?;
        // A batch may name a partition for each record, but librdkafka then leaks a record whose partition is missing.
        let together = |one: &ProducerRecord, next: &ProducerRecord| {
            one.partition == next.partition && one.headers.is_empty() && next.headers.is_empty()
        };
        for mut rest in messages.chunk_by(together) {
            let mut waiting_since = None;
            while let Some(first) = rest.first() {
                let queued =
                    if first.headers.is_empty() { try_send_all(&topic, rest) } else { self.try_send(&topic, first) };
                match queued {
                    Err(failure) => return self.delivered().and(Err(failure)),
                    Ok(0) => self.wait_for_queue_space(*waiting_since.get_or_insert_with(Instant::now), timeout)?,
                    Ok(count) => (rest, waiting_since) = (&rest[count..], None),
                }
            }
        }
        Ok(())
    }

    fn wait_for_queue_space(&self, since: Instant, timeout: Duration) -> ClientResult<()> {
        self.delivered()?;
        if since.elapsed() > timeout {
            return Err(self.explain(ClientError::new(ErrorCode::MessageTimedOut, "the brokers take no records")));
        }
        std::thread::sleep(PAUSE);
        Ok(())
    }

    /// Waits until the brokers have every record. After one has been refused, it fails for good.
    pub fn flush(&self, timeout: Duration) -> ClientResult<()> {
        // SAFETY: The client is alive. A record counts as outstanding until its report has been served.
        let flushed = ClientError::check(unsafe { sys::rd_kafka_flush(self.ptr(), millis(timeout)) });
        self.delivered().and(flushed.map_err(|failure| self.explain(failure)))
    }

    /// Takes the transactional id from whoever has it, and settles their open transaction.
    pub fn init_transactions(&self, timeout: Duration) -> ClientResult<()> {
        // SAFETY: The client is alive, and the caller owns the error. So it is in the three functions below.
        unsafe { ClientError::take(sys::rd_kafka_init_transactions(self.ptr(), millis(timeout))) }
            .map_err(|failure| self.explain(failure))
    }

    pub fn begin(&self) -> ClientResult<()> {
        unsafe { ClientError::take(sys::rd_kafka_begin_transaction(self.ptr())) }
    }

    pub fn commit(&self, timeout: Duration) -> ClientResult<()> {
        unsafe { ClientError::take(sys::rd_kafka_commit_transaction(self.ptr(), millis(timeout))) }
            .map_err(|failure| self.explain(failure))
    }

    pub fn abort(&self, timeout: Duration) -> ClientResult<()> {
        unsafe { ClientError::take(sys::rd_kafka_abort_transaction(self.ptr(), millis(timeout))) }
    }

    fn delivered(&self) -> ClientResult<()> {
        match self.undelivered() {
            Some(failure) => Err(self.explain(failure)),
            None => Ok(()),
        }
    }

    /// As [`try_send_all`], for one record that may have headers.
    fn try_send(&self, topic: &Topic, message: &ProducerRecord) -> ClientResult<usize> {
        use sys::rd_kafka_vtype_t as Tag;
        let (key, key_length) = parts(message.key);
        let (value, value_length) = parts(message.value);
        // SAFETY: Each tag is followed by arguments of the types that rdkafka.h gives it. The bytes are copied. The
        // headers become librdkafka's if the call succeeds, and stay ours if it fails.
        unsafe {
            let headers = match message.headers.len() {
                0 => None,
                count => Some(Owned::new(sys::rd_kafka_headers_new(count), sys::rd_kafka_headers_destroy)?),
            };
            let list = headers.as_ref().map_or(ptr::null_mut(), Owned::ptr);
            for (name, value) in &message.headers {
                let (value, length) = parts(value.as_deref());
                let name_length = name.len().cast_signed();
                let name = name.as_ptr().cast();
                ClientError::check(sys::rd_kafka_header_add(list, name, name_length, value, length.cast_signed()))?;
            }
            #[rustfmt::skip]
            let code = sys::rd_kafka_producev(
                self.ptr(),
                Tag::RD_KAFKA_VTYPE_RKT, topic.ptr(),
                Tag::RD_KAFKA_VTYPE_PARTITION, message.partition.unwrap_or(-1),
                Tag::RD_KAFKA_VTYPE_MSGFLAGS, sys::RD_KAFKA_MSG_F_COPY,
                Tag::RD_KAFKA_VTYPE_KEY, key, key_length,
                Tag::RD_KAFKA_VTYPE_VALUE, value, value_length,
                Tag::RD_KAFKA_VTYPE_HEADERS, list,
                Tag::RD_KAFKA_VTYPE_END,
            );
            if ErrorCode::from(code) == ErrorCode::QueueFull {
                return Ok(0);
            }
            ClientError::check(code).map(|()| std::mem::forget(headers))?;
        }
        Ok(1)
    }
}

/// Queues records that have no headers and all name one partition, or none. Gives how many there was room for.
fn try_send_all(topic: &Topic, messages: &[ProducerRecord]) -> ClientResult<usize> {
    let native = |message: &ProducerRecord| {
        let (key, key_len) = parts(message.key);
        let (payload, len) = parts(message.value);
        sys::rd_kafka_message_t {
            err: sys::rd_kafka_resp_err_t::RD_KAFKA_RESP_ERR_NO_ERROR,
            rkt: ptr::null_mut(),
            partition: -1,
            payload: payload.cast_mut(),
            len,
            key: key.cast_mut(),
            key_len,
            offset: 0,
            _private: ptr::null_mut(),
        }
    };
    let mut batch: Vec<_> = messages.iter().map(native).collect();
    let partition = messages.first().and_then(|first| first.partition);
    let count = c_int::try_from(batch.len());
    let count = count.map_err(|_| ClientError::new(ErrorCode::InvalidArgument, "too many records at once"))?;
    // SAFETY: The call copies the bytes without changing them, and writes only each record's `err`.
    unsafe {
        let flags = sys::RD_KAFKA_MSG_F_COPY;
        sys::rd_kafka_produce_batch(topic.ptr(), partition.unwrap_or(-1), flags, batch.as_mut_ptr(), count);
    }
    // Once the queue is full, it takes none of the later records either.
    match batch.iter().position(|message| message.err != sys::rd_kafka_resp_err_t::RD_KAFKA_RESP_ERR_NO_ERROR) {
        Some(first) if ErrorCode::from(batch[first].err) == ErrorCode::QueueFull => Ok(first),
        Some(first) => ClientError::check(batch[first].err).map(|()| first),
        None => Ok(batch.len()),
    }
}

/// An empty slice has a pointer that is not null, which is how librdkafka tells empty from null.
fn parts(bytes: Option<&[u8]>) -> (*const c_void, usize) {
    bytes.map_or((ptr::null(), 0), |bytes| (bytes.as_ptr().cast(), bytes.len()))
}
