//! The ConfigMap that shows every committed range. It is a copy for people, and nothing resumes from it.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use kube::api::DynamicObject;
use lockstep_crds::contract::OMITTED_KEY;
use lockstep_crds::names;
use lockstep_protocol::{ClaimedPosition, Partition};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::metadata::owned;
use crate::object::Kind;
use crate::observe::{Identity, ParsedSnapshot};
use crate::plan::{RevisionState, State, WorkerId, progress_of};

/// Leaves room under a ConfigMap's 1 MiB for the keys.
const MAX_BYTES: usize = 960 << 10;

/// The last committed range of one output and partition.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Row {
    pub topic: String,
    pub partition: i32,
    pub from: i64,
    pub until: i64,
    /// Absent while no running worker reports it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lag: Option<u64>,
    /// The part of the lag that lies before `until`: it has been read, and is still in an output's later stages.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub in_flight: u64,
    /// The revision that holds the partition.
    pub revision: u32,
    /// The first offset that this revision wrote.
    pub switched_at: i64,
    #[serde(default, skip_serializing_if = "is_zero")]
    pub bad: u64,
    #[serde(default, skip_serializing_if = "is_zero")]
    pub lost: u64,
    #[serde(default, skip_serializing_if = "is_zero")]
    pub late: u64,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Row {
    fn new(partition: &Partition, claimed: ClaimedPosition, revision: u32, lag: Option<u64>) -> Self {
        Self {
            topic: partition.topic.clone(),
            partition: partition.index,
            from: claimed.range.from,
            until: claimed.range.until,
            lag,
            in_flight: claimed.in_flight.min(lag.unwrap_or(0)),
            revision,
            switched_at: claimed.switched_at,
            bad: claimed.bad_records,
            lost: claimed.lost_records,
            late: claimed.late_records,
        }
    }
}

/// The rows of each of the active revision's outputs, most lagging first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Positions(pub BTreeMap<String, Vec<Row>>);

impl Positions {
    pub fn gather(parsed: &ParsedSnapshot, state: &State) -> Self {
        let Some(active) = &state.active else { return Self::default() };
        Self(active.template.outputs.iter().map(|name| (name.clone(), rows(parsed, state, active, name))).collect())
    }

    /// The ConfigMap: a JSON array for each output, with a row on each line. If not all rows fit, each output keeps
    /// as many of its most lagging as the others.
    pub(super) fn config_map(&self, pipeline: &Identity) -> DynamicObject {
        let mut kept: BTreeMap<&str, Vec<(&Row, String)>> =
            self.0.keys().map(|name| (name.as_str(), Vec::new())).collect();
        let longest = self.0.values().map(Vec::len).max().unwrap_or(0);
        let by_rank =
            (0..longest).flat_map(|rank| self.0.iter().filter_map(move |(name, rows)| Some((name, rows.get(rank)?))));
        let mut bytes = 0;
        for (name, row) in by_rank {
            let line = json!(row).to_string();
            bytes += line.len() + ",\n".len();
            if bytes > MAX_BYTES {
                break;
            }
            kept.entry(name).or_default().push((row, line));
        }
        let omitted = self.0.values().map(Vec::len).sum::<usize>() - kept.values().map(Vec::len).sum::<usize>();
        let mut data = serde_json::Map::new();
        for (name, mut rows) in kept {
            rows.sort_by_key(|(row, _)| (&row.topic, row.partition));
            let lines: Vec<String> = rows.into_iter().map(|(_, line)| line).collect();
            data.insert(name.to_owned(), format!("[\n{}\n]\n", lines.join(",\n")).into());
        }
        if omitted > 0 {
            data.insert(OMITTED_KEY.to_owned(), omitted.to_string().into());
        }
        owned(Kind::ConfigMap, &names::offsets(&pipeline.name), pipeline, None, json!({"data": data}))
    }
}

/// A partition's row comes from its worker's report. Until that worker has claimed, it is the furthest that anyone has
/// reported or that was shown before, which is how rows outlast a handover or a suspension.
fn rows(parsed: &ParsedSnapshot, state: &State, active: &RevisionState, output: &str) -> Vec<Row> {
    let observed = &parsed.observed;
    let shown = parsed.snapshot.text(&names::offsets(&parsed.identity.name), output);
    let shown: Vec<Row> = shown.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
    let mut best: BTreeMap<Partition, (bool, Row)> = (shown.into_iter())
        .map(|row| (Partition::new(&row.topic, row.partition), (false, Row { lag: None, in_flight: 0, ..row })))
        .collect();
    for revision in state.retiring.keys().copied().chain([active.number()]) {
        for (ordinal, report) in observed.reports_of(revision) {
            let assigned = if revision == active.number() { active.worker_set.workers.get(&ordinal) } else { None };
            let is_current = observed.current_report(WorkerId { revision, ordinal }).is_some();
            for at in progress_of(report, output).iter().flat_map(|progress| &progress.partitions) {
                let Some(claimed) = at.claimed else { continue };
                let is_own = assigned.is_some_and(|set| set.contains(&at.partition));
                let lag = if at.done {
                    Some(0)
                } else if is_current {
                    at.lag
                } else {
                    None
                };
                let is_final = is_own && is_current;
                let row = Row::new(&at.partition, claimed, revision, lag);
                let beats = |(was_final, old): &(bool, Row)| is_final || (!was_final && row.until >= old.until);
                if best.get(&at.partition).is_none_or(beats) {
                    best.insert(at.partition.clone(), (is_final, row));
                }
            }
        }
    }
    best.retain(|partition, _| active.partitions.as_ref().is_none_or(|set| set.contains(partition)));
    let mut rows: Vec<Row> = best.into_values().map(|(_, row)| row).collect();
    rows.sort_by_key(|row| Reverse(row.lag));
    rows
}
