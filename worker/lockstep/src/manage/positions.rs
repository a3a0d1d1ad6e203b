//! Where a pipeline's outputs are, by the operator's copy of the ledgers and by the workers' reports.

use std::collections::BTreeMap;

use lockstep_crds::contract::{Assignment, OMITTED_KEY, OutputReport, Report};
use lockstep_crds::names;
use lockstep_protocol::{OffsetRange, Partition};
use serde::Deserialize;

use super::client::Stored;
use crate::exit::Failure;

/// The last committed range of one output and partition.
#[derive(Clone, Debug, Deserialize)]
pub struct Position {
    #[serde(skip)]
    pub output: String,
    #[serde(flatten)]
    pub partition: Partition,
    #[serde(flatten)]
    pub range: OffsetRange,
    pub lag: Option<u64>,
    pub revision: u32,
    /// The offset at which its worker says that it is stopped.
    #[serde(skip)]
    pub stopped_at: Option<i64>,
    /// Whether its worker says that it has not processed a record yet.
    #[serde(skip)]
    pub is_untouched: bool,
}

pub struct Positions {
    pub rows: Vec<Position>,
    /// Says so if there were more than the ConfigMap takes.
    pub omission: Option<String>,
}

impl Positions {
    pub fn read(stored: &Stored, pipeline: &str) -> Result<Self, Failure> {
        let name = names::offsets(pipeline);
        let mut data = stored.0.get(&name).and_then(|map| map.data.clone()).unwrap_or_default();
        let omission = (data.remove(OMITTED_KEY)).map(|count| {
            format!("{count} more ranges, with less lag, do not fit the ConfigMap {name} and are not shown.")
        });
        let reports = reports(stored, pipeline)?;
        let reported: BTreeMap<_, _> = (reports.iter())
            .flat_map(|output| output.progress.partitions.iter().map(move |at| ((&output.name, &at.partition), at)))
            .collect();
        let mut rows = Vec::new();
        for (output, text) in &data {
            let parsed: Vec<Position> = serde_json::from_str(text).map_err(|error| {
                Failure::Failed(format!("the key {output} of the ConfigMap {name} is damaged: {error}"))
            })?;
            rows.extend(parsed.into_iter().map(|row| {
                let at = reported.get(&(output, &row.partition));
                let own_stop = at.filter(|at| !at.is_stopped_later).and_then(|at| at.stopped_at);
                let stopped_at = own_stop.filter(|&offset| offset >= row.range.until);
                Position {
                    output: output.clone(),
                    stopped_at,
                    // The copy trails the report, so its lag may be from before the topic was created again.
                    lag: row.lag.filter(|_| stopped_at.is_none() || at.is_some_and(|at| at.lag.is_some())),
                    is_untouched: at.and_then(|at| at.claimed).is_some_and(|claimed| claimed.records == 0),
                    ..row
                }
            }));
        }
        Ok(Self { rows, omission })
    }
}

/// What each worker of the active revision last said about each output, for the partitions that are its own.
pub fn reports(stored: &Stored, pipeline: &str) -> Result<Vec<OutputReport>, Failure> {
    let crew = stored.document::<Assignment>(&names::assignment(pipeline))?.unwrap_or_default().active;
    let mut outputs = Vec::new();
    for (&ordinal, own) in crew.workers.iter().filter(|(_, own)| !own.is_empty()) {
        let report: Option<Report> = stored.document(&names::report(pipeline, crew.revision, ordinal))?;
        for mut output in report.unwrap_or_default().outputs {
            let is_own = |at: &Partition| own.0.get(&at.topic).is_some_and(|indexes| indexes.contains(&at.index));
            output.progress.partitions.retain(|at| is_own(&at.partition));
            outputs.push(output);
        }
    }
    Ok(outputs)
}
