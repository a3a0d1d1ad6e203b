//! One partition's records, in a queue of their own.
//!
//! librdkafka stops fetching a partition whose queue is full. So a partition that is not being read holds a bounded
//! amount of memory, and never stands in front of another. No consumer group is involved.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::ffi::{CStr, c_void};
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use lockstep_protocol::Partition;
use rdkafka::TopicPartitionList;

use super::client::Queue;
use super::{Client, ClientError, ClientResult, ErrorCode, Owned, c_string, slice, sys, text};

const MESSAGES_AT_ONCE: usize = 256;

/// Wakes the thread that reads several queues.
#[derive(Default)]
pub struct Wakeup {
    is_woken: Mutex<bool>,
    changed: Condvar,
}

impl Wakeup {
    pub fn wake(&self) {
        *self.is_woken.lock().unwrap_or_else(PoisonError::into_inner) = true;
        self.changed.notify_one();
    }

    /// Waits until the wakeup has been signalled since the last wait.
    pub fn wait(&self, timeout: Duration) {
        let is_woken = self.is_woken.lock().unwrap_or_else(PoisonError::into_inner);
        let waited = self.changed.wait_timeout_while(is_woken, timeout, |is_woken| !*is_woken);
        *waited.unwrap_or_else(PoisonError::into_inner).0 = false;
    }
}

struct ReadySignal {
    /// Whether the queue may hold something. It spares a poll of every quiet partition at each wakeup.
    ready: AtomicBool,
    wakeup: Arc<Wakeup>,
}

/// The next record of a partition's queue, or why there is none.
pub enum QueueHead<'a> {
    Record(ConsumerRecord<'a>),
    /// Nothing has arrived, and every record below this offset has been taken.
    Drained(i64),
    /// The log does not hold the next offset.
    OutOfRange,
}

pub struct ConsumerRecord<'a> {
    message: &'a sys::rd_kafka_message_t,
}

/// Fetches one partition from an offset on. A client may have only one queue of a partition at a time.
pub struct PartitionQueue {
    taken: VecDeque<Owned<sys::rd_kafka_message_t>>,
    queue: Queue,
    topic: Owned<sys::rd_kafka_topic_t>,
    signal: Arc<ReadySignal>,
    partition: Partition,
    drained: i64,
    client: Arc<Client>,
}

impl PartitionQueue {
    pub fn start(client: &Arc<Client>, partition: &Partition, offset: i64, wakeup: &Arc<Wakeup>) -> ClientResult<Self> {
        // A negative offset would mean "the end" or "the beginning" to librdkafka.
        if offset < 0 {
            return Err(ClientError::new(ErrorCode::InvalidArgument, format!("the position {offset} is negative")));
        }
        let name = c_string(&partition.topic)?;
        let queue = client.new_queue()?;
        let signal = Arc::new(ReadySignal { ready: AtomicBool::new(true), wakeup: wakeup.clone() });
        // SAFETY: The topic handle is a new reference. The signal outlives the callback, which `drop` removes.
        unsafe {
            let topic = sys::rd_kafka_topic_new(client.ptr(), name.as_ptr(), ptr::null_mut());
            let topic = Owned::new(topic, sys::rd_kafka_topic_destroy)?;
            if sys::rd_kafka_consume_start_queue(topic.ptr(), partition.index, offset, queue.ptr()) != 0 {
                ClientError::check(sys::rd_kafka_last_error())?;
            }
            sys::rd_kafka_queue_cb_event_enable(queue.ptr(), Some(arrived), Arc::as_ptr(&signal).cast_mut().cast());
            let partition = partition.clone();
            let client = client.clone();
            Ok(Self { taken: VecDeque::new(), queue, topic, signal, partition, drained: offset, client })
        }
    }

    /// The head of the queue, without waiting. A record stays until [`PartitionQueue::pop`]. After anything but a
    /// record or [`QueueHead::Drained`] the queue must be dropped, since librdkafka may have passed over what it could
    /// not read.
    #[inline]
    pub fn peek(&mut self) -> ClientResult<QueueHead<'_>> {
        loop {
            let Some(message) = self.taken.front() else {
                if self.take() {
                    continue;
                }
                return Ok(QueueHead::Drained(self.drained));
            };
            // SAFETY: The message lives until `pop` or `drop`, which cannot be called while the item borrows the queue.
            let message = unsafe { &*message.ptr() };
            if message.err == sys::rd_kafka_resp_err_t::RD_KAFKA_RESP_ERR_NO_ERROR {
                return Ok(QueueHead::Record(ConsumerRecord { message }));
            }
            match ErrorCode::from(message.err) {
                ErrorCode::PartitionEOF => self.drained = self.drained.max(message.offset),
                ErrorCode::AutoOffsetReset => return Ok(QueueHead::OutOfRange),
                // SAFETY: The text belongs to the message.
                code => return Err(ClientError::new(code, unsafe { text(sys::rd_kafka_message_errstr(message)) })),
            }
            self.pop();
        }
    }

    #[inline]
    pub fn pop(&mut self) {
        self.taken.pop_front();
    }

    /// Moves messages out of librdkafka's queue, and says whether there were any.
    fn take(&mut self) -> bool {
        if !self.signal.ready.swap(false, Ordering::AcqRel) {
            return false;
        }
        let mut messages = [ptr::null_mut(); MESSAGES_AT_ONCE];
        // SAFETY: The call fills at most the given length, and the caller owns each message.
        unsafe {
            let count = sys::rd_kafka_consume_batch_queue(self.queue.ptr(), 0, messages.as_mut_ptr(), messages.len());
            let filled = messages.into_iter().take(usize::try_from(count).unwrap_or(0));
            self.taken.extend(filled.filter_map(|message| Owned::new(message, sys::rd_kafka_message_destroy).ok()));
        }
        if self.taken.is_empty() {
            self.drained = self.drained.max(self.position());
            return false;
        }
        self.signal.ready.store(true, Ordering::Release);
        true
    }

    /// The offset after the last record or transaction marker that left the queue; negative if none has.
    fn position(&self) -> i64 {
        let mut list = TopicPartitionList::with_capacity(1);
        list.add_partition(&self.partition.topic, self.partition.index);
        // SAFETY: The client and the list are alive.
        unsafe { sys::rd_kafka_position(self.client.ptr(), list.ptr()) };
        list.elements().first().and_then(|element| element.offset().to_raw()).unwrap_or(-1)
    }
}

impl Drop for PartitionQueue {
    fn drop(&mut self) {
        // SAFETY: The callback runs under the queue's lock, so none is running once it has been removed. The stop waits
        // for librdkafka's own thread, not for the network, and resets the position that the next queue will see.
        unsafe {
            sys::rd_kafka_queue_cb_event_enable(self.queue.ptr(), None, ptr::null_mut());
            sys::rd_kafka_consume_stop(self.topic.ptr(), self.partition.index);
        }
    }
}

/// librdkafka calls this when an empty queue gets something.
unsafe extern "C" fn arrived(_: *mut sys::rd_kafka_t, signal: *mut c_void) {
    // SAFETY: See `Feed::start`.
    let signal = unsafe { &*signal.cast::<ReadySignal>() };
    signal.ready.store(true, Ordering::Release);
    signal.wakeup.wake();
}

impl<'a> ConsumerRecord<'a> {
    pub fn offset(&self) -> i64 {
        self.message.offset
    }

    pub fn key(&self) -> Option<&'a [u8]> {
        // SAFETY: The bytes belong to the message.
        unsafe { slice(self.message.key.cast(), self.message.key_len) }
    }

    pub fn value(&self) -> Option<&'a [u8]> {
        // SAFETY: The bytes belong to the message.
        unsafe { slice(self.message.payload.cast(), self.message.len) }
    }

    /// Milliseconds since 1970, and their type as Java numbers it: -1 for none, 0 for creation and 1 for append.
    pub fn timestamp(&self) -> (i64, i32) {
        let mut kind = sys::rd_kafka_timestamp_type_t::RD_KAFKA_TIMESTAMP_NOT_AVAILABLE;
        // SAFETY: The message is alive.
        let millis = unsafe { sys::rd_kafka_message_timestamp(self.message, &raw mut kind) };
        (millis, kind as i32 - 1)
    }

    /// The headers in order. As in Java, bytes of a name that are not UTF-8 become U+FFFD.
    pub fn headers(&self) -> impl Iterator<Item = (Cow<'a, str>, Option<&'a [u8]>)> + use<'a> {
        let mut headers = ptr::null_mut();
        // SAFETY: The list belongs to the message. It stays null if there is none.
        unsafe { sys::rd_kafka_message_headers(self.message, &raw mut headers) };
        (0..if headers.is_null() { 0 } else { usize::MAX }).map_while(move |index| {
            let mut name = ptr::null();
            let mut value = ptr::null();
            let mut length = 0;
            // SAFETY: The call fails past the last header, and otherwise points into the list.
            unsafe {
                let code = sys::rd_kafka_header_get_all(headers, index, &raw mut name, &raw mut value, &raw mut length);
                (ErrorCode::from(code) == ErrorCode::NoError)
                    .then(|| (CStr::from_ptr(name).to_string_lossy(), slice(value.cast::<u8>(), length)))
            }
        })
    }
}
