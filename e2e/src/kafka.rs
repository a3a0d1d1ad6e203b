//! Making, filling and reading topics.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use futures::executor::block_on;
use rdkafka::admin::{
    AdminClient, AdminOptions, AlterConfig, NewPartitions, NewTopic, ResourceSpecifier, TopicReplication,
};
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::message::{BorrowedMessage, Header, Headers, OwnedHeaders};
use rdkafka::producer::{FutureProducer, FutureRecord, Producer};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

use crate::{PATIENCE, services, unique, wait_for};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);

/// A record to write, or one that was read.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    /// The partition.
    pub partition: i32,
    /// The offset, which writing ignores.
    pub offset: i64,
    /// Milliseconds since 1970. Writing without one uses the present.
    pub timestamp: Option<i64>,
    /// The key.
    pub key: Option<Vec<u8>>,
    /// The value.
    pub value: Option<Vec<u8>>,
    /// The headers, in order.
    pub headers: Vec<(String, Option<Vec<u8>>)>,
}

impl Record {
    /// A record with only a value.
    pub fn new(partition: i32, value: impl AsRef<[u8]>) -> Self {
        Self { partition, value: Some(value.as_ref().to_vec()), ..Self::default() }
    }

    /// The same record with a key.
    pub fn keyed(self, key: impl AsRef<[u8]>) -> Self {
        Self { key: Some(key.as_ref().to_vec()), ..self }
    }

    /// The value, which must be text.
    pub fn text(&self) -> &str {
        std::str::from_utf8(self.value.as_deref().expect("the value is null")).expect("the value is not UTF-8")
    }

    fn read(message: &BorrowedMessage) -> Self {
        let headers = message.headers().into_iter().flat_map(Headers::iter);
        Self {
            partition: message.partition(),
            offset: message.offset(),
            timestamp: message.timestamp().to_millis(),
            key: message.key().map(Vec::from),
            value: message.payload().map(Vec::from),
            headers: headers.map(|header| (header.key.to_owned(), header.value.map(Vec::from))).collect(),
        }
    }
}

/// A client of one cluster. Clones share their connections.
#[derive(Clone)]
pub struct Kafka {
    /// The bootstrap servers.
    pub bootstrap: String,
    admin: Arc<AdminClient<DefaultClientContext>>,
}

impl Kafka {
    /// The broker that all tests share.
    pub fn shared() -> Self {
        static SHARED: OnceLock<Kafka> = OnceLock::new();
        SHARED.get_or_init(|| Self::at(&services::kafka())).clone()
    }

    /// Any cluster that needs no login.
    pub fn at(bootstrap: &str) -> Self {
        // Otherwise OpenSSL frees its state when the tests exit, under librdkafka's threads that still use it.
        openssl_sys::init();
        let admin = ClientConfig::new().set("bootstrap.servers", bootstrap).create().unwrap();
        Self { bootstrap: bootstrap.to_owned(), admin: Arc::new(admin) }
    }

    /// Settings for a client of one's own.
    pub fn config(&self) -> ClientConfig {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", &self.bootstrap);
        config
    }

    /// Creates a topic with a unique name.
    pub fn topic(&self, partitions: i32) -> Topic {
        self.create_topic(&unique("topic"), partitions, &[])
    }

    /// Creates a topic with settings such as `("cleanup.policy", "compact")`, and waits until it serves.
    pub fn create_topic(&self, name: &str, partitions: i32, settings: &[(&str, &str)]) -> Topic {
        self.create_replicated(name, partitions, -1, settings)
    }

    /// The same with this many replicas, or for -1 the brokers' default.
    pub fn create_replicated(&self, name: &str, partitions: i32, replicas: i32, settings: &[(&str, &str)]) -> Topic {
        let request = NewTopic {
            config: settings.to_vec(),
            ..NewTopic::new(name, partitions, TopicReplication::Fixed(replicas))
        };
        block_on(self.admin.create_topics([&request], &options())).unwrap().remove(0).unwrap();
        let topic = self.existing_topic(name);
        topic.await_partitions(partitions);
        topic
    }

    /// A topic that something else has created, or will.
    pub fn existing_topic(&self, name: &str) -> Topic {
        Topic { name: name.to_owned(), kafka: self.clone(), producer: Arc::default() }
    }

    /// The names of all topics.
    pub fn topic_names(&self) -> Vec<String> {
        let metadata = wait_for("the list of topics", || self.admin.inner().fetch_metadata(None, REQUEST_TIMEOUT));
        metadata.topics().iter().map(|topic| topic.name().to_owned()).collect()
    }

    fn producer_config(&self) -> ClientConfig {
        let mut config = self.config();
        config.set("enable.idempotence", "true").set("message.max.bytes", "16777216");
        config.set("queue.buffering.max.messages", "0");
        config
    }
}

fn options() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(PATIENCE)).operation_timeout(Some(PATIENCE))
}

/// One topic.
#[derive(Clone)]
pub struct Topic {
    /// The topic's name.
    pub name: String,
    kafka: Kafka,
    /// A producer remembers a topic's partitions, so it is made anew when they change.
    producer: Arc<std::sync::Mutex<Option<FutureProducer>>>,
}

impl Topic {
    /// The bootstrap servers of its cluster.
    pub fn bootstrap(&self) -> &str {
        &self.kafka.bootstrap
    }

    /// Writes the records and waits until all are stored.
    pub fn produce(&self, records: impl IntoIterator<Item = Record>) {
        let create = || self.kafka.producer_config().create().unwrap();
        let producer = self.producer.lock().unwrap().get_or_insert_with(create).clone();
        send(&producer, &self.name, records);
    }

    /// Writes values to one partition.
    pub fn produce_values(&self, partition: i32, values: impl IntoIterator<Item = impl AsRef<[u8]>>) {
        self.produce(values.into_iter().map(|value| Record::new(partition, value)));
    }

    /// Writes the records in a transaction, and leaves it open.
    pub fn begin(&self, records: impl IntoIterator<Item = Record>) -> Transaction {
        let mut config = self.kafka.producer_config();
        config.set("transactional.id", unique("transaction")).set("transaction.timeout.ms", "600000");
        let producer: FutureProducer = config.create().unwrap();
        producer.init_transactions(PATIENCE).unwrap();
        producer.begin_transaction().unwrap();
        send(&producer, &self.name, records);
        Transaction(producer)
    }

    /// Every committed record up to the present end, in order of partition and offset.
    pub fn consume(&self) -> Vec<Record> {
        let mut open: BTreeSet<i32> = (0..self.partitions()).collect();
        let consumer = self.consumer("unused");
        consumer.assign(&self.list(open.iter().copied(), Offset::Beginning)).unwrap();
        let (start, mut records) = (Instant::now(), Vec::new());
        while !open.is_empty() {
            assert!(start.elapsed() < PATIENCE, "gave up reading partitions {open:?} of {}", self.name);
            match consumer.poll(Duration::from_millis(200)) {
                Some(Ok(message)) => records.push(Record::read(&message)),
                Some(Err(KafkaError::PartitionEOF(partition))) => _ = open.remove(&partition),
                Some(Err(_)) | None => {}
            }
        }
        records.sort_by_key(|record| (record.partition, record.offset));
        records
    }

    /// How many partitions there are: none if the topic does not exist.
    pub fn partitions(&self) -> i32 {
        self.leaders().len() as i32
    }

    /// The node id of each partition's leader.
    pub fn leaders(&self) -> Vec<i32> {
        let client = self.kafka.admin.inner();
        let metadata = wait_for("the topic's metadata", || client.fetch_metadata(Some(&self.name), REQUEST_TIMEOUT));
        let mut partitions: Vec<_> = metadata.topics()[0].partitions().iter().collect();
        partitions.sort_by_key(|partition| partition.id());
        partitions.iter().map(|partition| partition.leader()).collect()
    }

    /// A partition's first offset, and the one after its last.
    pub fn watermarks(&self, partition: i32) -> (i64, i64) {
        let client = self.kafka.admin.inner();
        wait_for("the partition's offsets", || {
            // A broker that lags may have named no leader for a new topic. The client keeps that answer until told to ask.
            let offsets = client.fetch_watermarks(&self.name, partition, REQUEST_TIMEOUT);
            offsets.inspect_err(|_| _ = client.fetch_metadata(Some(&self.name), REQUEST_TIMEOUT))
        })
    }

    /// What a consumer group has committed for each partition.
    pub fn group_offsets(&self, group: &str) -> Vec<Option<i64>> {
        let (consumer, wanted) = (self.consumer(group), self.list(0..self.partitions(), Offset::Invalid));
        let found = wait_for("the group's offsets", || consumer.committed_offsets(wanted.clone(), REQUEST_TIMEOUT));
        found.elements().iter().map(|entry| entry.offset().to_raw().filter(|offset| *offset >= 0)).collect()
    }

    /// Adds partitions until there are `total`.
    pub fn grow_to(&self, total: i32) {
        let request = NewPartitions::new(&self.name, total as usize);
        block_on(self.kafka.admin.create_partitions([&request], &options())).unwrap().remove(0).unwrap();
        self.await_partitions(total);
        self.producer.lock().unwrap().take();
    }

    /// Replaces all of the topic's own settings.
    pub fn configure(&self, settings: &[(&str, &str)]) {
        let request = AlterConfig {
            specifier: ResourceSpecifier::Topic(&self.name),
            entries: settings.iter().copied().collect(),
        };
        block_on(self.kafka.admin.alter_configs([&request], &options())).unwrap().remove(0).unwrap();
    }

    /// The value of one of the topic's settings.
    pub fn setting(&self, name: &str) -> String {
        let resource = ResourceSpecifier::Topic(&self.name);
        let described = block_on(self.kafka.admin.describe_configs([&resource], &options())).unwrap().remove(0);
        described.unwrap().get(name).and_then(|entry| entry.value.clone()).unwrap()
    }

    /// Removes a partition's records before the offset, as retention would.
    pub fn delete_before(&self, partition: i32, offset: i64) {
        let list = self.list([partition], Offset::Offset(offset));
        let result = block_on(self.kafka.admin.delete_records(&list, &options())).unwrap();
        result.elements()[0].error().unwrap();
    }

    /// Deletes the topic.
    pub fn delete(&self) {
        block_on(self.kafka.admin.delete_topics(&[&self.name], &options())).unwrap().remove(0).unwrap();
        self.await_partitions(0);
        self.producer.lock().unwrap().take();
    }

    fn await_partitions(&self, count: i32) {
        crate::wait_until("the topic's partitions to change", || self.partitions() == count);
        (0..count).for_each(|partition| _ = self.watermarks(partition));
    }

    fn consumer(&self, group: &str) -> BaseConsumer {
        let mut config = self.kafka.config();
        config.set("group.id", group).set("enable.auto.commit", "false").set("enable.partition.eof", "true");
        config.set("isolation.level", "read_committed").set("fetch.wait.max.ms", "10").create().unwrap()
    }

    fn list(&self, partitions: impl IntoIterator<Item = i32>, offset: Offset) -> TopicPartitionList {
        let mut list = TopicPartitionList::new();
        partitions.into_iter().for_each(|partition| list.add_partition_offset(&self.name, partition, offset).unwrap());
        list
    }
}

/// A transaction that is still open.
pub struct Transaction(FutureProducer);

impl Transaction {
    /// Commits it.
    pub fn commit(self) {
        self.0.commit_transaction(PATIENCE).unwrap();
    }

    /// Aborts it.
    pub fn abort(self) {
        self.0.abort_transaction(PATIENCE).unwrap();
    }
}

fn send(producer: &FutureProducer, topic: &str, records: impl IntoIterator<Item = Record>) {
    let enqueue = |record: Record| {
        let headers = (record.headers.iter())
            .fold(OwnedHeaders::new(), |all, (key, value)| all.insert(Header { key, value: value.as_ref() }));
        let message = FutureRecord::<Vec<u8>, Vec<u8>> {
            topic,
            partition: Some(record.partition),
            payload: record.value.as_ref(),
            key: record.key.as_ref(),
            timestamp: record.timestamp,
            headers: Some(headers),
        };
        producer.send_result(message).map_err(|(error, _)| error).unwrap()
    };
    for delivery in records.into_iter().map(enqueue).collect::<Vec<_>>() {
        block_on(delivery).unwrap().map_err(|(error, _)| error).unwrap();
    }
}
