//! Turns the dead letters of results into letters about the user's own records and rows.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use lockstep_connector::Result;
use lockstep_connector::sink::{DeadLetter, DeadLetterOrigin, Writer};
use lockstep_connector::source::{ReadLimits, Reader};
use lockstep_protocol::{Cursor, Partition};
use lockstep_sql::{LastStage, ResultOrigin};
use tokio_util::sync::CancellationToken;

use crate::clock::Clock;
use crate::records::Records;

/// Records that are this many offsets apart at most are found by one read.
const READ_SPAN: i64 = 2000;
const READ_BYTES: usize = 8 << 20;
const READ_TIMEOUT: Duration = Duration::from_secs(10);

pub struct DeadLetters {
    pub writer: Box<dyn Writer>,
    /// Reads the pipeline's source, with headers.
    pub source: Arc<dyn Reader>,
    pub clock: Arc<dyn Clock>,
}

impl DeadLetters {
    /// A result that was made from one record gets that record's bytes, if the log still has it. Any other gets its row
    /// as JSON.
    pub async fn for_user(&mut self, mut letters: Vec<DeadLetter>, stage: &LastStage) -> Result<Vec<DeadLetter>> {
        let mut wanted: BTreeMap<Partition, BTreeSet<i64>> = BTreeMap::new();
        for letter in &mut letters {
            let origin = stage.origin(&letter.key.take().unwrap_or_default(), &letter.value.take().unwrap_or_default());
            letter.timestamp_micros = None;
            letter.origin = DeadLetterOrigin::Row;
            match origin {
                Ok(ResultOrigin::Record((topic, index), offset)) => {
                    let partition = Partition::new(topic, index);
                    wanted.entry(partition.clone()).or_default().insert(offset);
                    letter.origin = DeadLetterOrigin::Record { partition, offset };
                }
                Ok(ResultOrigin::Row(json)) => letter.value = Some(json.into_bytes()),
                Err(_) => {}
            }
        }
        let mut found = BTreeMap::new();
        for (partition, offsets) in wanted {
            found.insert(partition.clone(), self.read(partition, &offsets).await?);
        }
        for letter in &mut letters {
            if let DeadLetterOrigin::Record { partition, offset } = &letter.origin
                && let Some(record) = found.get(partition).and_then(|records| records.get(offset))
            {
                letter.timestamp_micros = record.timestamp_micros;
                letter.key.clone_from(&record.key);
                letter.value.clone_from(&record.value);
                letter.headers.clone_from(&record.headers);
            }
        }
        Ok(letters)
    }

    /// Those of some records that the log still has, by offset.
    async fn read(&mut self, partition: Partition, offsets: &BTreeSet<i64>) -> Result<BTreeMap<i64, DeadLetter>> {
        let mut found = BTreeMap::new();
        let mut from = 0;
        while let Some(&position) = offsets.range(from..).next() {
            let last = offsets.range(position..position.saturating_add(READ_SPAN)).next_back().unwrap_or(&position);
            let cursors =
                [(partition.clone(), Cursor { position, limit: Some(last.saturating_add(1)), exact: false })].into();
            let limits = ReadLimits {
                deadline: self.clock.now() + READ_TIMEOUT,
                max_records: usize::MAX,
                max_bytes: READ_BYTES,
                max_per_partition: None,
                not_after_micros: None,
                linger: None,
            };
            let fetched = self.source.read(&cursors, &limits, &CancellationToken::new()).await?;
            let records = Records::new(&fetched.records);
            for record in (0..records.len()).filter(|&record| offsets.contains(&records.offset(record))) {
                found.insert(records.offset(record), records.dead_letter(record, ""));
            }
            from = match fetched.ranges.get(&partition) {
                Some(range) => range.until,
                None if !fetched.out_of_range.is_empty() => position.saturating_add(1),
                None => break,
            };
        }
        Ok(found)
    }
}
