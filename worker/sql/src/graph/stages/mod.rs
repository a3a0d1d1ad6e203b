//! One batch of each kind of stage.

mod copies;
pub mod first;
pub mod last;
pub mod merge;
pub mod preview;
mod send;
pub mod watermark;
