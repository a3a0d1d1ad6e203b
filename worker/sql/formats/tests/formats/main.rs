//! The kernels, called without a planner. Spark's answers for JSON and CSV are among the cases of `lockstep-sql`.

mod avro;
mod call;
mod evolution;
mod fixtures;
mod fuzz;
mod protobuf;
mod registry;
#[path = "../../../tests/seeded/mod.rs"]
mod seeded;
mod server;
mod text;
mod varint;
mod wasm;
