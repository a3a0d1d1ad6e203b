//! Reading from a real broker.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::{Array, AsArray};
use arrow::datatypes::{Int32Type, Int64Type, TimestampMicrosecondType};
use lockstep_connector::source::{Fetched, ReadLimits, Reader, TopicClient};
use lockstep_connector::{Error, Secrets};
use lockstep_crds::spec::KafkaSource;
use lockstep_e2e::{Kafka, PATIENCE, Proxy, Record, Topic, eventually, services, unique, wait_until};
use lockstep_kafka::KafkaTopicClient;
use lockstep_protocol::{Cursor, LogBounds, OffsetRange, Partition};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{FutureProducer, FutureRecord};
use tokio_util::sync::CancellationToken;

pub fn spec(bootstrap: &str, topic: &str) -> KafkaSource {
    KafkaSource {
        bootstrap_servers: bootstrap.into(),
        subscribe: Some(vec![topic.to_owned()]),
        ..KafkaSource::default()
    }
}

pub fn source(topic: &Topic) -> KafkaTopicClient {
    KafkaTopicClient::new(&spec(&services::kafka(), &topic.name), Secrets::default()).unwrap()
}

pub fn partition(topic: &Topic, index: i32) -> Partition {
    Partition::new(&topic.name, index)
}

/// Cursors from a partition's index, position and limit.
pub fn cursors(topic: &Topic, places: &[(i32, i64, Option<i64>)]) -> BTreeMap<Partition, Cursor> {
    let cursor = |&(index, position, limit)| (partition(topic, index), Cursor { position, limit, exact: false });
    places.iter().map(cursor).collect()
}

/// Limits that end a read only if the test is failing.
pub fn patient() -> ReadLimits {
    ReadLimits {
        deadline: Instant::now() + PATIENCE,
        max_records: 1_000_000,
        max_bytes: 64 << 20,
        max_per_partition: None,
        not_after_micros: None,
        linger: None,
    }
}

fn brief() -> ReadLimits {
    ReadLimits { deadline: Instant::now() + Duration::from_millis(300), ..patient() }
}

async fn read(reader: &Arc<dyn Reader>, cursors: &BTreeMap<Partition, Cursor>, limits: ReadLimits) -> Fetched {
    reader.read(cursors, &limits, &CancellationToken::new()).await.unwrap()
}

/// Makes brief reads from the same cursors until one finds anything.
async fn read_some(reader: &Arc<dyn Reader>, cursors: &BTreeMap<Partition, Cursor>, limits: ReadLimits) -> Fetched {
    loop {
        assert!(Instant::now() < limits.deadline, "nothing arrived");
        let fetched = read(reader, cursors, ReadLimits { deadline: brief().deadline, ..limits }).await;
        if !fetched.ranges.is_empty() {
            return fetched;
        }
    }
}

pub fn values(fetched: &Fetched) -> Vec<String> {
    let values = fetched.records["value"].as_binary::<i32>().iter();
    values.map(|value| String::from_utf8_lossy(value.unwrap()).into_owned()).collect()
}

fn offsets(fetched: &Fetched) -> Vec<i64> {
    fetched.records["offset"].as_primitive::<Int64Type>().values().to_vec()
}

fn ranges(fetched: &Fetched) -> Vec<(i32, i64, i64)> {
    fetched.ranges.iter().map(|(partition, &OffsetRange { from, until })| (partition.index, from, until)).collect()
}

pub fn advance(cursors: &mut BTreeMap<Partition, Cursor>, fetched: &Fetched) {
    for (partition, range) in &fetched.ranges {
        let cursor = cursors.get_mut(partition).unwrap();
        assert_eq!(range.from, cursor.position);
        cursor.position = range.until;
    }
}

pub fn numbered(range: std::ops::Range<i64>) -> Vec<String> {
    range.map(|number| number.to_string()).collect()
}

#[tokio::test]
async fn columns_tell_null_from_empty() {
    let topic = Kafka::shared().topic(2);
    let headers =
        vec![("a".to_owned(), Some(b"1".to_vec())), ("a".to_owned(), None), (String::new(), Some(Vec::new()))];
    topic.produce([
        Record { timestamp: Some(1_700_000_000_123), headers, ..Record::new(1, "v").keyed("k") },
        Record { value: None, ..Record::new(1, "") },
        Record::new(1, "").keyed(""),
    ]);
    let records = read(&source(&topic).reader(true), &cursors(&topic, &[(1, 0, Some(3))]), patient()).await.records;
    let bytes = |name: &str| records[name].as_binary::<i32>().iter().collect::<Vec<_>>();
    assert_eq!(bytes("key"), [Some(&b"k"[..]), None, Some(b"")]);
    assert_eq!(bytes("value"), [Some(&b"v"[..]), None, Some(b"")]);
    assert_eq!(records["topic"].as_string::<i32>().value(2), topic.name);
    assert_eq!(records["partition"].as_primitive::<Int32Type>().values(), &[1, 1, 1]);
    assert_eq!(records["timestamp"].as_primitive::<TimestampMicrosecondType>().value(0), 1_700_000_000_123_000);
    assert_eq!(records["timestampType"].as_primitive::<Int32Type>().value(0), 0);
    let headers = records["headers"].as_list::<i32>();
    let first = headers.value(0);
    assert_eq!(first.as_struct()["key"].as_string::<i32>().iter().flatten().collect::<Vec<_>>(), ["a", "a", ""]);
    assert_eq!(
        first.as_struct()["value"].as_binary::<i32>().iter().collect::<Vec<_>>(),
        [Some(&b"1"[..]), None, Some(b"")]
    );
    assert!(headers.is_null(1));
}

#[tokio::test]
async fn a_header_name_that_is_not_utf8_is_read() {
    let topic = Kafka::shared().topic(1);
    let producer: FutureProducer = Kafka::shared().config().create().unwrap();
    let headers = OwnedHeaders::new().insert(Header { key: "a?b", value: Some("x") });
    // Safe Rust cannot spell such a name, so the byte is changed in librdkafka's own copy.
    #[allow(unsafe_code)]
    // SAFETY: The name is three bytes in a list that this test owns, and no `&str` to it is alive.
    unsafe {
        let mut name = std::ptr::null();
        let mut value = std::ptr::null();
        let mut length = 0;
        let list = std::ptr::from_ref(headers.as_borrowed()).cast();
        rdkafka::bindings::rd_kafka_header_get_all(list, 0, &raw mut name, &raw mut value, &raw mut length);
        *name.cast_mut().cast::<u8>().add(1) = 0xff;
    }
    producer.send(FutureRecord::<str, str>::to(&topic.name).payload("v").headers(headers), PATIENCE).await.unwrap();
    let records = read(&source(&topic).reader(true), &cursors(&topic, &[(0, 0, Some(1))]), patient()).await.records;
    assert_eq!(
        records["headers"].as_list::<i32>().value(0).as_struct()["key"].as_string::<i32>().value(0),
        "a\u{fffd}b"
    );
}

#[tokio::test]
async fn every_codec_is_read() {
    for codec in ["gzip", "snappy", "lz4", "zstd"] {
        // The broker compresses, so the batches are those of Java's codecs.
        let topic = Kafka::shared().create_topic(&unique(codec), 1, &[("compression.type", codec)]);
        topic.produce_values(0, numbered(0..100));
        let fetched = read(&source(&topic).reader(false), &cursors(&topic, &[(0, 7, Some(100))]), patient()).await;
        assert_eq!(values(&fetched), numbered(7..100), "{codec}");
    }
}

#[tokio::test]
async fn compaction_leaves_gaps_and_no_alarm() {
    let settings = [("cleanup.policy", "compact"), ("segment.ms", "100"), ("min.cleanable.dirty.ratio", "0")];
    let topic = Kafka::shared().create_topic(&unique("compacted"), 1, &settings);
    let record = |key: &str, timestamp| Record { timestamp: Some(timestamp), ..Record::new(0, key).keyed(key) };
    topic.produce(["a", "b", "b", "b", "c", "c", "c", "c"].map(|key| record(key, 1_000)));
    // A later timestamp rolls the segment, which the cleaner may then compact.
    topic.produce([record("d", 2_000)]);
    wait_until("compaction", || topic.consume().len() == 4);
    let reader = source(&topic).reader(false);
    let whole = read(&reader, &cursors(&topic, &[(0, 0, Some(8))]), patient()).await;
    assert_eq!((offsets(&whole), ranges(&whole), whole.out_of_range), (vec![0, 3, 7], vec![(0, 0, 8)], vec![]));
    let gap = read(&reader, &cursors(&topic, &[(0, 4, Some(6))]), patient()).await;
    assert_eq!((offsets(&gap), ranges(&gap)), (vec![], vec![(0, 4, 6)]));
}

#[tokio::test]
async fn aborted_records_and_markers_are_passed_and_an_open_transaction_is_not() {
    let topic = Kafka::shared().topic(1);
    topic.begin([Record::new(0, "committed")]).commit();
    topic.begin([Record::new(0, "aborted")]).abort();
    let source = source(&topic);
    let partitions = [partition(&topic, 0)];
    let bounds = async || source.bounds(&partitions).await.unwrap()[&partitions[0]];
    eventually("the markers", async || bounds().await.end == 4).await;
    let reader = source.reader(false);
    let fetched = read(&reader, &cursors(&topic, &[(0, 0, Some(4))]), patient()).await;
    assert_eq!((values(&fetched), ranges(&fetched)), (vec!["committed".to_owned()], vec![(0, 0, 4)]));

    let open = topic.begin([Record::new(0, "open")]);
    topic.produce_values(0, ["behind"]);
    assert_eq!(bounds().await, LogBounds { start: 0, end: 4, high_watermark: 6 });
    assert_eq!(ranges(&read(&reader, &cursors(&topic, &[(0, 4, None)]), brief()).await), []);
    open.commit();
    assert_eq!(values(&read(&reader, &cursors(&topic, &[(0, 4, Some(7))]), patient()).await), ["open", "behind"]);
}

#[tokio::test]
async fn a_position_outside_the_log_is_reported_and_never_reset() {
    let topic = Kafka::shared().topic(3);
    for index in 0..3 {
        topic.produce_values(index, numbered(0..10));
    }
    topic.delete_before(0, 5);
    let source = source(&topic);
    let reader = source.reader(false);
    for _ in 0..2 {
        let places = cursors(&topic, &[(0, 2, Some(10)), (1, 11, Some(20)), (2, 9, Some(10))]);
        let fetched = read(&reader, &places, patient()).await;
        assert_eq!(fetched.out_of_range, [partition(&topic, 0), partition(&topic, 1)]);
        assert_eq!(ranges(&fetched), [(2, 9, 10)]);
    }
    assert_eq!(source.bounds(&[partition(&topic, 0)]).await.unwrap()[&partition(&topic, 0)].start, 5);
    assert_eq!(values(&read(&reader, &cursors(&topic, &[(0, 5, Some(10))]), patient()).await), numbered(5..10));
}

#[tokio::test]
async fn partitions_that_appear_later_are_read() {
    let topic = Kafka::shared().topic(3);
    topic.produce_values(0, ["old"]);
    let source = source(&topic);
    let reader = source.reader(false);
    read(&reader, &cursors(&topic, &[(0, 0, Some(1)), (2, 0, Some(0))]), patient()).await;
    let all: Vec<_> = (0..8).map(|index| partition(&topic, index)).collect();
    assert_eq!(source.bounds(&all).await.unwrap().len(), 3);
    topic.grow_to(8);
    topic.produce_values(7, ["new"]);
    assert_eq!(source.topics().await.unwrap()[&topic.name].partitions, 8);
    assert_eq!(source.bounds(&all).await.unwrap().len(), 8);
    assert_eq!(values(&read(&reader, &cursors(&topic, &[(0, 1, Some(1)), (7, 0, Some(1))]), patient()).await), ["new"]);
}

#[tokio::test]
async fn a_backlog_of_large_records_closes_batches_by_bytes() {
    let topic = Kafka::shared().topic(1);
    topic.produce_values(0, (0..20).map(|_| vec![b'x'; 1_000_000]));
    let reader = source(&topic).reader(false);
    let mut places = cursors(&topic, &[(0, 0, Some(20))]);
    for (max_bytes, records) in [(10, 1), (3_500_000, 3), (3_500_000, 3), (12_500_000, 12)] {
        let fetched = read(&reader, &places, ReadLimits { max_bytes, ..patient() }).await;
        assert_eq!((fetched.records.num_rows(), fetched.full), (records, true));
        advance(&mut places, &fetched);
    }
    let rest = read(&reader, &places, patient()).await;
    assert_eq!((offsets(&rest), rest.full), (vec![19], false));
}

#[tokio::test]
async fn a_backlog_does_not_starve_a_quiet_partition() {
    let topic = Kafka::shared().topic(2);
    topic.produce_values(0, numbered(0..20_000));
    topic.produce_values(1, ["quiet"]);
    let reader = source(&topic).reader(false);
    let mut places = cursors(&topic, &[(0, 0, None), (1, 0, None)]);
    eventually("the quiet partition", async || {
        let fetched = read(&reader, &places, ReadLimits { max_records: 1, ..patient() }).await;
        advance(&mut places, &fetched);
        values(&fetched) == ["quiet"]
    })
    .await;
    assert!(places[&partition(&topic, 0)].position < 2_000);
}

#[tokio::test]
async fn rate_and_delay_hold_records_for_a_later_batch() {
    let topic = Kafka::shared().topic(1);
    let now = chrono::Utc::now().timestamp_millis();
    topic.produce([0, 0, 0, 50, 0].map(|age| Record { timestamp: Some(now + age), ..Record::new(0, "v") }));
    let reader = source(&topic).reader(false);
    let rated =
        read_some(&reader, &cursors(&topic, &[(0, 0, None)]), ReadLimits { max_per_partition: Some(1), ..patient() })
            .await;
    assert_eq!((ranges(&rated), rated.full), (vec![(0, 0, 1)], false));
    let mut places = cursors(&topic, &[(0, 1, None)]);
    while places[&partition(&topic, 0)].position < 3 {
        let fetched = read_some(&reader, &places, ReadLimits { not_after_micros: Some(now * 1000), ..patient() }).await;
        advance(&mut places, &fetched);
    }
    assert_eq!(ranges(&read(&reader, &places, ReadLimits { not_after_micros: Some(now * 1000), ..brief() }).await), []);
    assert_eq!(offsets(&read(&reader, &cursors(&topic, &[(0, 3, Some(5))]), patient()).await), [3, 4]);
}

#[tokio::test]
async fn an_exact_cursor_reaches_its_limit_or_stays() {
    let topic = Kafka::shared().topic(1);
    topic.produce_values(0, numbered(0..10));
    let exact = |limit| [(partition(&topic, 0), Cursor { position: 2, limit: Some(limit), exact: true })].into();
    let reader = source(&topic).reader(false);
    let tight = ReadLimits {
        deadline: Instant::now(),
        max_records: 1,
        max_bytes: 1,
        max_per_partition: Some(1),
        not_after_micros: Some(0),
        linger: None,
    };
    assert_eq!(values(&read(&reader, &exact(9), tight).await), numbered(2..9));

    let wake = CancellationToken::new();
    let beyond_the_log = exact(11);
    let limits = patient();
    let cancel = async {
        tokio::time::sleep(Duration::from_millis(500)).await;
        wake.cancel();
    };
    let fetched = tokio::join!(reader.read(&beyond_the_log, &limits, &wake), cancel).0.unwrap();
    assert_eq!((offsets(&fetched), ranges(&fetched)), (vec![], vec![]));
}

#[tokio::test]
async fn random_seeks_limits_and_dropped_reads_give_exactly_their_ranges() {
    use rand::{Rng, SeedableRng};
    let topic = Kafka::shared().topic(3);
    for index in 0..3 {
        topic.produce_values(index, numbered(0..20));
        topic.begin(numbered(20..30).iter().map(|value| Record::new(index, value))).abort();
        wait_until("the marker", || topic.watermarks(index).1 == 31);
        topic.produce_values(index, numbered(31..60));
    }
    let mut random = rand::rngs::StdRng::seed_from_u64(7);
    let reader = source(&topic).reader(false);
    let mut places = cursors(&topic, &[(0, 0, None), (1, 0, None), (2, 0, None)]);
    for _ in 0..60 {
        for cursor in places.values_mut() {
            if cursor.position == 60 || random.random_ratio(1, 6) {
                cursor.position = random.random_range(0..60);
            }
            cursor.limit = Some(random.random_range(cursor.position..=60));
        }
        let limits = ReadLimits { max_records: random.random_range(1..40), ..patient() };
        if random.random_ratio(1, 8) {
            _ = tokio::time::timeout(Duration::from_millis(1), read(&reader, &places, limits)).await;
        }
        let fetched = read(&reader, &places, limits).await;
        assert!(fetched.records.num_rows() <= limits.max_records);
        let indexes = fetched.records["partition"].as_primitive::<Int32Type>().values().to_vec();
        for (partition, cursor) in &places {
            let until = fetched.ranges.get(partition).map_or(cursor.position, |range| range.until);
            assert!(Some(until) == cursor.limit || (fetched.full && Some(until) < cursor.limit));
            let found = values(&fetched).into_iter().zip(&indexes).filter(|(_, index)| **index == partition.index);
            let expected = (cursor.position..until).filter(|offset| !(20..=30).contains(offset));
            assert!(
                found.map(|(value, _)| value).eq(expected.map(|offset| offset.to_string())),
                "{cursor:?} to {until}"
            );
        }
        advance(&mut places, &fetched);
    }
}

#[tokio::test]
async fn an_outage_is_named_and_reading_goes_on_after_it() {
    let topic = Kafka::shared().topic(1);
    let proxy = Proxy::to_kafka(&services::kafka());
    topic.produce_values(0, ["before"]);
    let source = KafkaTopicClient::new(&spec(&proxy.address(), &topic.name), Secrets::default()).unwrap();
    let reader = source.reader(false);
    read(&reader, &cursors(&topic, &[(0, 0, Some(1))]), patient()).await;
    proxy.go_down();
    let next = cursors(&topic, &[(0, 1, Some(2))]);
    for error in [
        reader.read(&next, &patient(), &CancellationToken::new()).await.unwrap_err(),
        source.topics().await.unwrap_err(),
    ] {
        assert!(matches!(&error, Error::Outage(text) if text.contains(&proxy.address())), "{error}");
    }
    proxy.release();
    topic.produce_values(0, ["after"]);
    assert_eq!(values(&read(&reader, &next, patient()).await), ["after"]);
    assert_eq!(source.topics().await.unwrap().len(), 1);
}

#[tokio::test]
async fn a_batch_lingers_from_its_first_record_and_a_paused_partition_loses_none() {
    let topic = Kafka::shared().topic(2);
    topic.produce_values(0, ["a", "b"]);
    let reader = source(&topic).reader(false);
    let lingering = ReadLimits { linger: Some(Duration::from_millis(5)), ..patient() };
    let first = read(&reader, &cursors(&topic, &[(0, 0, Some(1))]), lingering).await;
    assert_eq!(values(&first), ["a"]);

    // The record comes long after the linger, and long before the deadline.
    let paused = cursors(&topic, &[(0, 1, Some(1)), (1, 0, None)]);
    let produce = async {
        tokio::time::sleep(Duration::from_millis(300)).await;
        topic.produce_values(1, ["c"]);
    };
    let second = tokio::join!(read(&reader, &paused, lingering), produce).0;
    assert_eq!((values(&second), ranges(&second)), (vec!["c".to_owned()], vec![(1, 0, 1)]));
    assert!(Instant::now() < lingering.deadline);

    // A read that is due at once has no time to fetch, so it finds only what was kept.
    let resumed = cursors(&topic, &[(0, 1, None), (1, 1, None)]);
    assert_eq!(values(&read(&reader, &resumed, ReadLimits { deadline: Instant::now(), ..lingering }).await), ["b"]);
}
