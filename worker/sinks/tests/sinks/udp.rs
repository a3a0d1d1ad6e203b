//! The `udp` sink, against a socket on loopback.

use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray, Int32Array, RecordBatch};
use lockstep_connector::Error;
use lockstep_e2e::PATIENCE;
use lockstep_sinks::external::Ledgers;
use serde_json::json;

use crate::scripted::{Worker, assert_fails, context, sink_batch};

fn column(name: &str, values: ArrayRef) -> RecordBatch {
    RecordBatch::try_from_iter_with_nullable([(name, values, true)]).unwrap()
}

#[tokio::test]
async fn each_value_is_one_datagram_and_one_that_is_too_large_is_a_bad_row() {
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let state = tempfile::tempdir().unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let largest = vec![1; 65_507];
    let too_large = vec![2; 65_508];
    let rows = [Some(&b"hits:1|c"[..]), None, Some(b""), Some(&largest), Some(&too_large)];
    let rows = column("VALUE", Arc::new(BinaryArray::from(rows.to_vec())));
    let context = context(json!({"sink": {"udp": {"address": socket.local_addr().unwrap()}}}), rows.schema());
    let mut worker = Worker::holding(&context, &Ledgers::Directory(state.path().into()), 1).await;

    let all = sink_batch(rows.clone(), 0, 0..);
    assert_fails(worker.commit(0, 0..5, &all).await, Error::Rejected, "65508 bytes");
    assert_eq!(worker.sink.rehearse(&all).await.unwrap().iter().map(|found| found.row).collect::<Vec<_>>(), [4]);
    assert_eq!(worker.commit(0, 0..5, &sink_batch(rows.slice(0, 4), 0, 0..)).await, Ok((1, 5)));
    let mut buffer = vec![0; 1 << 17];
    for expected in [&b"hits:1|c"[..], b"", &largest] {
        let length = socket.recv(&mut buffer).unwrap();
        assert_eq!(&buffer[..length], expected);
    }
}

#[test]
fn an_address_or_a_column_that_cannot_work_is_refused() {
    let cases =
        [("127.0.0.1", "value", "host:port"), ("127.0.0.1:9", "n", "AS value"), ("127.0.0.1:9", "value", "it is INT")];
    for (address, name, words) in cases {
        let schema = column(name, Arc::new(Int32Array::from(vec![1]))).schema();
        let context = context(json!({"sink": {"udp": {"address": address}}}), schema);
        assert_fails(lockstep_sinks::open(&context, Ledgers::Directory("unused".into()), true), Error::Invalid, words);
    }
}
