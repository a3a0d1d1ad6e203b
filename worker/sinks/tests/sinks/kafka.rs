//! What the Kafka sink does beyond the conformance suite.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use arrow::array::{ArrayRef, BinaryArray, Int32Array, ListArray, RecordBatch, StringArray, StructArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::Field;
use lockstep_connector::sink::{DeadLetter, DeadLetterOrigin, SinkBatch, SinkContext};
use lockstep_connector::{Error, Result, Secrets};
use lockstep_e2e::{Fault, Kafka, PATIENCE, Proxy, Record, Topic, services, unique, wait_for, wait_until};
use lockstep_protocol::{Change, Epoch, Partition};
use lockstep_sinks::kafka;
use serde_json::{Value, json};

use crate::conformance::worker::{TOPIC, Worker, dead_letter, sink_batch, start};

/// The keys of Kafka's requests.
pub const INIT_PRODUCER_ID: u8 = 22;
pub const END_TXN: u8 = 26;

fn texts<T: AsRef<str>>(texts: impl IntoIterator<Item = Option<T>>) -> ArrayRef {
    Arc::new(texts.into_iter().collect::<StringArray>())
}

/// Rows from the first records of the source's partition 0.
fn batch(columns: impl IntoIterator<Item = (&'static str, ArrayRef)>) -> SinkBatch {
    let rows = RecordBatch::try_from_iter(columns).unwrap();
    let places: Vec<_> = (0..rows.num_rows() as i64).map(|offset| (0, offset)).collect();
    sink_batch(rows, &places, Vec::new())
}

pub fn values(values: &[&str]) -> SinkBatch {
    batch([("value", texts(values.iter().map(Some)))])
}

pub fn context(sink: Value, sink_batch: &SinkBatch) -> SinkContext {
    SinkContext {
        id: format!("tests/{}", unique("pipeline")),
        output: serde_json::from_value(json!({"name": "out", "sql": "SELECT 1", "sink": {"kafka": sink}})).unwrap(),
        source: crate::source::spec(&services::kafka(), TOPIC),
        schema: sink_batch.rows.schema(),
        merge: None,
        has_own_deletions: false,
        has_one_row: false,
        zone: chrono_tz::UTC,
        secrets: Secrets::default(),
    }
}

async fn claimed(context: &SinkContext, epoch: u64) -> Worker {
    let mut worker = Worker::new(kafka::open(context).unwrap(), epoch);
    worker.claim().await;
    worker
}

pub async fn commit(worker: &mut Worker, sink_batch: &SinkBatch) -> Result<()> {
    worker.entries = worker.sink.apply(&worker.next(100), Some(sink_batch)).await?;
    Ok(())
}

async fn refused_rows(worker: &mut Worker, sink_batch: &SinkBatch) -> Vec<usize> {
    worker.sink.rehearse(sink_batch).await.unwrap().iter().map(|rejection| rejection.row).collect()
}

#[track_caller]
pub fn consumed(topic: &Topic, count: usize) -> Vec<Record> {
    let enough = |records: Vec<Record>| if records.len() < count { Err(records.len()) } else { Ok(records) };
    let records = wait_for("the records", || enough(topic.consume()));
    assert_eq!(records.len(), count);
    records
}

pub fn progress_topic(worker: &Worker) -> Topic {
    let advice = worker.sink.how_to_clear();
    Kafka::shared().existing_topic(advice.split([' ', ',']).find(|word| word.ends_with(".progress")).unwrap())
}

/// Counts the requests of one kind that pass the proxy from now on.
pub fn count(proxy: &Proxy, key: u8) -> Arc<AtomicUsize> {
    let count = Arc::new(AtomicUsize::new(0));
    let counted = count.clone();
    let note = move |request: &[u8]| {
        counted.fetch_add(usize::from(request[4..6] == [0, key]), Ordering::SeqCst);
        false
    };
    proxy.when(note, Fault::DropRequest);
    count
}

#[tokio::test]
async fn columns_mean_what_they_mean_in_spark() {
    let one = Kafka::shared().topic(3);
    let other = Kafka::shared().topic(1);
    let header_values: ArrayRef = Arc::new(BinaryArray::from(vec![Some(&b"1"[..]), None]));
    let pairs: ArrayRef =
        Arc::new(StructArray::try_from(vec![("key", texts([Some("h"); 2])), ("value", header_values)]).unwrap());
    let element = Arc::new(Field::new("element", pairs.data_type().clone(), true));
    let rows = batch([
        ("Topic", texts([&one.name, &one.name, &other.name].map(Some))),
        ("partition", Arc::new(Int32Array::from(vec![Some(2), Some(2), None]))),
        ("KEY", texts([Some("k"), None, Some("")])),
        ("value", Arc::new(BinaryArray::from(vec![Some(&b"\xff"[..]), None, Some(b"")]))),
        ("headers", Arc::new(ListArray::new(element, OffsetBuffer::from_lengths([2, 0, 0]), pairs, None))),
        ("offset", texts([Some("not written"); 3])),
    ]);
    commit(&mut claimed(&context(json!({}), &rows), 1).await, &rows).await.unwrap();
    let found = [consumed(&one, 2), consumed(&other, 1)].concat();
    let found: Vec<_> =
        found.into_iter().map(|record| (record.partition, record.key, record.value, record.headers)).collect();
    let headers = vec![("h".to_owned(), Some(b"1".to_vec())), ("h".to_owned(), None)];
    let wanted = [
        (2, Some(b"k".to_vec()), Some(vec![0xff]), headers),
        (2, None, None, vec![]),
        (0, Some(vec![]), Some(vec![]), vec![]),
    ];
    assert_eq!(found, wanted);

    commit(&mut claimed(&context(json!({"topic": one.name}), &rows), 1).await, &rows).await.unwrap();
    consumed(&one, 5);
}

#[tokio::test]
async fn a_key_goes_where_the_java_client_sends_it() {
    let ours = Kafka::shared().topic(7);
    let javas = Kafka::shared().topic(7);
    let keys: Vec<_> = (0..60).map(|number| "ключ".repeat(number % 4) + &"k".repeat(number / 4)).collect();
    let rows = batch([("key", texts(keys.iter().map(Some))), ("value", texts(keys.iter().map(Some)))]);
    commit(&mut claimed(&context(json!({"topic": ours.name}), &rows), 1).await, &rows).await.unwrap();

    let mut lines = tempfile::NamedTempFile::new().unwrap();
    std::io::Write::write_all(&mut lines, keys.iter().map(|key| format!("{key}\tv\n")).collect::<String>().as_bytes())
        .unwrap();
    let mut java = std::process::Command::new(services::setting("SCRIPT"));
    java.args(["kafka-tool", "org.apache.kafka.tools.ConsoleProducer", "--bootstrap-server", &services::kafka()]);
    java.args(["--topic", &javas.name, "--property", "parse.key=true"]).env("LC_ALL", "C.UTF-8");
    let output = java.stdin(lines.reopen().unwrap()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let places = |topic| {
        consumed(topic, keys.len()).into_iter().map(|record| (record.partition, record.key)).collect::<Vec<_>>()
    };
    assert_eq!(places(&ours), places(&javas));
}

#[tokio::test]
async fn a_row_over_the_topics_limit_is_rejected_to_the_byte() {
    let topic = Kafka::shared().create_topic(&unique("small"), 1, &[("max.message.bytes", "10000")]);
    let fits = "x".repeat(9_928);
    let over = "x".repeat(9_929);
    let rows = values(&["a", &over, &fits, &"x".repeat(2_000_000)]);
    let mut worker = claimed(&context(json!({"topic": topic.name}), &rows), 1).await;
    let error = commit(&mut worker, &rows).await.unwrap_err();
    assert!(
        matches!(&error, Error::Rejected(text) if text.contains("10001 bytes") && text.contains("max.message.bytes")),
        "{error}"
    );
    assert_eq!(refused_rows(&mut worker, &rows).await, [1, 3]);
    assert!(worker.sink.read().await.unwrap().values().all(|entry| entry.until == 0));

    // Together these are far over the limit, which holds for a batch of records too.
    let medium = "m".repeat(900);
    commit(&mut worker, &values(&[&[fits.as_str()][..], &[medium.as_str(); 99]].concat())).await.unwrap();
    consumed(&topic, 100);
    let producer: rdkafka::producer::FutureProducer = Kafka::shared().config().create().unwrap();
    let record = rdkafka::producer::FutureRecord::<str, str>::to(&topic.name).payload(&over);
    assert!(producer.send(record, lockstep_e2e::PATIENCE).await.is_err(), "the broker takes the row that was rejected");
}

#[tokio::test]
async fn a_topic_that_takes_large_records_gets_them() {
    let topic = Kafka::shared().create_topic(&unique("large"), 1, &[("max.message.bytes", "3000000")]);
    let rows = values(&[&"x".repeat(2_000_000)]);
    commit(&mut claimed(&context(json!({"topic": topic.name}), &rows), 1).await, &rows).await.unwrap();
    assert_eq!(consumed(&topic, 1)[0].text().len(), 2_000_000);
    let capped = context(json!({"topic": topic.name, "properties": {"max.request.size": "1000000"}}), &rows);
    assert_eq!(kafka::writer(&capped).unwrap().rehearse(&rows).await.unwrap().len(), 1);
}

#[tokio::test]
async fn rows_that_no_topic_would_take_are_rejected_and_a_missing_topic_is_an_outage() {
    let topic = Kafka::shared().create_topic(&unique("compact"), 2, &[("cleanup.policy", "compact")]);
    let rows = |topics: [Option<&str>; 6]| {
        batch([
            ("topic", texts(topics)),
            ("key", texts([Some("k"), None, Some("k"), Some("k"), Some("k"), Some("k")])),
            ("partition", Arc::new(Int32Array::from(vec![1, 1, 2, -1, 0, 0]))),
            ("value", texts([Some("v"); 6])),
        ])
    };
    let name = Some(topic.name.as_str());
    let mixed = rows([name, name, name, name, None, Some("no/topic\0")]);
    let mut worker = claimed(&context(json!({}), &mixed), 1).await;
    assert_eq!(refused_rows(&mut worker, &mixed).await, [1, 2, 3, 4, 5]);
    let ledger = progress_topic(&worker).name;
    assert_eq!(refused_rows(&mut worker, &rows([Some(&ledger); 6])).await.len(), 6);

    let missing = unique("missing");
    let error = commit(&mut worker, &rows([Some(&missing); 6])).await.unwrap_err();
    assert!(matches!(&error, Error::Outage(text) if text.contains(&missing) && text.contains("create it")), "{error}");
    assert_eq!(Kafka::shared().existing_topic(&missing).partitions(), 0);
}

#[test]
fn a_spec_that_cannot_work_is_invalid() {
    let text = texts([Some("v")]);
    let number = Arc::new(Int32Array::from(vec![1])) as ArrayRef;
    for (sink, columns, phrase) in [
        (json!({"topic": "t"}), vec![("line", &text)], "a column named value"),
        (json!({"topic": "t"}), vec![("value", &number)], "value must be STRING or BINARY"),
        (json!({"topic": "t"}), vec![("value", &text), ("VALUE", &text)], "two columns named value"),
        (json!({"topic": "t"}), vec![("value", &text), ("partition", &text)], "partition must be an INT"),
        (json!({"topic": "t"}), vec![("value", &text), ("headers", &text)], "headers must be an ARRAY"),
        (json!({}), vec![("value", &text)], "set topic"),
        (json!({"topic": "t", "properties": {"acks": "0"}}), vec![("value", &text)], "sink.kafka.properties[acks]"),
        (json!({"topic": "t", "properties": {"fetch.min.bytes": "9"}}), vec![("value", &text)], "only affects reading"),
    ] {
        let error =
            kafka::open(&context(sink, &batch(columns.into_iter().map(|(name, column)| (name, column.clone()))))).err();
        assert!(matches!(&error, Some(Error::Invalid(text)) if text.contains(phrase)), "{phrase}: {error:?}");
    }
    for target in ["t", TOPIC, "a/b"] {
        let mut context = context(json!({"topic": "t"}), &values(&[]));
        context.output.bad_records.target = Some(target.to_owned());
        assert!(
            matches!(kafka::open(&context), Err(Error::Invalid(text)) if text.starts_with("badRecords.target")),
            "{target}"
        );
    }
}

#[tokio::test]
async fn a_dead_letter_keeps_its_record_and_says_when_it_is_cut_short() {
    let dead = Kafka::shared().create_topic(&unique("dead"), 1, &[("max.message.bytes", "5000")]);
    let mut rows = values(&["not a dead letter"]);
    let whole = DeadLetter { key: Some(vec![0xff]), headers: vec![("trace".to_owned(), None)], ..dead_letter(1, 7) };
    rows.dead_letters = vec![whole, DeadLetter { value: Some(vec![b'x'; 9_000]), ..dead_letter(1, 8) }];
    for origin in [DeadLetterOrigin::Record { partition: Partition::new("users", 4), offset: 5 }, DeadLetterOrigin::Row]
    {
        rows.dead_letters.push(DeadLetter { origin, ..dead_letter(1, 9) });
    }
    let mut context = context(json!({"topic": unique("unwritten")}), &rows);
    context.output.bad_records.target = Some(dead.name.clone());
    kafka::dead_letter_writer(&context).unwrap().write(&rows).await.unwrap();

    let letters = consumed(&dead, 4);
    let headers = |record: &Record| -> Vec<_> {
        let text = |value: &Option<Vec<u8>>| String::from_utf8(value.clone().unwrap_or_default()).unwrap();
        record
            .headers
            .iter()
            .map(|(name, value)| format!("{}={}", name.trim_start_matches("lockstep."), text(value)))
            .collect()
    };
    assert_eq!((letters[0].key.as_deref(), letters[0].text()), (Some(&[0xff][..]), "1-7"));
    let wanted = format!(
        "trace= pipeline={} output=out topic={TOPIC} partition=1 offset=7 reason=it is bad timestamp=0",
        context.id
    );
    assert_eq!(headers(&letters[0]).join(" "), wanted);
    assert!((4_000..5_000).contains(&letters[1].text().len()));
    assert!(headers(&letters[1]).last().unwrap().starts_with("truncated=9"));
    assert_eq!(headers(&letters[2])[2..6].join(" "), "topic=users partition=4 offset=5 reason=it is bad");
    assert_eq!(headers(&letters[3])[1..3].join(" "), "output=out reason=it is bad");
}

#[tokio::test]
async fn rows_without_origins_are_stored_for_all_partitions_or_for_none() {
    let [target, dead] = [1, 1].map(|partitions| Kafka::shared().topic(partitions));
    let whole = |texts: &[&str]| {
        let SinkBatch { rows, records, .. } = values(texts);
        SinkBatch { rows, records: records.slice(0, 0), origins: None, dead_letters: vec![dead_letter(9, 0)] }
    };
    let mut context = context(json!({"topic": target.name}), &whole(&[]));
    context.output.bad_records.target = Some(dead.name.clone());
    let mut old = claimed(&context, 1).await;
    commit(&mut old, &whole(&["c", "a", "b"])).await.unwrap();
    let [moved, kept] = [0, 1].map(|index| Partition::new(TOPIC, index));
    let position = old.entries[&kept].until;

    let mut new = Worker::new(kafka::open(&context).unwrap(), 2);
    new.sink.apply(&Change::Claim(new.claim_change()).only(|partition| *partition == moved), None).await.unwrap();
    commit(&mut old, &whole(&["refused"])).await.unwrap();
    assert_eq!((old.entries[&moved].epoch, old.entries[&kept].until), (Epoch(2), position));

    let rest = old.next(100).only(|partition| *partition == kept);
    assert!(old.sink.apply(&rest, Some(&whole(&["d"]))).await.unwrap()[&kept].until > position);
    assert_eq!(consumed(&target, 4).iter().map(Record::text).collect::<Vec<_>>(), ["c", "a", "b", "d"]);
    consumed(&dead, 2);
}

#[tokio::test]
async fn only_a_change_creates_topics_and_deleting_the_ledger_starts_afresh() {
    let target = Kafka::shared().existing_topic(&unique("target"));
    let rows = values(&["a"]);
    let mut context = context(json!({"topic": target.name}), &rows);
    let mut worker = Worker::new(kafka::open(&context).unwrap(), 1);
    assert!(worker.sink.read().await.unwrap().is_empty() && worker.sink.read_if_allowed().await.unwrap().is_empty());
    assert!(refused_rows(&mut worker, &rows).await.is_empty());
    assert_eq!((target.partitions(), progress_topic(&worker).partitions()), (0, 0));

    worker.insist(&start(5)).await;
    worker.claim().await;
    commit(&mut worker, &rows).await.unwrap();
    assert_eq!((consumed(&target, 1)[0].text(), worker.positions()), ("a", vec![105, 105]));
    context.output.name = "renamed".to_owned();
    assert_eq!(kafka::open(&context).unwrap().other_outputs().await.unwrap(), ["out"]);

    progress_topic(&worker).delete();
    assert!(worker.sink.read().await.unwrap().is_empty());
    worker.insist(&start(7)).await;
    assert_eq!(worker.positions(), [7, 7]);
}

#[tokio::test]
async fn a_ledger_that_would_lose_positions_or_is_from_a_later_version_is_refused() {
    let mut worker = Worker::new(kafka::open(&context(json!({"topic": unique("target")}), &values(&[]))).unwrap(), 1);
    let progress =
        Kafka::shared().create_topic(&progress_topic(&worker).name, 1, &[("cleanup.policy", "compact,delete")]);
    let error = worker.sink.apply(&start(0), None).await.unwrap_err();
    assert!(matches!(&error, Error::Invalid(text) if text.contains("set that to compact")), "{error}");
    progress.produce([Record::new(0, r#"{"format":99}"#).keyed(format!("out/{TOPIC}/0"))]);
    assert!(matches!(worker.sink.read().await, Err(Error::Invalid(text)) if text.contains("later version")));
}

#[tokio::test]
async fn an_owner_keeps_its_producer_through_new_epochs_stale_claims_and_neighbours() {
    let topic = Kafka::shared().topic(1);
    let proxy = Proxy::to_kafka(&services::kafka());
    let rows = values(&["a"]);
    let context = context(json!({"topic": topic.name, "bootstrapServers": proxy.address()}), &rows);
    let mut owner = claimed(&context, 5).await;
    let mut neighbour = claimed(&SinkContext { id: format!("{}-2", context.id), ..context.clone() }, 9).await;
    let mut stale = Worker::new(kafka::open(&context).unwrap(), 4);
    assert_eq!(stale.sink.read().await.unwrap(), owner.entries);
    let fences = count(&proxy, INIT_PRODUCER_ID);

    owner.epoch = Epoch(6);
    owner.claim().await;
    stale.claim().await;
    assert!(stale.is_superseded());
    commit(&mut neighbour, &rows).await.unwrap();
    commit(&mut owner, &rows).await.unwrap();
    assert_eq!((owner.positions(), fences.load(Ordering::SeqCst)), (vec![100, 100], 0));
    claimed(&context, 7).await;
    assert!(fences.load(Ordering::SeqCst) >= 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn another_partitions_open_transaction_does_not_hide_a_commit_from_a_claim() {
    let topic = Kafka::shared().topic(1);
    let proxy = Proxy::to_kafka(&services::kafka());
    let rows = values(&["a"]);
    let direct = context(json!({"topic": topic.name}), &rows);
    let mut proxied = direct.clone();
    proxied.output.sink.kafka.as_mut().unwrap().bootstrap_servers = Some(proxy.address().as_str().into());
    let [mut frozen, mut busy, mut successor] =
        [&proxied, &direct, &direct].map(|context| Worker::new(kafka::open(context).unwrap(), 1));
    let claim =
        |worker: &Worker, index| Change::Claim(worker.claim_change()).only(|partition| partition.index == index);
    frozen.insist(&claim(&frozen, 1)).await;
    busy.insist(&claim(&busy, 0)).await;

    proxy.when(|request| request[4..6] == [0, END_TXN], Fault::HoldRequest);
    let held = tokio::spawn(async move { frozen.insist(&frozen.next(1)).await });
    wait_until("the commit to be held", || proxy.fired());
    commit(&mut busy, &rows).await.unwrap();
    assert_eq!(busy.sink.read().await.unwrap().values().next().unwrap().until, 100, "its own commit seems undone");

    successor.epoch = Epoch(2);
    let claim = claim(&successor, 0);
    let release = async {
        tokio::time::sleep(std::time::Duration::from_secs(2)).await;
        proxy.release();
    };
    tokio::join!(successor.insist(&claim), release);
    assert_eq!(successor.positions(), [100]);
    held.await.unwrap();
}

#[tokio::test]
async fn a_sink_logs_in_with_the_sources_properties_only_on_the_sources_cluster() {
    let topic = Kafka::shared().topic(1);
    let rows = values(&["a"]);
    let (url, _) = crate::source_security::token_endpoint(3600);
    let properties = json!({
        "security.protocol": "SASL_SSL",
        "ssl.ca.pem": services::tls_pem("ca.crt"),
        "sasl.mechanism": "OAUTHBEARER",
        "sasl.oauthbearer.token.endpoint.url": url,
        "sasl.oauthbearer.client.id": "app",
        "sasl.oauthbearer.client.secret": "s3cret",
        "sasl.oauthbearer.scope": "a b",
        "fetch.max.bytes": "2000000",
    });
    let inherits =
        json!({"topic": topic.name, "properties": {"compression.type": "zstd", "transaction.timeout.ms": "20000"}});
    for sink in [inherits, json!({"topic": topic.name, "bootstrapServers": services::kafka()})] {
        let mut context = context(sink, &rows);
        context.source.bootstrap_servers = services::kafka_sasl_tls().as_str().into();
        context.source.properties = serde_json::from_value(properties.clone()).unwrap();
        commit(&mut claimed(&context, 1).await, &rows).await.unwrap();
    }
    consumed(&topic, 2);
}

#[tokio::test]
async fn a_login_that_may_not_write_is_found_out_before_it_claims() {
    let login = json!({
        "security.protocol": "SASL_PLAINTEXT",
        "sasl.mechanism": "PLAIN",
        "sasl.username": services::USER,
        "sasl.password": services::PASSWORD,
    });
    for kind in ["--topic", "--transactional-id"] {
        let topic = Kafka::shared().topic(1);
        let rows = values(&["a"]);
        let sink = json!({"topic": topic.name, "bootstrapServers": services::kafka_sasl(), "properties": login});
        let context = context(sink, &rows);
        let mut owner = claimed(&context, 1).await;
        let mut shadow = kafka::open(&context).unwrap();
        shadow.try_rights().await.unwrap();
        commit(&mut owner, &rows).await.unwrap();

        // Once a resource has an ACL, only what the ACLs allow is allowed.
        let prefix = format!("lockstep.{}.", context.id.replace('/', "."));
        let name = if kind == "--topic" { &topic.name } else { &prefix };
        let tool = "kafka-tool org.apache.kafka.tools.AclCommand";
        let brokers = services::kafka();
        let rule = format!("--add --allow-principal User:{} --operation Describe", services::USER);
        let command =
            format!("{tool} --bootstrap-server {brokers} {rule} {kind} {name} --resource-pattern-type prefixed");
        services::testbed(&Vec::from_iter(command.split(' ')));
        let began = Instant::now();
        let refusal = loop {
            match shadow.try_rights().await {
                Ok(()) => assert!(began.elapsed() < PATIENCE, "{kind} is never refused"),
                Err(refusal) => break refusal,
            }
        };
        assert!(matches!(&refusal, Error::Outage(text) if text.contains(name.as_str())), "{refusal}");
    }
}
