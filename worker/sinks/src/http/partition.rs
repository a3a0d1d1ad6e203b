//! The rows of one source partition, which are sent in order.
//!
//! The requests are a function of the range's rows and of the receiver's refusals alone. So when a stored range is
//! replayed after a crash, each request has the same rows and the same key as before.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};

use lockstep_connector::Result;
use lockstep_protocol::Partition;
use lockstep_sql_formats::JsonRows;
use sha2::{Digest, Sha256};

use super::endpoint::{Endpoint, PostOutcome};
use crate::origin::RowOrigin;

/// Names a row within its partition: its record's offset, and its number among that record's rows.
pub(super) type RowId = (i64, u32);

pub(super) struct PartitionRow<'a> {
    /// The row's index in the batch.
    pub(super) index: usize,
    pub(super) id: RowId,
    origin: RowOrigin<'a>,
}

/// The rows of a partition that the receiver has accepted or refused, since the last batch that was sent whole.
#[derive(Default)]
pub(super) struct Acknowledgements {
    accepted: BTreeSet<RowId>,
    pub(super) refused: BTreeMap<RowId, String>,
}

/// Sends one batch. All of its partitions share this.
pub(super) struct BatchSender<'a> {
    pub(super) endpoint: Endpoint<'a>,
    pub(super) json: JsonRows,
    /// Tells this output's keys from those of any other.
    pub(super) scope: &'a str,
    pub(super) rows_per_request: usize,
    /// Whether the rows after a refused one have to wait for it.
    pub(super) stops_at_refusal: bool,
    /// Set by the first partition that fails. The others finish their request, so that its answer is not lost.
    pub(super) failed: AtomicBool,
}

/// Groups a batch's rows by their source partition.
pub(super) fn group_rows(origins: Vec<RowOrigin<'_>>) -> BTreeMap<Partition, Vec<PartitionRow<'_>>> {
    let mut by_partition = BTreeMap::<_, Vec<PartitionRow>>::new();
    for (index, origin) in origins.into_iter().enumerate() {
        let rows = by_partition.entry((origin.topic, origin.index)).or_default();
        let number = rows.last().filter(|last| last.id.0 == origin.offset).map_or(0, |last| last.id.1 + 1);
        rows.push(PartitionRow { index, id: (origin.offset, number), origin });
    }
    by_partition.into_iter().map(|((topic, index), rows)| (Partition::new(topic, index), rows)).collect()
}

impl BatchSender<'_> {
    /// Sends the rows that the receiver has not taken yet. A refused request is halved until the rows at fault stand
    /// alone.
    pub(super) async fn send(&self, rows: &[PartitionRow<'_>], acknowledgements: &mut Acknowledgements) -> Result<()> {
        acknowledgements.refused.clear();
        acknowledgements.accepted =
            rows.iter().map(|row| row.id).filter(|id| acknowledgements.accepted.contains(id)).collect();
        let mut requests: Vec<_> = rows.chunks(self.rows_per_request).rev().collect();
        while let Some(request) = requests.pop()
            && !self.failed.load(Ordering::Relaxed)
        {
            match request.iter().filter(|row| acknowledgements.accepted.contains(&row.id)).count() {
                accepted if accepted == request.len() => continue,
                0 => match (self.post(request).await?, request) {
                    (PostOutcome::Accepted, _) => {
                        acknowledgements.accepted.extend(request.iter().map(|row| row.id));
                        continue;
                    }
                    (PostOutcome::Refused(reason), [row]) => {
                        acknowledgements.refused.insert(row.id, reason);
                        if self.stops_at_refusal {
                            break;
                        }
                        continue;
                    }
                    (PostOutcome::Refused(_), _) => {}
                },
                // An earlier try was halving this request when it was cut short.
                _ => {}
            }
            let (first, second) = request.split_at(request.len() / 2);
            requests.extend([second, first]);
        }
        Ok(())
    }

    async fn post(&self, rows: &[PartitionRow<'_>]) -> Result<PostOutcome> {
        let body = self.body(rows);
        let answer = self.endpoint.post(&self.key(rows, &body), body.into()).await;
        answer.inspect_err(|_| self.failed.store(true, Ordering::Relaxed))
    }

    fn body(&self, rows: &[PartitionRow<'_>]) -> Vec<u8> {
        let is_array = self.rows_per_request > 1;
        let mut body = Vec::new();
        for row in rows {
            if is_array {
                body.push(if body.is_empty() { b'[' } else { b',' });
            }
            self.json.write(row.index, &mut body);
        }
        if is_array {
            body.push(b']');
        }
        body
    }

    /// The body is part of the key, because a receiver refuses a key that comes again with other content, as it would
    /// after an edit to the query. Receivers keep keys, so this recipe never changes.
    fn key(&self, rows: &[PartitionRow<'_>], body: &[u8]) -> String {
        let mut hash = Sha256::new().chain_update(self.scope);
        if let Some(PartitionRow { id: (offset, number), origin, .. }) = rows.first() {
            let time = origin.timestamp_micros.unwrap_or(-1);
            hash.update(format!(" {} {} {offset} {number} {time} ", origin.topic, origin.index));
        }
        hex::encode(&hash.chain_update(body).finalize()[..16])
    }
}
