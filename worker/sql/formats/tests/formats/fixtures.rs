//! Records that Python's clients made; see `fixtures/make.py`.

use std::sync::LazyLock;

use arrow::array::ArrayRef;
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::Value;

use crate::call::{binaries, damage};

pub static MADE: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("../fixtures/records.json")).unwrap());

pub fn record(name: &str) -> Vec<u8> {
    hex::decode(MADE["records"][name].as_str().unwrap()).unwrap()
}

pub fn records(names: &[&str]) -> ArrayRef {
    binaries(names.iter().map(|name| record(name)))
}

/// Many damaged copies of a record.
pub fn damaged(name: &str) -> ArrayRef {
    let mut random = StdRng::seed_from_u64(1);
    let good = record(name);
    binaries((0..1000).map(|_| damage(&mut random, &good, &[0, 1, 2, 3, 4, 0x0A, 0x7F, 0x80, 0xC3, 0xFE, 0xFF])))
}
