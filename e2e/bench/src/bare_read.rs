//! Reads a topic with librdkafka, does nothing with it, and prints how many records and bytes it held.
//!
//! The safe wrapper takes one message at a time, which would make the limit look lower than it is.
#![allow(unsafe_code)]

#[path = "../../../worker/lockstep/src/allocator.rs"]
mod allocator;

use std::error::Error;
use std::ffi::CString;
use std::ptr;

use rdkafka::ClientConfig;
use rdkafka::bindings as sys;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::types::RDKafkaRespErr::{RD_KAFKA_RESP_ERR__PARTITION_EOF, RD_KAFKA_RESP_ERR_NO_ERROR};

const BATCH_RECORDS: usize = 8192;
const WAIT_MS: i32 = 10;

fn main() -> Result<(), Box<dyn Error>> {
    let [_, brokers, topic, partitions] = &Vec::from_iter(std::env::args())[..] else {
        return Err("usage: bare-read BROKERS TOPIC PARTITIONS".into());
    };
    let (name, partitions) = (CString::new(topic.as_str())?, partitions.parse::<i32>()?);
    let consumer: BaseConsumer = ClientConfig::new()
        .set("bootstrap.servers", brokers)
        .set("enable.partition.eof", "true")
        .set("check.crcs", "true")
        .set("fetch.queue.backoff.ms", "1")
        .set("fetch.wait.max.ms", "10")
        .create()?;

    let (mut unfinished, mut records, mut bytes) = (partitions, 0_u64, 0);
    let mut batch = vec![ptr::null_mut(); BATCH_RECORDS];
    // SAFETY: The client is alive throughout. librdkafka fills no more of `batch` than it is told to, and
    // each message is read before it is destroyed, once.
    unsafe {
        let client = consumer.client().native_ptr();
        let topic = sys::rd_kafka_topic_new(client, name.as_ptr(), ptr::null_mut());
        let queue = sys::rd_kafka_queue_new(client);
        if topic.is_null()
            || (0..partitions).any(|index| sys::rd_kafka_consume_start_queue(topic, index, 0, queue) != 0)
        {
            return Err(format!("cannot read the topic: {:?}", sys::rd_kafka_last_error()).into());
        }
        while unfinished > 0 {
            let count = sys::rd_kafka_consume_batch_queue(queue, WAIT_MS, batch.as_mut_ptr(), batch.len());
            for &message in &batch[..usize::try_from(count)?] {
                match (*message).err {
                    RD_KAFKA_RESP_ERR_NO_ERROR => (records, bytes) = (records + 1, bytes + (*message).len),
                    RD_KAFKA_RESP_ERR__PARTITION_EOF => unfinished -= 1,
                    code => return Err(format!("cannot read the topic: {code:?}").into()),
                }
                sys::rd_kafka_message_destroy(message);
            }
        }
    }
    println!("{records} {bytes}");
    // The process ends here, and an orderly stop would only add to the time.
    std::mem::forget(consumer);
    Ok(())
}
