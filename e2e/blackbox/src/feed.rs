//! A steady stream of numbered events. Since an event follows from its number, a count says exactly what was sent.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use lockstep_e2e::{Record, Topic};

const PAUSE: Duration = Duration::from_millis(100);

/// The event with this number.
#[derive(Clone, Copy)]
pub struct Event(pub u64);

impl Event {
    /// The group that it is counted in. Every group spans partitions, so that workers meet on the same rows.
    pub fn bucket(self) -> String {
        format!("b{}", self.0 % 11)
    }

    /// A number to sum, which rises and falls so that a lost event and a repeated one do not cancel out.
    pub fn amount(self) -> u64 {
        self.0 * 7919 % 100_003
    }

    /// The event as JSON, in a partition.
    pub fn record(self, partition: i32) -> Record {
        Record::new(
            partition,
            format!(r#"{{"id":{},"bucket":"{}","amount":{}}}"#, self.0, self.bucket(), self.amount()),
        )
    }

    /// The records of these events, dealt out over the partitions.
    pub fn spread(numbers: Range<u64>, partitions: i32) -> impl Iterator<Item = Record> {
        numbers.map(move |number| Event(number).record((number % partitions as u64) as i32))
    }
}

/// Writes one event to each partition of a topic every 100 ms, numbered from 0.
pub struct Feed {
    topic: Topic,
    partitions: Arc<AtomicI32>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<u64>>,
}

impl Feed {
    /// Starts writing.
    pub fn start(topic: &Topic) -> Self {
        let (partitions, stop) = (Arc::new(AtomicI32::new(topic.partitions())), Arc::<AtomicBool>::default());
        let (target, count, stopped) = (topic.clone(), partitions.clone(), stop.clone());
        let thread = thread::spawn(move || {
            let mut sent = 0;
            while !stopped.load(Ordering::SeqCst) {
                let partitions = count.load(Ordering::SeqCst);
                target.produce(Event::spread(sent..sent + partitions as u64, partitions));
                sent += partitions as u64;
                thread::sleep(PAUSE);
            }
            sent
        });
        Self { topic: topic.clone(), partitions, stop, thread: Some(thread) }
    }

    /// Adds partitions to the topic, and writes to them at once.
    pub fn grow_to(&self, partitions: i32) {
        self.topic.grow_to(partitions);
        self.partitions.store(partitions, Ordering::SeqCst);
    }

    /// Stops writing, and returns how many events were sent.
    pub fn finish(mut self) -> u64 {
        self.stop.store(true, Ordering::SeqCst);
        self.thread.take().unwrap().join().unwrap()
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::SeqCst);
    }
}
