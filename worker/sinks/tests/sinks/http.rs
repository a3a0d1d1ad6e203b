//! The `http` sink, against a receiver on loopback.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::Router;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use lockstep_connector::sink::{SinkBatch, SinkContext};
use lockstep_connector::{Error, Secrets};
use lockstep_e2e::{Kafka, Proxy, unique};
use lockstep_sinks::external::Ledgers;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::scripted::{Worker, assert_fails, dead_letter, serve, sink_batch, value_context, values};

#[derive(Clone)]
struct Request {
    at: Instant,
    path: String,
    headers: HeaderMap,
    body: String,
    is_taken: bool,
}

impl Request {
    fn key(&self) -> &str {
        self.headers["idempotency-key"].to_str().unwrap()
    }
}

struct Receiver {
    url: String,
    requests: Arc<Mutex<Vec<Request>>>,
    state: TempDir,
}

fn status(code: u16) -> Response {
    StatusCode::from_u16(code).unwrap().into_response()
}

fn refuse_bad_rows(_: usize, body: &str) -> Response {
    if body.contains("bad") {
        (StatusCode::UNPROCESSABLE_ENTITY, "no such\nuser at /hook/token123").into_response()
    } else {
        status(204)
    }
}

fn batch(texts: &[&str]) -> SinkBatch {
    sink_batch(values(texts), 0, 0..)
}

impl Receiver {
    /// `answer` gets the number of requests before this one, and its body.
    async fn start(answer: impl Fn(usize, &str) -> Response + Clone + Send + Sync + 'static) -> Self {
        let requests = Arc::new(Mutex::new(Vec::new()));
        let log = requests.clone();
        let receive = async move |method: Method, uri: Uri, headers: HeaderMap, body: String| {
            if method != Method::POST {
                return status(405);
            }
            let mut log = log.lock().unwrap();
            let response = answer(log.len(), &body);
            let is_taken = response.status().is_success();
            log.push(Request { at: Instant::now(), path: uri.to_string(), headers, body, is_taken });
            response
        };
        let url = format!("http://{}/hook/token123", serve(Router::new().fallback(receive)).await);
        Self { url, requests, state: TempDir::new().unwrap() }
    }

    fn output(&self, rows_per_request: i32, mut fields: Value) -> SinkContext {
        fields["sink"] = json!({"http": {"url": self.url, "rowsPerRequest": rows_per_request}});
        value_context(fields)
    }

    async fn worker(&self, context: &SinkContext) -> Worker {
        Worker::holding(context, &Ledgers::Directory(self.state.path().into()), 1).await
    }

    fn requests(&self) -> Vec<Request> {
        self.requests.lock().unwrap().clone()
    }

    /// The values of the requests that were taken, without their JSON.
    fn taken(&self) -> Vec<String> {
        let bare = |request: &Request| request.body.replace("{\"value\":\"", "").replace("\"}", "");
        self.requests().iter().filter(|request| request.is_taken).map(bare).collect()
    }
}

#[tokio::test]
async fn rows_are_posted_in_order_each_with_a_key_of_its_own_and_the_secrets_of_the_moment() {
    let receiver = Receiver::start(|_, _| status(200)).await;
    let secrets = TempDir::new().unwrap();
    std::fs::create_dir(secrets.path().join("hook")).unwrap();
    let mut context = receiver.output(1, json!({}));
    context.secrets = Secrets::new(Some(secrets.path().into()));
    context
        .output
        .sink
        .http
        .as_mut()
        .unwrap()
        .headers
        .insert("Authorization".into(), "Bearer ${secret:hook/token}".into());
    std::fs::write(secrets.path().join("hook/token"), "first\n").unwrap();
    let mut worker = receiver.worker(&context).await;
    // One record makes two equal rows, and the next record a third.
    worker.commit(0, 0..2, &sink_batch(values(["same"; 3]), 0, [0, 0, 1])).await.unwrap();
    std::fs::write(secrets.path().join("hook/token"), "second").unwrap();
    worker.send(0, 2..3).await.unwrap();

    let requests = receiver.requests();
    assert_eq!(receiver.taken(), ["same", "same", "same", "p0o002"]);
    assert_eq!(requests.iter().map(Request::key).collect::<std::collections::BTreeSet<_>>().len(), 4);
    assert_eq!(requests[0].headers["content-type"], "application/json");
    assert_eq!([0, 3].map(|at| requests[at].headers["authorization"].clone()), ["Bearer first", "Bearer second"]);
}

#[tokio::test]
async fn after_a_crash_the_stored_range_is_sent_with_the_same_keys() {
    let receiver = Receiver::start(|before, _| status(if before == 1 { 401 } else { 200 })).await;
    let context = receiver.output(2, json!({}));
    let rows = batch(&["a", "b", "c", "d", "e"]);
    assert_fails(receiver.worker(&context).await.commit(0, 0..5, &rows).await, Error::Outage, "401");

    let mut successor = receiver.worker(&context).await;
    let entry = successor.sink.read().await.unwrap().into_values().next().unwrap();
    assert_eq!((entry.until, entry.intended_until), (0, Some(5)));
    assert_eq!(successor.commit(0, 0..5, &rows).await, Ok((1, 5)));
    let requests = receiver.requests();
    assert_eq!(receiver.taken(), ["[a,b]", "[a,b]", "[c,d]", "[e]"]);
    assert_eq!([requests[0].key(), requests[1].key()], [requests[2].key(), requests[3].key()]);
}

#[tokio::test]
async fn a_retry_repeats_the_key_and_waits_as_long_as_it_was_told() {
    let receiver = Receiver::start(|before, _| match before {
        0 => status(503),
        1 => (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "1")]).into_response(),
        2 => status(200),
        _ => (StatusCode::SERVICE_UNAVAILABLE, [("retry-after", "Fri, 31 Dec 2100 23:59:59 GMT")]).into_response(),
    })
    .await;
    let mut worker = receiver.worker(&receiver.output(1, json!({}))).await;
    assert_eq!(worker.send(0, 0..1).await, Ok((1, 1)));
    let requests = receiver.requests();
    assert!(requests.iter().all(|request| request.key() == requests[0].key()));
    assert!(requests[2].at - requests[1].at >= Duration::from_secs(1));

    for _ in 0..2 {
        assert_fails(worker.send(0, 1..2).await, Error::Outage, "Retry-After");
    }
    assert_eq!(receiver.requests().len(), 4);
}

#[tokio::test]
async fn refused_rows_are_singled_out_and_their_neighbours_are_sent_once() {
    let receiver = Receiver::start(refuse_bad_rows).await;
    let mut worker = receiver.worker(&receiver.output(4, json!({"badRecords": {"policy": "Skip"}}))).await;
    let rows = batch(&["a", "bad", "c", "d", "e", "bad"]);
    assert_fails(worker.commit(0, 0..6, &rows).await, Error::Rejected, "422");
    let rejections = worker.sink.rehearse(&rows).await.unwrap();
    assert_eq!(rejections.iter().map(|rejection| rejection.row).collect::<Vec<_>>(), [1, 5]);
    assert_eq!(rejections[0].reason, "the receiver answered 422 Unprocessable Entity: no such user at /***/***");

    assert_eq!(worker.commit(0, 0..6, &sink_batch(values(["a", "c", "d", "e"]), 0, [0, 2, 3, 4])).await, Ok((1, 6)));
    assert_eq!(receiver.taken(), ["[a]", "[c,d]", "[e]"]);
}

#[tokio::test]
async fn under_stop_no_row_overtakes_a_refused_one() {
    let receiver = Receiver::start(refuse_bad_rows).await;
    let mut worker = receiver.worker(&receiver.output(3, json!({}))).await;
    assert_fails(worker.commit(0, 0..4, &batch(&["a", "bad", "c", "d"])).await, Error::Rejected, "422");
    assert_eq!(worker.commit(0, 0..1, &batch(&["a"])).await, Ok((1, 1)));
    assert_eq!(receiver.taken(), ["[a]"]);
}

#[tokio::test]
async fn at_most_once_repeats_no_request_and_says_what_it_lost() {
    let receiver =
        Receiver::start(|before, body| if before == 0 { status(500) } else { refuse_bad_rows(before, body) }).await;
    let mut worker = receiver.worker(&receiver.output(1, json!({"delivery": "AtMostOnce"}))).await;
    assert_fails(worker.send(0, 0..1).await, Error::Outage, "of topic events partition 0 offsets 0 to 0");
    let rows = sink_batch(values(["a", "bad", "c"]), 0, 1..);
    assert_fails(worker.commit(0, 1..4, &rows).await, Error::Outage, "rows (1) of topic events partition 0 offset 2");
    assert_eq!((worker.claim(0).await, receiver.requests().len()), (Ok((1, 4)), 4));
    assert_eq!(receiver.taken(), ["a", "c"]);
}

#[tokio::test]
async fn at_most_once_sends_the_other_rows_of_a_refused_rows_record_once() {
    let receiver = Receiver::start(refuse_bad_rows).await;
    let mut worker = receiver.worker(&receiver.output(1, json!({"delivery": "AtMostOnce"}))).await;
    let rows = sink_batch(values(["bad", "b", "c"]), 0, [0, 0, 0]);
    assert_fails(worker.commit(0, 0..1, &rows).await, Error::Outage, "rows (1) of topic events partition 0 offset 0");
    assert_eq!(receiver.taken(), ["b", "c"]);
}

#[tokio::test]
async fn at_most_once_commits_nothing_while_the_receiver_is_known_to_be_down() {
    let mut receiver = Receiver::start(|_, _| (StatusCode::OK, [("connection", "close")]).into_response()).await;
    let proxy = Proxy::to(receiver.url.split('/').nth(2).unwrap());
    receiver.url = format!("http://{}/hook", proxy.address());
    let mut worker = receiver.worker(&receiver.output(1, json!({"delivery": "AtMostOnce"}))).await;
    proxy.go_down();
    assert_fails(worker.send(0, 0..1).await, Error::Outage, "the next batch waits");
    proxy.release();
    assert_eq!(worker.send(0, 0..1).await, Ok((1, 1)));

    proxy.go_down();
    assert_fails(worker.send(0, 1..4).await, Error::Outage, "topic events partition 0 offsets 1 to 3");
    for _ in 0..2 {
        assert_fails(worker.send(0, 4..5).await, Error::Outage, "the next batch waits");
    }
    proxy.release();
    assert_eq!(worker.send(0, 4..5).await, Ok((1, 5)));
    assert_eq!(receiver.taken(), ["p0o000", "p0o004"]);
}

#[tokio::test]
async fn every_other_failure_is_an_outage_that_does_not_give_the_url_away() {
    for (code, words) in
        [(307, "redirects are not followed"), (403, "credentials"), (404, "404"), (415, "415"), (500, "500")]
    {
        let answer = move |_, _: &str| {
            (StatusCode::from_u16(code).unwrap(), [("location", "/elsewhere")], "/hook/token123").into_response()
        };
        let receiver = Receiver::start(answer).await;
        let mut worker = receiver.worker(&receiver.output(1, json!({}))).await;
        assert!(!assert_fails(worker.send(0, 0..1).await, Error::Outage, words).contains("token123"));
        assert!(receiver.requests().iter().all(|request| request.path == "/hook/token123"));
        assert_eq!(worker.sink.rehearse(&batch(&["p0o000"])).await, Ok(Vec::new()));
    }
    let mut speaks_no_tls = Receiver::start(|_, _| status(200)).await;
    speaks_no_tls.url = speaks_no_tls.url.replace("http:", "https:");
    let mut worker = speaks_no_tls.worker(&speaks_no_tls.output(1, json!({}))).await;
    let message = assert_fails(worker.send(0, 0..1).await, Error::Outage, "cannot be reached");
    assert!(!message.contains("token123") && !message.contains("127.0.0.1"), "{message}");
}

#[tokio::test(flavor = "multi_thread")]
async fn dead_letters_go_to_a_topic_on_the_sources_cluster() {
    let receiver = Receiver::start(|_, _| status(200)).await;
    let kafka = Kafka::shared();
    let topic = unique("dead");
    let mut context = receiver.output(1, json!({"badRecords": {"policy": "DeadLetter", "target": topic}}));
    context.source.bootstrap_servers = kafka.bootstrap.as_str().into();
    let rows = SinkBatch { dead_letters: vec![dead_letter(1)], ..batch(&["a"]) };
    assert_eq!(receiver.worker(&context).await.commit(0, 0..2, &rows).await, Ok((1, 2)));
    let letters = kafka.existing_topic(&topic).consume();
    assert_eq!(letters.into_iter().map(|letter| letter.value).collect::<Vec<_>>(), [Some(vec![0xff, 0])]);
}

#[test]
fn settings_that_cannot_work_are_refused_without_being_quoted() {
    for (http, words) in [
        (json!({"url": "127.0.0.1/token123"}), "http:// or https://"),
        (json!({"url": "http://127.0.0.1", "headers": {"X": "token123\r\nY: z"}}), "the value of X"),
        (json!({"url": "http://127.0.0.1", "headers": {"X: token123": ""}}), "a name has"),
        (json!({"url": "http://127.0.0.1", "headers": {"Idempotency-Key": "token123"}}), "sets Idempotency-Key itself"),
    ] {
        let context = value_context(json!({"sink": {"http": http}}));
        let opened = lockstep_sinks::open(&context, Ledgers::Directory("unused".into()), true);
        assert!(!assert_fails(opened, Error::Invalid, words).contains("token123"));
    }
}
