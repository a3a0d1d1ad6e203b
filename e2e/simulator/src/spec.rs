//! What the simulated user writes.

use std::time::Duration;

use lockstep_crds::spec::{self, Promotion, Strategy, Upgrade};
use lockstep_operator::plan::{DesiredSpec, RevisionTemplate, Settings};

use crate::dice::Dice;

/// The first offset at which a [`Quality::Broken`] query fails. It fails at every seventh from there.
pub const FIRST_POISON: i64 = 3;

/// How well a query works.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quality {
    Good,
    /// It reads a record a second, which is slower than they come.
    Slow,
    /// It fails on some records.
    Broken,
    /// It does not fit its target, so its workers write nothing.
    Invalid,
}

/// A sink and its ledger. Each has an output's name, and an edit may point the output at a new one.
pub type Target = (&'static str, u32);

/// The part of a spec that makes a revision.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Code {
    /// Stands for the SQL.
    pub sql: u32,
    pub quality: Quality,
    pub targets: Vec<Target>,
}

#[derive(Clone, Debug)]
pub struct Spec {
    pub generation: i64,
    pub code: Code,
    pub settings: Settings,
    /// It does not pass validation.
    pub is_malformed: bool,
    pub approved: Option<u32>,
}

impl Code {
    pub fn fails_at(&self, offset: i64) -> bool {
        self.quality == Quality::Broken && offset % 7 == FIRST_POISON
    }

    pub fn template(&self) -> RevisionTemplate {
        RevisionTemplate {
            digest: format!("{self:?}"),
            outputs: self.targets.iter().map(|(name, _)| (*name).to_owned()).collect(),
        }
    }

    /// The code after an edit. `unique` has not been used before.
    pub fn edited(&self, unique: u32, dice: &mut Dice) -> Self {
        let mut targets = self.targets.clone();
        match dice.within(0..=9) {
            0 | 1 => targets[0].1 = unique,
            2 | 3 if targets.len() == 1 => targets.push(("second", dice.within(0..=1) as u32)),
            2..=4 => targets.truncate(1),
            _ => {}
        }
        let quality = match dice.within(0..=9) {
            0 => Quality::Invalid,
            1 | 2 => Quality::Broken,
            3 => Quality::Slow,
            _ => Quality::Good,
        };
        Self { sql: unique, quality, targets }
    }
}

impl Spec {
    pub fn first(dice: &mut Dice) -> Self {
        let seconds = |seconds| spec::Duration(Duration::from_secs(seconds));
        let upgrade = Upgrade {
            strategy: if dice.percent(15) { Strategy::Recreate } else { Strategy::Parallel },
            promotion: if dice.percent(15) { Promotion::Manual } else { Promotion::Automatic },
            soak: seconds(dice.within(0..=6)),
            timeout: seconds(dice.within(40..=60)),
            ..Upgrade::default()
        };
        let settings = Settings {
            partitions_per_worker: dice.within(2..=4) as u32,
            max_replicas: 3,
            failover_after: seconds(dice.within(2..=8)),
            upgrade,
            ..Settings::default()
        };
        let good = Code { sql: 0, quality: Quality::Good, targets: vec![("first", 0)] };
        let code = if dice.percent(20) { good.edited(0, dice) } else { good };
        Self { generation: 1, code, settings, is_malformed: false, approved: None }
    }

    pub fn desired(&self) -> Result<DesiredSpec, String> {
        if self.is_malformed {
            return Err("spec.outputs: malformed".to_owned());
        }
        Ok(DesiredSpec { generation: self.generation, template: self.code.template(), settings: self.settings.clone() })
    }
}
