//! Where a pipeline's outputs are, by the operator's copy of the ledgers and by the workers' reports.

use std::collections::BTreeMap;

use lockstep_crds::contract::{Assignment, OMITTED_KEY, OutputReport, Report};
use lockstep_crds::names;
use lockstep_protocol::{OffsetRange, Partition};
use serde::Deserialize;

use super::client::ConfigMaps;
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
    /// The part of the lag that lies before the position.
    #[serde(default, rename = "inFlight")]
    pub in_flight: u64,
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
    /// A note for the user, if there were more rows than the ConfigMap takes.
    pub omission: Option<String>,
}

impl Positions {
    pub fn read(config_maps: &ConfigMaps, pipeline: &str) -> Result<Self, Failure> {
        let name = names::offsets(pipeline);
        let mut data = config_maps.0.get(&name).and_then(|map| map.data.clone()).unwrap_or_default();
        let omission = (data.remove(OMITTED_KEY)).map(|count| {
            format!("{count} more ranges, with less lag, do not fit the ConfigMap {name} and are not shown.")
        });
        let reports = reports(config_maps, pipeline)?;
        let reported: BTreeMap<_, _> = (reports.iter())
            .flat_map(|output| output.progress.partitions.iter().map(move |at| ((&output.name, &at.partition), at)))
            .collect();
        let mut rows = Vec::new();
        for (output, text) in &data {
            let parsed: Vec<Position> = serde_json::from_str(text).map_err(|error| {
                Failure::Failed(format!("the key {output} of the ConfigMap {name} is damaged: {error}"))
            })?;
            for mut row in parsed {
                row.output = output.clone();
                if let Some(at) = reported.get(&(output, &row.partition)) {
                    row.is_untouched = at.claimed.is_some_and(|claimed| claimed.records == 0);
                    if !at.is_stopped_later {
                        row.stopped_at = at.stopped_at.filter(|&offset| offset >= row.range.until);
                    }
                    // The copy trails the report, so its lag may be from before the topic was created again.
                    if row.stopped_at.is_some() && at.lag.is_none() {
                        row.lag = None;
                    }
                }
                rows.push(row);
            }
        }
        Ok(Self { rows, omission })
    }
}

/// The last report of each of the active revision's workers on each output, for the partitions that are its own.
pub fn reports(config_maps: &ConfigMaps, pipeline: &str) -> Result<Vec<OutputReport>, Failure> {
    let active = config_maps.document::<Assignment>(&names::assignment(pipeline))?.unwrap_or_default().active;
    let mut outputs = Vec::new();
    for (&ordinal, own) in active.workers.iter().filter(|(_, own)| !own.is_empty()) {
        let report: Option<Report> = config_maps.document(&names::report(pipeline, active.revision, ordinal))?;
        for mut output in report.unwrap_or_default().outputs {
            output.progress.partitions.retain(|at| own.contains(&at.partition));
            outputs.push(output);
        }
    }
    Ok(outputs)
}
