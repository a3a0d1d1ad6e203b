//! The API as users meet it: the CRD, manifests and the values in them.

mod definition;
mod descriptions;
mod fuzz;
mod manifest;
mod sinks;
mod state_placement;
mod values;
