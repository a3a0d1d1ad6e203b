//! What the simulated user writes.

use std::collections::BTreeSet;
use std::time::Duration;

use lockstep_crds::manifest::{self, Manifest};
use lockstep_crds::names;
use lockstep_crds::spec::{self, Offsets, Promotion, StateChange, Strategy, Upgrade};
use lockstep_operator::plan::{DesiredSpec, RevisionTemplate, Settings};
use serde_json::{Value, json};

use crate::kafka::SOURCE;
use crate::random::Random;

const NAMESPACE: &str = "simulated";
const NAME: &str = "pipeline";
/// The first offset at which a [`Quality::Broken`] query fails. It fails at every seventh from there.
pub const FIRST_BAD_OFFSET: i64 = 3;
pub const WINDOW_SECONDS: i64 = 10;
pub const WATERMARK_DELAY_SECONDS: i64 = 2;

/// Names a revision. Deleting the resource and applying it again gives it the next UID, and numbers them from 1 again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RevisionId {
    pub uid: u32,
    pub number: u32,
}

/// How well a revision works.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quality {
    Good,
    /// It takes two records a second, which is often fewer than come.
    Slow,
    /// Its queries fail on some records.
    Broken,
    /// Its queries cannot be planned, so its workers write nothing.
    Invalid,
}

/// What an output's query does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum QueryKind {
    /// Writes each record's partition and offset, in one stage.
    Copy,
    /// Keeps a running count and sum for each of a few keys, in chained stages.
    Totals,
    /// Writes the count and the sum of each window once, when it is final, in chained stages.
    Windows,
    /// Gives the same as `Windows` in three merge stages: it joins each record with itself, and makes windows of windows.
    /// The join's stage also stores the clock, so two workers that merge the same range come to different states.
    JoinedWindows,
}

impl QueryKind {
    pub fn has_windows(self) -> bool {
        matches!(self, Self::Windows | Self::JoinedWindows)
    }
}

/// A table that an output writes. An edit may point the output at a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Target {
    pub output: &'static str,
    pub table: u32,
    pub query: QueryKind,
}

/// What gives the state of a query its meaning. An edit that changes this and keeps the target needs a rebuild.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// How many keys [`QueryKind::Totals`] has. A record's key is its offset modulo this.
    pub keys: i64,
    /// Picks a further aggregate, or with 0 none.
    pub aggregate: u64,
}

impl Shape {
    fn edited(self, query: QueryKind, random: &mut Random) -> Self {
        if query == QueryKind::Totals && random.percent(60) {
            let mut others = Vec::from_iter([3, 5, 7].into_iter().filter(|&keys| keys != self.keys));
            return Self { keys: *random.pick(&mut others).expect("two are left"), ..self };
        }
        Self { aggregate: (self.aggregate + random.within(1..=2)) % 3, ..self }
    }

    /// The SQL that adds the further aggregate of a column to a number.
    fn further_aggregate(self, column: &str) -> String {
        if self.aggregate == 0 { String::new() } else { format!(" + max({column} + {})", self.aggregate) }
    }
}

/// The part of a spec that makes a revision.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RevisionSpec {
    /// A number in the SQL, which an edit changes.
    pub version: u32,
    pub quality: Quality,
    pub targets: Vec<Target>,
    /// That of the first target's query, which is the only one that can have state.
    pub shape: Shape,
    /// No edit changes this.
    pub ending_offsets: Option<Offsets>,
}

#[derive(Clone, Debug)]
pub struct Spec {
    pub generation: i64,
    pub revision: RevisionSpec,
    pub settings: Settings,
    /// It does not pass validation.
    pub is_malformed: bool,
    pub approved: Option<u32>,
}

/// An offset for each of some partitions of the source.
pub fn listed(offsets: impl IntoIterator<Item = (i32, i64)>) -> Offsets {
    Offsets::Each([(SOURCE.to_owned(), offsets.into_iter().collect())].into())
}

fn watermark() -> Value {
    json!({"column": "timestamp", "delay": format!("{WATERMARK_DELAY_SECONDS}s"), "idleAfter": "3s"})
}

impl RevisionSpec {
    pub fn template(&self) -> RevisionTemplate {
        RevisionTemplate {
            digest: format!("{self:?}"),
            outputs: self.targets.iter().map(|target| target.output.to_owned()).collect(),
        }
    }

    /// The prefixes that the outputs' internal topics have, if they have any.
    pub fn prefixes(&self) -> BTreeSet<String> {
        self.targets.iter().map(|target| self.prefix(target)).collect()
    }

    fn prefix(&self, target: &Target) -> String {
        let output = serde_json::from_value(self.output(target)).expect("the simulated output is valid");
        names::aggregation(&format!("{NAMESPACE}/{NAME}"), &output)
    }

    /// The spec after an edit. `unique` has not been used before.
    pub fn edited(&self, unique: u32, random: &mut Random) -> Self {
        let mut targets = self.targets.clone();
        match random.within(0..=9) {
            0 | 1 => targets[0].table = unique,
            2 | 3 if targets.len() == 1 => {
                targets.push(Target { output: "second", table: random.within(0..=1) as u32, query: QueryKind::Copy });
            }
            2..=4 => targets.truncate(1),
            _ => {}
        }
        let quality = match random.within(0..=9) {
            0 => Quality::Invalid,
            1 | 2 => Quality::Broken,
            3 => Quality::Slow,
            _ => Quality::Good,
        };
        Self { version: unique, quality, targets, ..self.clone() }
    }

    /// The spec after a good edit that changes the first query's state, and keeps the targets.
    pub fn reshaped(&self, unique: u32, random: &mut Random) -> Self {
        let shape = self.shape.edited(self.targets[0].query, random);
        let quality = if random.percent(8) { Quality::Slow } else { Quality::Good };
        Self { version: unique, quality, shape, ..self.clone() }
    }

    /// What the revision's workers run.
    pub fn manifest(&self) -> Manifest {
        let mut kafka = json!({"bootstrapServers": "simulated", "subscribe": [SOURCE], "startingOffsets": "earliest"});
        if let Some(ending) = &self.ending_offsets {
            kafka["endingOffsets"] = json!(ending);
        }
        // Small batches make a backlog common, and with it reading ahead.
        let max_records = if self.quality == Quality::Slow { 2 } else { 24 };
        let spec = json!({
            "source": {"kafka": kafka},
            "trigger": {"interval": "1s", "maxRecords": max_records},
            "views": [{"name": "timed", "sql": format!("SELECT * FROM {}", self.records()), "watermark": watermark()}],
            "outputs": Vec::from_iter(self.targets.iter().map(|target| self.output(target))),
        });
        let spec = manifest::spec(&spec).expect("the simulated spec is valid");
        Manifest { namespace: NAMESPACE.to_owned(), name: NAME.to_owned(), spec }
    }

    fn records(&self) -> String {
        match self.quality {
            Quality::Good | Quality::Slow => "source".to_owned(),
            Quality::Broken => format!("source WHERE 100 div (offset % 7 - {FIRST_BAD_OFFSET}) <> 0"),
            Quality::Invalid => "source WHERE no_such_column".to_owned(),
        }
    }

    fn output(&self, target: &Target) -> Value {
        let records = self.records();
        let version = self.version;
        // A mean cannot be merged in the table, so the aggregates take chained stages.
        let totals = format!(
            "count(*) AS n, sum(offset * 8 + partition) AS total, CAST(avg(offset) AS BIGINT){} AS other, {version} AS version",
            self.shape.further_aggregate("offset")
        );
        let keys = self.shape.keys;
        let sql = match target.query {
            QueryKind::Copy => format!("SELECT partition, offset, {version} AS version FROM {records}"),
            QueryKind::Totals => {
                format!("SELECT offset % {keys} AS k, {totals} FROM {records} GROUP BY offset % {keys}")
            }
            QueryKind::Windows => format!(
                "SELECT CAST(window.start AS BIGINT) AS k, {totals} FROM {records} \
                 GROUP BY window(timestamp, '{WINDOW_SECONDS} seconds')"
            ),
            QueryKind::JoinedWindows => format!(
                "SELECT CAST(window.start AS BIGINT) AS k, sum(n) AS n, sum(total) AS total, 0L{} AS other, \
                   {version} AS version FROM ( \
                   SELECT window AS half, count(*) AS n, sum(offset * 8 + partition) AS total FROM ( \
                     SELECT DISTINCT a.partition, b.offset, a.timestamp, current_timestamp() AS joined_at FROM timed a \
                     JOIN timed b ON a.partition = b.partition AND a.offset = b.offset AND a.timestamp = b.timestamp) \
                   GROUP BY window(timestamp, '{} seconds'), offset % 3) \
                 GROUP BY window(half, '{WINDOW_SECONDS} seconds')",
                self.shape.further_aggregate("n"),
                WINDOW_SECONDS / 2
            ),
        };
        let table = format!("{}_{}", target.output, target.table);
        let mut output = json!({"name": target.output, "sql": sql, "sink": {"postgres": {"url": "postgres://simulated", "table": table}}});
        if target.query == QueryKind::Totals {
            output["sink"]["postgres"]["keys"] = json!(["k"]);
        }
        if target.query.has_windows() {
            output["outputMode"] = json!("Append");
        }
        if target.query != QueryKind::Copy && version % 2 == 1 {
            // That is memory for a few entries, so the state spills to real files.
            output["state"] = json!({"maxBytes": 1000});
        }
        if target.query == QueryKind::Windows {
            output["watermark"] = watermark();
        }
        output
    }
}

impl Spec {
    /// The spec that is first applied, for a source with this many partitions.
    pub fn first(partitions: usize, random: &mut Random) -> Self {
        let seconds = |seconds| spec::Duration(Duration::from_secs(seconds));
        let query = match random.within(0..=9) {
            0 | 1 => QueryKind::Totals,
            2 | 3 => QueryKind::Windows,
            4 => QueryKind::JoinedWindows,
            _ => QueryKind::Copy,
        };
        let upgrade = Upgrade {
            state: (query != QueryKind::Copy && random.percent(30)).then_some(StateChange::Rebuild),
            strategy: if random.percent(15) { Strategy::Recreate } else { Strategy::Parallel },
            promotion: if random.percent(15) { Promotion::Manual } else { Promotion::Automatic },
            soak: seconds(random.within(0..=6)),
            timeout: seconds(random.within(40..=60)),
            ..Upgrade::default()
        };
        let settings = Settings {
            partitions_per_worker: random.within(2..=4) as u32,
            max_replicas: 3,
            failover_after: seconds(random.within(2..=8)),
            upgrade,
            ..Settings::default()
        };
        let ending_offsets = match random.within(0..=9) {
            0 => Some(Offsets::Latest),
            1 | 2 => Some(listed((0..partitions as i32).map(|index| (index, random.within(10..=100) as i64)))),
            _ => None,
        };
        let targets = vec![Target { output: "first", table: 0, query }];
        let shape = Shape { keys: 5, aggregate: 0 };
        let good = RevisionSpec { version: 0, quality: Quality::Good, targets, shape, ending_offsets };
        let revision = if random.percent(20) { good.edited(0, random) } else { good };
        Self { generation: 1, revision, settings, is_malformed: false, approved: None }
    }

    pub fn allows_rebuilds(&self) -> bool {
        self.settings.upgrade.state == Some(StateChange::Rebuild)
    }

    pub fn desired(&self) -> Result<DesiredSpec, String> {
        if self.is_malformed {
            return Err("spec.outputs: malformed".to_owned());
        }
        Ok(DesiredSpec {
            generation: self.generation,
            template: self.revision.template(),
            settings: self.settings.clone(),
        })
    }
}
