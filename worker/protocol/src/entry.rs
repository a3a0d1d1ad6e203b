use std::collections::BTreeMap;
use std::fmt;

use serde::de::Error as _;
use serde::{Deserialize, Serialize};

use crate::{Epoch, OffsetRange, Partition, Rebuild, TopicIdentity};

/// The format of an [`Entry`] that this version writes.
pub const FORMAT: u32 = 1;

/// How far before the active revision's position a shadow starts: one offset for each bit of [`Entry::recent_bad`].
pub const LOOKBACK_RECORDS: i64 = u64::BITS as i64;

/// Ledger entries of one output.
pub type Entries = BTreeMap<Partition, Entry>;

/// What a ledger stores for one output and partition.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Entry {
    /// The start of the last committed range.
    pub from: i64,
    /// The end of the last committed range, which is the position.
    pub until: i64,
    pub epoch: Epoch,
    pub owner: Owner,
    pub revision: u32,
    /// The first position that was stored, or the one that the last seek stored.
    pub origin: i64,
    /// The position at which this owner's revision first claimed.
    pub switched_at: i64,
    pub source: TopicIdentity,
    /// The keys and aggregates that the target's rows were merged by.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<String>,
    /// Set while the last claim is that of a candidate that builds a new target.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trial: Option<CandidateMark>,
    /// The end of a range that was about to be sent, and so must be replayed exactly.
    #[serde(rename = "pending", default, skip_serializing_if = "Option::is_none")]
    pub intended_until: Option<i64>,
    /// Where a bounded run ends.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ending: Option<EndOffset>,
    /// The last few seek requests that this entry has answered, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub seeks: Vec<String>,
    /// What a stage of a query with state keeps beside its position.
    #[serde(rename = "stage", default, skip_serializing_if = "Option::is_none")]
    pub aggregation: Option<CommitMetadata>,
    /// How many records have been read, bad ones included.
    pub records: u64,
    /// How many records were skipped or sent to the dead letters.
    pub bad_records: u64,
    /// Bit `n` is set if the record at `until - 1 - n` was bad. A shadow is not blamed for the same records.
    pub recent_bad: u64,
    /// How many offsets were passed over under `failOnDataLoss: false`.
    pub lost_records: u64,
    /// The latest of those gaps.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_gap: Option<OffsetRange>,
    /// The position has moved to the ledger of another delivery, or the stage's internal topics are being removed. What is
    /// left refuses every claim and commit.
    #[serde(rename = "released", default, skip_serializing_if = "std::ops::Not::not")]
    pub migrated: bool,
    /// Set once a rebuilt state has taken the target over. The entry is then no position any more.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rebuild: Option<Rebuild>,
}

/// What a stage of an output with state commits with each batch. Times are in microseconds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CommitMetadata {
    /// Counts the commits that changed the state, as the changelog does too.
    #[serde(rename = "steps")]
    pub commit_count: u64,
    /// Counts the other commits. A commit may leave the position where it is, so it also compares the sum of the two.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub unchanged_count: u64,
    /// The partition's watermark. In the first stage, it is that of the query's first branch that has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub watermark: Option<i64>,
    /// Where the partition's last record would move the watermark, once the next record confirms its time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub jump: Option<PendingJump>,
    /// When the last batch was read that gave that branch a row.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rows_at: Option<i64>,
    /// The Kafka timestamp of the last record that did.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub written_at: Option<i64>,
    /// The same four for the query's other branches that have a watermark.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub other_branches: Vec<BranchWatermark>,
    /// The latest watermark that a merge has had from each stage before it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub received_watermarks: Vec<Option<i64>>,
    /// The last watermark of the whole stage that a commit of this partition has sent on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sent_watermark: Option<i64>,
    /// Whether a merge has work left from the records before its position, which it must do before it reads on.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_unfinished: bool,
    /// How many records came too late.
    pub late_records: u64,
    /// How many rows a merge has passed over because they fail.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub bad_rows: u64,
    /// Whether rows stand failed in a merge's state, which they do only under the policy `Stop`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_failed_rows: bool,
    /// How many keys `state.ttl` has forgotten.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub expired_keys: u64,
    /// How many keys of the sink have several live rows.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub shared_keys: u64,
    /// Set once a stage has passed on all that a run which ends will send it. It names that run.
    #[serde(rename = "drained", default, skip_serializing_if = "Option::is_none")]
    pub ended_run: Option<String>,
    /// Whether a failed row stood at that end, so that later stages must keep their windows open.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub holds_rows_back: bool,
    /// A digest of what a merge last wrote to its changelog. Two workers at one epoch may commit the same range and
    /// change the state in different ways, and by this the one that was refused does not take the other's commit for
    /// its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub changelog_digest: Option<u64>,
    /// In the first stage of a query with a watermark: a digest of its windows, and of whatever else makes rows wait.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub windows: Option<u64>,
    /// In the commit that ends a [`Rebuild`]: for each partition of the results, the offset up to which the target has them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub results_from: Vec<i64>,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl CommitMetadata {
    /// Whether it is that of the commit after the one that made this entry.
    pub(crate) fn is_next_after(&self, entry: &Entry) -> bool {
        self.all_commits().checked_sub(1) == Some(entry.aggregation.as_ref().map_or(0, Self::all_commits))
    }

    /// How many commits there have been.
    pub fn all_commits(&self) -> u64 {
        self.commit_count.saturating_add(self.unchanged_count)
    }
}

/// How far one branch of a query has come in one partition of the source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct BranchWatermark {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub watermark: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jump: Option<PendingJump>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rows_at: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub written_at: Option<i64>,
}

/// A jump of a watermark that does not count yet. Times are in microseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PendingJump {
    /// The watermark that it leads to.
    pub to: i64,
    /// The record's event time.
    #[serde(rename = "dated")]
    pub event_time: i64,
    /// When the worker read the record.
    pub read_at: i64,
}

/// Shows that a candidate built this target, so that a later candidate with other SQL does not mix its rows in.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CandidateMark {
    /// A digest of the SQL that it runs.
    pub sql: String,
    /// Whether it has committed any records.
    pub wrote: bool,
}

/// `endingOffsets` as a number, so that a restart does not move the end of a bounded run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EndOffset {
    /// A digest of the setting that `offset` was resolved from.
    pub setting: String,
    pub offset: i64,
}

/// One `StreamPipeline` resource, or one `lockstep run`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Owner(pub String);

impl Owner {
    /// The resource with this UID.
    pub fn resource(uid: &str) -> Self {
        Self(format!("resource {uid}"))
    }

    /// The `lockstep run` with this unique name.
    pub fn run(name: &str) -> Self {
        Self(format!("lockstep run {name}"))
    }

    pub fn is_resource(&self) -> bool {
        self.0.starts_with("resource ")
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Why a stored entry cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum EntryError {
    #[error("a ledger entry has format {0}, and this version of Lockstep reads format {FORMAT}; run a later version")]
    LaterFormat(u32),
    #[error("a ledger entry is damaged ({0}); restore it from a backup")]
    Damaged(#[from] serde_json::Error),
}

#[derive(Serialize)]
struct Stored<'a> {
    format: u32,
    #[serde(flatten)]
    entry: &'a Entry,
}

#[derive(Deserialize)]
struct Header {
    format: u32,
}

/// Reads a ledger's JSON. Its format is looked at first, since a later one may have any shape.
pub fn read_stored<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, EntryError> {
    match serde_json::from_str::<Header>(text)?.format {
        format if format > FORMAT => Err(EntryError::LaterFormat(format)),
        _ => Ok(serde_json::from_str(text)?),
    }
}

/// Kafka takes a negative offset for the start or the end of the log, and would repeat or skip records without a word.
pub fn refuse_negative(offsets: impl IntoIterator<Item = i64>) -> Result<(), EntryError> {
    match offsets.into_iter().find(|offset| *offset < 0) {
        Some(offset) => Err(serde_json::Error::custom(format!("it has the offset {offset}")).into()),
        None => Ok(()),
    }
}

impl Entry {
    /// The stored form: one line of JSON with a format version.
    pub fn encode(&self) -> String {
        serde_json::to_string(&Stored { format: FORMAT, entry: self }).expect("an entry holds only numbers and text")
    }

    /// Reads what [`Entry::encode`] wrote.
    pub fn decode(text: &str) -> Result<Self, EntryError> {
        let entry: Self = read_stored(text)?;
        let gap = entry.last_gap.iter().flat_map(|gap| [gap.from, gap.until]);
        let ends = entry.intended_until.into_iter().chain(entry.ending.as_ref().map(|ending| ending.offset));
        let ends = ends.chain(entry.results_from().unwrap_or_default().iter().copied());
        refuse_negative([entry.from, entry.until, entry.origin, entry.switched_at].into_iter().chain(gap).chain(ends))?;
        Ok(entry)
    }

    /// The last committed range.
    pub fn range(&self) -> OffsetRange {
        OffsetRange { from: self.from, until: self.until }
    }

    /// Whether this revision of this owner made the last claim.
    pub fn is_held_by(&self, owner: &Owner, revision: u32) -> bool {
        self.epoch != Epoch::NONE && self.owner == *owner && self.revision == revision
    }

    /// Whether the target's rows were made by other keys or aggregates than these.
    pub fn has_other_fingerprint(&self, fingerprint: Option<&str>) -> bool {
        // An aggregate with no keys has state before any record.
        let has_state = self.aggregation.as_ref().is_some_and(|aggregation| aggregation.changelog_digest.is_some());
        (self.records > 0 || has_state || self.rebuild.is_some()) && self.fingerprint.as_deref() != fingerprint
    }

    /// See [`CommitMetadata::results_from`].
    pub(crate) fn results_from(&self) -> Option<&[i64]> {
        Some(&self.aggregation.as_ref()?.results_from[..]).filter(|offsets| !offsets.is_empty())
    }

    /// Whether a candidate that never took over wrote to the target with other SQL than this.
    pub(crate) fn has_rows_of_other_candidate(&self, sql: &str) -> bool {
        self.trial.as_ref().is_some_and(|trial| trial.wrote && trial.sql != sql)
    }

    /// How many commits have changed a stage's state.
    pub fn commit_count(&self) -> u64 {
        self.aggregation.as_ref().map_or(0, |aggregation| aggregation.commit_count)
    }

    /// How many records, or rows that a merge has made of them, were skipped or sent to the dead letters.
    pub fn bad_records_and_rows(&self) -> u64 {
        self.bad_records.saturating_add(self.aggregation.as_ref().map_or(0, |aggregation| aggregation.bad_rows))
    }

    /// How many records came too late for a stage of a query with state.
    pub fn late_records(&self) -> u64 {
        self.aggregation.as_ref().map_or(0, |aggregation| aggregation.late_records)
    }

    /// Whether reading this topic from `position` would feed an aggregate records that it has already counted.
    pub(crate) fn would_count_again(&self, position: i64, source: &TopicIdentity) -> bool {
        self.fingerprint.is_some() && self.records > 0 && position < self.until && !source.differs_from(&self.source)
    }

    /// An entry that nobody has claimed yet.
    pub(crate) fn unclaimed(position: i64, source: TopicIdentity) -> Self {
        Self { from: position, until: position, origin: position, switched_at: position, source, ..Self::default() }
    }
}
