use arrow::array::ArrayRef;
use lockstep_sql_formats::Registry;
use lockstep_sql_types::KernelError;

use crate::call::{Planned, assert_has, binaries, options, refusal, text};
use crate::fixtures::{record, records};
use crate::server::{Server, reply};

const ANN: &str = r#"{"id":1,"login":"ann","tier":"PAID","home":null}"#;
const BOB: &str = r#"{"id":2,"login":"bob","tier":"PAID","home":{"city":"Oslo"}}"#;

fn plan(name: &str, registry: &Registry, constants: &[ArrayRef]) -> Result<Planned, KernelError> {
    Planned::named(name, Some(registry), &records(&[]), constants)
}

fn users(registry: &Registry) -> Result<Planned, KernelError> {
    plan("from_avro", registry, &[options(&[("subject", "users-value")])])
}

fn rows(planned: &Planned, names: &[&str]) -> Vec<String> {
    planned.run(&[records(names)]).unwrap().rows
}

#[track_caller]
fn outage<T>(result: Result<T, KernelError>) -> String {
    match result {
        Err(KernelError::Unavailable(why)) => why,
        other => panic!("expected an outage, got {:?}", other.err()),
    }
}

#[test]
fn every_writer_version_resolves_to_the_schema_that_was_planned() {
    let server = Server::start();
    let planned = users(&server.client()).unwrap();
    server.state().latest_version = 4;
    let rows = rows(&planned, &["user-1", "user-4", "user-2", "user-3"]);
    assert_eq!([&rows[0], &rows[2], &rows[3]], [ANN, BOB, r#"{"id":3,"login":"cy","tier":"FREE","home":null}"#]);
    assert_has(&rows[1], "schema 5: in the field id, the writer's string cannot be read as the reader's long");
}

#[test]
fn the_reader_may_be_a_pinned_version_or_inline() {
    let registry = Server::start().client();
    let pinned = plan("from_avro", &registry, &[options(&[("subject", "users-value"), ("version", "1")])]).unwrap();
    assert_eq!(rows(&pinned, &["user-1"]), [r#"{"name":"ann","id":1,"old":{"a":1.5}}"#]);
    let schema = text(r#"{"type":"record","name":"Id","fields":[{"name":"id","type":"double"}]}"#);
    let inline = plan("from_avro", &registry, &[schema, options(&[("wireFormat", "confluent")])]).unwrap();
    assert_eq!(rows(&inline, &["user-1", "user-3"]), [r#"{"id":1.0}"#, r#"{"id":3.0}"#]);
    assert_eq!(
        [pinned, inline, users(&registry).unwrap()].map(|call| call.bound.uses_latest_schema),
        [false, false, true]
    );
}

#[test]
fn to_avro_writes_what_confluents_serializer_does() {
    let registry = Server::start().client();
    let decoded = users(&registry).unwrap().run(&[records(&["user-2"])]).unwrap().array;
    let encode = Planned::named("to_avro", Some(&registry), &decoded, &[options(&[("subject", "users-value")])]);
    let encode = encode.unwrap();
    assert_eq!(&encode.run(&[decoded]).unwrap().array, &records(&["user-2"]));
    assert!(encode.bound.uses_latest_schema);
}

#[test]
fn a_bad_header_is_a_bad_record_and_each_id_is_asked_for_once() {
    let server = Server::start();
    let planned = users(&server.client()).unwrap();
    let before = server.state().requests;
    let values = [vec![0, 0, 0, 0, 99, 2], b"{}".to_vec(), vec![0, 255, 0, 0, 0], record("line"), record("user-1")];
    for _ in 0..3 {
        let rows = planned.run(&[binaries(&values)]).unwrap().rows;
        assert_has(&rows[0], "the schema registry has no schema with the id 99");
        assert_has(&rows[1], "Confluent wire format");
        assert_has(&rows[2], "negative");
        assert_has(&rows[3], "is PROTOBUF, not AVRO");
        assert_eq!(rows[4], ANN);
    }
    assert_eq!(
        server.state().requests - before,
        4,
        "one that is unknown under the subject is also looked for without it"
    );
}

#[test]
fn an_outage_is_never_a_bad_record_and_is_not_remembered() {
    let server = Server::start();
    let permissive = options(&[("subject", "users-value"), ("mode", "PERMISSIVE")]);
    let planned = plan("from_avro", &server.client(), &[permissive]).unwrap();
    let faults = [
        (reply(500, r#"{"error_code":50001}"#), "500"),
        (reply(429, ""), "429"),
        (reply(403, ""), "refused the login"),
        (reply(404, "<html>no such route</html>"), "check schemaRegistry.url"),
        (reply(200, "<html>sign in</html>"), "not a schema"),
        (reply(200, " ".repeat(9 << 20)), "over 8 MiB"),
        (format!("HTTP/1.1 302 X\r\nLocation: {}/elsewhere\r\nContent-Length: 0\r\n\r\n", server.url), "302"),
        ("HTTP/1.1 200 X\r\nContent-Length: 99\r\n\r\n{".to_owned(), "cut off"),
        (String::new(), "unavailable"),
    ];
    for (fault, wanted) in faults {
        server.state().fault = Some(fault);
        assert_has(&outage(planned.run(&[records(&["user-1"])])), wanted);
        assert_has(&outage(users(&server.client())), wanted);
    }
    server.state().fault = None;
    assert_eq!(rows(&planned, &["user-1"]), [ANN]);
}

#[test]
fn a_registry_that_never_answers_times_out_and_the_next_url_is_tried() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let server = Server::start();
    let registry = server.client_for(format!("http://{}, {}/", silent.local_addr().unwrap(), server.url));
    let pinned = options(&[("subject", "users-value"), ("version", "1")]);
    assert!(plan("from_avro", &registry, &[pinned]).is_ok());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rotated_password_is_picked_up_and_never_shown() {
    let server = Server::start();
    let planned = users(&server.client()).unwrap();
    server.state().sent_password = "hunter2".to_owned();
    let mut messages = vec![outage(planned.run(&[records(&["user-2"])]))];
    assert_has(&messages[0], "refused the login");
    for url in ["user:hunter2@nowhere", "ftp://user:hunter2@127.0.0.1/", &server.url.replace("//", "//user:hunter2@")] {
        messages.push(outage(users(&server.client_for(format!("{url}/hunter2")))));
    }
    assert!(!messages.concat().contains("hunter2"), "{messages:?}");
    server.state().wanted_password = "hunter2".to_owned();
    assert_eq!(rows(&planned, &["user-2"]), [BOB]);
}

#[test]
fn a_missing_subject_or_registry_is_refused_when_planned() {
    let missing = plan("from_avro", &Server::start().client(), &[options(&[("subject", "a/b?c")])]).err();
    assert_eq!(missing, Some(KernelError::Failed("the schema registry has no subject 'a/b?c'".to_owned())));
    assert_has(&refusal("from_avro", &records(&[]), &[options(&[("subject", "s")])]), "spec.schemaRegistry");
}

#[test]
fn a_reply_and_a_schema_s_references_have_limits() {
    let server = Server::start();
    let plan_with = |references: usize, bytes: usize| {
        let reference = |n| serde_json::json!({"name": format!("r{n}"), "subject": "s", "version": 1});
        let references = Vec::from_iter((0..references).map(reference));
        let body = serde_json::json!({"id": 1, "schema": "\"int\"", "references": references}).to_string();
        server.state().fault = Some(reply(200, " ".repeat(bytes.saturating_sub(body.len())) + &body));
        users(&server.client())
    };
    assert!(plan_with(0, 8 << 20).is_ok());
    assert_has(&outage(plan_with(0, (8 << 20) + 1)), "over 8 MiB");
    assert_has(&plan_with(201, 0).err().unwrap().to_string(), "refers to more than 200 others");
}

#[test]
fn protobuf_follows_references_and_checks_which_message_a_record_is() {
    let registry = Server::start().client();
    let subject = ("schema.registry.subject", "orders-value");
    let orders =
        rows(&plan("from_protobuf", &registry, &[options(&[subject])]).unwrap(), &["order", "line", "category"]);
    assert_eq!(orders[0], crate::protobuf::ORDER);
    assert_has(&orders[1], "it is a shop.Order.Line, not a shop.Order");
    assert_has(&orders[2], "it is a shop.Category, not a shop.Order");
    let lines = plan("from_protobuf", &registry, &[options(&[subject, ("schema.registry.protobuf.name", "Line")])]);
    let lines = lines.unwrap();
    assert_eq!(rows(&lines, &["line"]), [r#"{"sku":"a","count":-1}"#]);
    assert!(lines.bound.uses_latest_schema);

    let older = [text("Order"), text("package shop; message Order { optional int64 id = 1; }")];
    let inline = plan("from_protobuf", &registry, &[&older[..], &[options(&[("wireFormat", "confluent")])]].concat());
    assert_eq!(rows(&inline.unwrap(), &["order"]), [r#"{"id":7}"#]);
}
