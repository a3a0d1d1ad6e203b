//! Where in Kafka each row of a batch came from.

use arrow::array::{Array, AsArray};
use arrow::datatypes::{Int32Type, Int64Type, TimestampMicrosecondType};
use lockstep_connector::sink::SinkBatch;
use lockstep_connector::{Error, Result};
use lockstep_protocol::Partition;

/// The record that a row was made from.
#[derive(Clone, Copy)]
pub(crate) struct RowOrigin<'a> {
    pub(crate) topic: &'a str,
    pub(crate) index: i32,
    pub(crate) offset: i64,
    pub(crate) timestamp_micros: Option<i64>,
}

impl<'a> RowOrigin<'a> {
    /// One origin for each row.
    pub(crate) fn of_rows(batch: &'a SinkBatch) -> Result<Vec<Self>> {
        if batch.rows.num_rows() == 0 {
            return Ok(Vec::new());
        }
        Self::trace(batch).filter(|origins| origins.len() == batch.rows.num_rows()).ok_or_else(|| {
            Error::Invalid("this sink needs the record that each row was made from, and an aggregate has none".into())
        })
    }

    fn trace(batch: &'a SinkBatch) -> Option<Vec<Self>> {
        let column = |name| batch.records.column_by_name(name);
        let topics = column("topic")?.as_string_opt::<i32>()?;
        let indices = column("partition")?.as_primitive_opt::<Int32Type>()?;
        let offsets = column("offset")?.as_primitive_opt::<Int64Type>()?;
        let timestamps = column("timestamp")?.as_primitive_opt::<TimestampMicrosecondType>()?;
        let origin = |&record: &u32| {
            let record = Some(record as usize).filter(|&record| record < offsets.len())?;
            Some(Self {
                topic: topics.value(record),
                index: indices.value(record),
                offset: offsets.value(record),
                timestamp_micros: timestamps.is_valid(record).then(|| timestamps.value(record)),
            })
        };
        batch.origins.as_ref()?.iter().map(origin).collect()
    }

    pub(crate) fn partition(&self) -> Partition {
        Partition::new(self.topic, self.index)
    }
}
