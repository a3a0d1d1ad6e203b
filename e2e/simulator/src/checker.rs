//! Judges a run by what reached the sinks and what was published. It believes no report, and calls none of the logic
//! that it checks.

use std::collections::BTreeMap;

use lockstep_crds::spec::{Promotion, Strategy};
use lockstep_operator::plan::{RevisionState, State};

use crate::api::Api;
use crate::data::{Author, Data, Row};
use crate::dice::Time;
use crate::spec::{Code, FIRST_POISON, Quality, Target};

/// By how many seconds a jump of an operator's clock may shorten a wait.
const CLOCK_SLACK: Time = 2;

/// What has been seen of one revision.
#[derive(Default)]
struct Career {
    /// The log's ends when it was made.
    log: Vec<i64>,
    /// How many rows each target had then.
    written: BTreeMap<(Target, i32), i64>,
    /// The targets of the revision that it was tried against.
    shadowed: Vec<Target>,
    /// Each offset that it has read up to, and when it first did.
    reached: BTreeMap<(Target, i32), Vec<(i64, Time)>>,
    made_at: Time,
    active_since: Option<Time>,
}

/// How much has happened, to show that the runs are not idle.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub rows: u64,
    pub promotions: u64,
    pub refusals: u64,
}

#[derive(Default)]
pub struct Checker {
    /// The first promise that was broken.
    pub violation: Option<String>,
    pub tally: Tally,
    /// The last row of each target and partition.
    last: BTreeMap<(Target, i32), Row>,
    careers: BTreeMap<Author, Career>,
    /// The revisions that the user has ever approved.
    approved: Vec<Author>,
}

impl Checker {
    fn require(&mut self, holds: bool, violation: impl FnOnce() -> String) {
        if !holds && self.violation.is_none() {
            self.violation = Some(violation());
        }
    }

    /// How many records of a partition a target has.
    pub fn written(&self, target: Target, partition: i32) -> i64 {
        self.last.get(&(target, partition)).map_or(0, |row| row.offset + 1)
    }

    /// Each record once, in order; no way back to an earlier revision; and no row from a shadow.
    pub fn on_rows(&mut self, target: Target, rows: &[Row]) {
        for row in rows {
            let expected = self.written(target, row.partition);
            let fault = if row.offset < expected { "a duplicate" } else { "a gap" };
            self.require(row.offset == expected, || {
                format!("{fault}: {target:?} got {row:?} and expected offset {expected}")
            });
            let before = self.last.insert((target, row.partition), *row).map(|last| last.author);
            let went_back = before.is_some_and(|before| before.life == row.author.life && before > row.author);
            self.require(!went_back, || format!("a second switch: {target:?} got {row:?} after a row of {before:?}"));
            let career = self.careers.get(&row.author);
            let may_write =
                career.is_some_and(|career| career.active_since.is_some() || !career.shadowed.contains(&target));
            self.require(may_write, || format!("a write before promotion: {target:?} got {row:?}"));
        }
        self.tally.rows += rows.len() as u64;
    }

    pub fn on_read(&mut self, author: Author, target: Target, partition: i32, until: i64, now: Time) {
        if let Some(career) = self.careers.get_mut(&author).filter(|career| career.active_since.is_none()) {
            career.reached.entry((target, partition)).or_default().push((until, now));
        }
    }

    pub fn on_approval(&mut self, author: Author) {
        self.approved.push(author);
    }

    /// A number never stands for two versions of the code.
    pub fn on_revision(&mut self, number: u32, code: &Code, api: &Api) {
        self.require(api.revisions.get(&number).is_none_or(|stored| stored == code), || {
            format!("revision {number} was made twice")
        });
    }

    /// Sees a state just before it replaces the one in `api`.
    pub fn on_record(&mut self, after: &State, api: &Api, data: &Data, now: Time) {
        let (before, author) =
            (&api.state, |revision_state: &RevisionState| Author { life: api.life, revision: revision_state.number() });
        let is_ordered = after.assignment() == api.assignment || after.epoch > before.epoch;
        self.require(is_ordered, || format!("an assignment changed without a higher epoch than {}", before.epoch));
        for revision_state in after.revisions() {
            let written = self.last.iter().map(|(&key, row)| (key, row.offset + 1));
            self.careers.entry(author(revision_state)).or_insert_with(|| Career {
                log: data.log.clone(),
                written: written.collect(),
                shadowed: api.active_code().map(|code| code.targets.clone()).unwrap_or_default(),
                made_at: now,
                ..Career::default()
            });
        }
        self.tally.refusals += u64::from(before.failed_upgrade.is_none() && after.failed_upgrade.is_some());
        let Some(active) = &after.active else { return };
        match before.active.as_ref().filter(|old| old.number() != active.number()) {
            Some(_) if before.candidate.as_ref().map(RevisionState::number) == Some(active.number()) => {
                self.tally.promotions += 1;
                let flaw = self.flaw_in_promotion(author(active), after, api, now);
                self.require(flaw.is_none(), || {
                    format!("revision {} was promoted {}", active.number(), flaw.unwrap_or_default())
                });
            }
            Some(old) => {
                let has_written = self.last.values().any(|row| row.author == author(old));
                let was_ousted = before.superseded.is_some();
                self.require(!has_written || was_ousted, || {
                    format!("revision {} was replaced without a trial", old.number())
                });
            }
            None if active.running && !before.retiring.is_empty() && after.retiring.is_empty() => {
                self.check_handover(author(active), after, api, data, now);
            }
            None => {}
        }
        self.careers.entry(author(active)).or_default().active_since.get_or_insert(now);
    }

    /// A candidate must have read, a soak ago, all that there was to reach when it was made.
    fn flaw_in_promotion(&self, author: Author, after: &State, api: &Api, now: Time) -> Option<String> {
        let (career, upgrade) = (&self.careers[&author], &after.settings.upgrade);
        let Some(code) = api.revisions.get(&author.revision).filter(|code| code.quality != Quality::Invalid) else {
            return Some("though it cannot run".to_owned());
        };
        if upgrade.promotion == Promotion::Manual && !self.approved.contains(&author) {
            return Some("without approval".to_owned());
        }
        let shares_fault =
            [Some(code), api.active_code()].iter().all(|code| code.is_some_and(|code| code.quality == Quality::Broken));
        let mut caught_up_at = career.made_at;
        for (&target, (partition, &end)) in
            code.targets.iter().flat_map(|target| (0..).zip(&career.log).map(move |at| (target, at)))
        {
            let written = career.written.get(&(target, partition)).copied().unwrap_or(0);
            let is_shadow = career.shadowed.contains(&target);
            let goal = match is_shadow {
                true => written,
                false if shares_fault => end.min(FIRST_POISON),
                false => end,
            };
            let mut reads = career.reached.get(&(target, partition)).into_iter().flatten();
            let reached_at = reads.find(|(until, _)| *until >= goal).map(|(_, at)| *at);
            // A new target is judged by its rows, since an abandoned candidate may have written some of them.
            match reached_at {
                _ if goal == 0 || (!is_shadow && self.written(target, partition) >= goal) => {}
                Some(at) if is_shadow => caught_up_at = caught_up_at.max(at),
                _ => {
                    return Some(format!(
                        "before it had caught up with offset {goal} of {target:?} partition {partition}"
                    ));
                }
            }
        }
        let soak = if upgrade.strategy == Strategy::Recreate { 0 } else { upgrade.soak.0.as_secs() };
        (now + CLOCK_SLACK < caught_up_at + soak)
            .then(|| format!("{}s after it caught up, with a soak of {soak}s", now - caught_up_at))
    }

    /// The old workers go only once every partition has been claimed, or the wait for that has run out.
    fn check_handover(&mut self, author: Author, after: &State, api: &Api, data: &Data, now: Time) {
        let career = &self.careers[&author];
        let waited = now + CLOCK_SLACK - career.active_since.unwrap_or(now);
        let targets = api.revisions.get(&author.revision).into_iter().flat_map(|code| &code.targets);
        let mut entries = targets.filter_map(|target| data.ledgers.get(target)).flatten();
        let unclaimed = entries.any(|(partition, entry)| {
            (partition.index as usize) < career.log.len()
                && entry.owner == api.owner()
                && entry.revision < author.revision
        });
        let holds = !unclaimed || waited >= after.settings.upgrade.timeout.0.as_secs();
        self.require(holds, || format!("the old workers were removed before revision {} had claimed", author.revision));
    }
}
