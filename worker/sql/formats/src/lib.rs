//! The SQL functions that read and write JSON, CSV, Avro and Protobuf, and user functions in WebAssembly.
//!
//! Every decoder makes one pass over its input and writes straight into columns. This crate must not depend on
//! DataFusion, since the sinks use [`JsonRows`].

mod avro;
mod builder;
mod csv;
mod json;
mod kernel;
mod malformed;
mod numbers;
mod options;
mod payload;
mod protobuf;
mod registry;
#[cfg(test)]
#[path = "../../tests/seeded/mod.rs"]
mod seeded;
mod times;
mod wasm;

use lockstep_sql_types::Function;

pub use avro::{AvroReader, AvroWriter};
pub use json::{JsonRows, json_lines};
pub use lockstep_wire::varint;
pub use registry::{Registry, RegistryAccess, Versions};
pub use times::Microseconds;
pub use wasm::UserFunction;

/// The functions of this crate. Without a `registry`, a call that needs one is refused when it is planned.
pub fn all(registry: Option<&Registry>) -> Vec<Function> {
    [json::functions(), csv::functions(), avro::functions(registry), vec![protobuf::function(registry)]].concat()
}
