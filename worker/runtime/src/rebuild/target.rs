//! Reads a keyed target, or the results topic, from end to end.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use lockstep_connector::Error;
use lockstep_connector::sink::SinkContext;
use lockstep_connector::source::{ReadLimits, Reader, TopicClient};
use lockstep_connector::table::TableReader;
use lockstep_protocol::{Cursor, LogBounds, OffsetRange, Partition, Problem};
use tokio_util::sync::CancellationToken;

use crate::clock::Clock;
use crate::connectors::Connectors;
use crate::rebuild::drain::logs;
use crate::rebuild::history::{NEW_TARGET, refusal};

const READ_BYTES: usize = 8 << 20;
/// Longer than a transaction of a worker that was killed stays open.
const READ_TIMEOUT: Duration = Duration::from_secs(90);

/// Starts to read the rows of a table, or the records of a topic as the columns of `source`.
pub async fn read_target(
    context: &SinkContext,
    connectors: &dyn Connectors,
    clock: Arc<dyn Clock>,
) -> Result<Box<dyn TableReader>, Problem> {
    let sink = &context.output.sink;
    if let Some(table) = sink.as_table() {
        return Ok(connectors.read_table(&table, &context.secrets).await?);
    }
    let Some(source) = sink.as_source(&context.source) else {
        return Err(refusal(format!("the sink names no topic, so its old keys cannot be found; {NEW_TARGET}")));
    };
    let client = connectors.topic_client(&source, &context.secrets)?;
    Ok(Box::new(RangeReader::new(&*client, whole(&logs(&*client).await?), clock)))
}

pub fn whole(logs: &BTreeMap<Partition, LogBounds>) -> BTreeMap<Partition, OffsetRange> {
    logs.iter().map(|(at, log)| (at.clone(), OffsetRange { from: log.start, until: log.high_watermark })).collect()
}

/// Reads fixed ranges of offsets.
pub struct RangeReader {
    reader: Arc<dyn Reader>,
    cursors: BTreeMap<Partition, Cursor>,
    clock: Arc<dyn Clock>,
}

impl RangeReader {
    pub fn new(client: &dyn TopicClient, ranges: BTreeMap<Partition, OffsetRange>, clock: Arc<dyn Clock>) -> Self {
        let cursor = |range: OffsetRange| Cursor { position: range.from, limit: Some(range.until), exact: false };
        let cursors = ranges.into_iter().map(|(partition, range)| (partition, cursor(range))).collect();
        Self { reader: client.reader(false), cursors, clock }
    }
}

#[async_trait]
impl TableReader for RangeReader {
    fn schema(&self) -> SchemaRef {
        lockstep_sql::source_schema(false)
    }

    async fn next(&mut self) -> Result<Option<RecordBatch>, Error> {
        self.cursors.retain(|_, cursor| cursor.limit > Some(cursor.position));
        let Some(first) = self.cursors.keys().next().cloned() else { return Ok(None) };
        let limits = ReadLimits {
            deadline: self.clock.now() + READ_TIMEOUT,
            linger: None,
            max_records: usize::MAX,
            max_bytes: READ_BYTES,
            max_per_partition: None,
            not_after_micros: None,
        };
        let fetched = self.reader.read(&self.cursors, &limits, &CancellationToken::new()).await?;
        if let Some(partition) = fetched.out_of_range.first() {
            return Err(Error::Outage(format!("records of {partition} were removed while it was being read")));
        }
        if fetched.ranges.is_empty() {
            return Err(Error::Outage(format!("the records of {first} are not arriving")));
        }
        for (partition, range) in fetched.ranges {
            if let Some(cursor) = self.cursors.get_mut(&partition) {
                cursor.position = range.until;
            }
        }
        Ok(Some(fetched.records))
    }
}
