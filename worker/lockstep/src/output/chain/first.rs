//! The stage that reads the source, and sends partial aggregates and watermarks on by key.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use lockstep_protocol::{Partition, Reading, StageMark};
use lockstep_sql::{First, Input, RunError, Span};

use super::mail::Mail;
use crate::output::Board;
use crate::output::batch::{Made, Transform};
use crate::output::records::Records;

pub struct FirstStage {
    pub split: First,
    pub topic: String,
    pub board: Arc<Board>,
}

#[async_trait(?Send)]
impl Transform for FirstStage {
    async fn run(&mut self, input: &Input, readings: &mut BTreeMap<Partition, Reading>) -> Result<Made, RunError> {
        let mut spans = BTreeMap::new();
        for (partition, reading) in readings.iter_mut() {
            let stored =
                self.board.tracker().entry(partition).and_then(|entry| entry.stage.clone()).unwrap_or_default();
            let span = Span { watermark: stored.watermark, until: reading.range.until };
            spans.insert((partition.topic.clone(), partition.index), span);
            reading.stage = Some(StageMark { steps: stored.steps + 1, ..stored });
        }
        let (split, mut mail) = (self.split.run(input, &spans)?, Mail::default());
        for ((topic, index), (messages, watermark)) in split.sent {
            let sender = Partition::new(topic, index);
            mail.send(&sender, &self.topic, &messages);
            mark_of(readings, &sender).into_iter().for_each(|mark| mark.watermark = watermark);
        }
        let records = Records::new(&input.records);
        for &record in &split.late {
            mark_of(readings, &records.partition(record)).into_iter().for_each(|mark| mark.late_records += 1);
        }
        Ok(Made {
            payload: mail.finish().map_err(|error| RunError::Failed(error.to_string()))?,
            bad: split.bad.into_iter().map(|bad| (bad.record, bad.reason)).collect(),
            late: split.late,
        })
    }

    fn is_traceable(&self) -> bool {
        false
    }
}

fn mark_of<'a>(readings: &'a mut BTreeMap<Partition, Reading>, partition: &Partition) -> Option<&'a mut StageMark> {
    readings.get_mut(partition)?.stage.as_mut()
}
