//! Turns results into the output's rows outside the last stage's loop, under the same policy for bad records.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use lockstep_connector::sink::{DeadLetter, DeadLetterOrigin, Sink, SinkBatch};
use lockstep_crds::spec::BadRecordPolicy;
use lockstep_protocol::{Partition, Problem, ProblemKind};
use lockstep_sql::Message;

use crate::clock::Clock;
use crate::records::empty_batch;
use crate::side_inputs::SideInputs;
use crate::stateful::last::LastTransform;
use crate::transform::interface::{RangeReads, Transform};
use crate::transform::processor::query_problem;

pub struct Results(pub Vec<Message>);

/// What the query makes of some results.
pub struct Made {
    pub rows: RecordBatch,
    /// For each row, the index of its result.
    origins: Vec<usize>,
    /// The indexes of the results that fail, each with why.
    bad: BTreeMap<usize, String>,
}

pub struct ResultRows {
    pub transform: LastTransform,
    pub output: String,
    pub topic: String,
    pub policy: BadRecordPolicy,
    pub side_inputs: SideInputs,
    pub clock: Arc<dyn Clock>,
}

impl ResultRows {
    /// The rows of some results, each with the index of its result. Those that fail follow the policy.
    pub async fn of(&mut self, results: &Results) -> Result<(RecordBatch, Vec<usize>), Problem> {
        let Made { rows, origins, bad } = self.run(results).await?;
        self.pass_over(results, bad).await?;
        Ok((rows, origins))
    }

    pub async fn run(&mut self, results: &Results) -> Result<Made, Problem> {
        let mut kept = Vec::from_iter(0..results.0.len());
        let mut bad = BTreeMap::new();
        loop {
            let records = Message::records(&Vec::from_iter(kept.iter().map(|&index| results.0[index].clone())));
            let input = self.side_inputs.query_input(&records.map_err(query_problem)?, &*self.clock);
            let transformed = self.transform.run(&input, &mut RangeReads::new()).await.map_err(query_problem)?;
            if transformed.bad.is_empty() {
                let origins = transformed.rows.origins.unwrap_or_default();
                let origins = origins.into_iter().map(|origin| kept[origin as usize]).collect();
                return Ok(Made { rows: transformed.rows.rows, origins, bad });
            }
            bad.extend(transformed.bad.into_iter().map(|failed| (kept[failed.record], failed.reason)));
            kept.retain(|index| !bad.contains_key(index));
        }
    }

    /// Fails if the query or the sink would stop at one of these results. Under the policy `Stop`, it writes nothing.
    pub async fn rehearse(&mut self, results: &Results, sink: &mut dyn Sink) -> Result<(), Problem> {
        if results.0.is_empty() {
            return Ok(());
        }
        let (rows, origins) = self.of(results).await?;
        let refused =
            sink.rehearse(&SinkBatch { origins: None, rows: rows.clone(), ..empty_batch(rows.schema()) }).await?;
        self.pass_over(results, refused.into_iter().map(|it| (origins[it.row], it.reason)).collect()).await
    }

    /// Applies the policy to the results that cannot be processed, each with why.
    pub async fn pass_over(&mut self, results: &Results, bad: BTreeMap<usize, String>) -> Result<(), Problem> {
        let letter = |(index, reason): (usize, String)| DeadLetter {
            partition: Partition::new(&self.topic, 0),
            offset: 0,
            timestamp_micros: None,
            key: Some(results.0[index].key.clone()),
            value: Some(results.0[index].value.clone()),
            headers: Vec::new(),
            reason,
            origin: DeadLetterOrigin::Itself,
        };
        let mut letters = Vec::from_iter(bad.into_iter().map(letter));
        let Some(first) = letters.first() else { return Ok(()) };
        let subject = self.transform.describe(first).unwrap_or_else(|| "a row".to_owned());
        if self.policy == BadRecordPolicy::Stop {
            let message = format!(
                "the rebuild is stopped at {subject}, because it cannot be processed: {}. Nothing is lost. Edit the query or \
                 the target, or set badRecords.policy to Skip or DeadLetter",
                first.reason
            );
            return Err(Problem::new(ProblemKind::Stopped, message));
        }
        let (output, count) = (&self.output, letters.len());
        tracing::warn!("output {output}: bad rows passed over: {count}, the first is {subject}: {:.300}", first.reason);
        Ok(self.transform.send_dead_letters(&mut letters).await?)
    }
}
