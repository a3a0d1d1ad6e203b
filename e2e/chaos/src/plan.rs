//! Draws a run's faults from a seed.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};

use crate::subject::Sink;

/// How often a run may add a partition.
pub const MOST_ADDED_PARTITIONS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    KillWorker,
    FreezeWorker,
    KillOperator,
    FreezeOperator,
    StopNode,
    PauseNode,
    CutFromApiServer,
    CutFromKafka,
    CutFromSinks,
    RestartApiServer,
    RestartBroker,
    RestartDatabase,
    LoseReply,
    SlowSink,
    FullSink,
    SilentSink,
    GoodUpgrade,
    BrokenUpgrade,
    Resize,
    AddPartition,
    RotatePassword,
}

/// How often each kind is drawn. Those that halt every pipeline are rare, since little else can bite meanwhile.
const WEIGHTS: [(Kind, u32); 21] = [
    (Kind::KillWorker, 14),
    (Kind::FreezeWorker, 12),
    (Kind::KillOperator, 4),
    (Kind::FreezeOperator, 4),
    (Kind::StopNode, 1),
    (Kind::PauseNode, 4),
    (Kind::CutFromApiServer, 4),
    (Kind::CutFromKafka, 4),
    (Kind::CutFromSinks, 4),
    (Kind::RestartApiServer, 1),
    (Kind::RestartBroker, 1),
    (Kind::RestartDatabase, 3),
    (Kind::LoseReply, 16),
    (Kind::SlowSink, 5),
    (Kind::FullSink, 5),
    (Kind::SilentSink, 5),
    (Kind::GoodUpgrade, 4),
    (Kind::BrokenUpgrade, 2),
    (Kind::Resize, 3),
    (Kind::AddPartition, 2),
    (Kind::RotatePassword, 2),
];

/// Most faults are brief. Some outlast `failoverAfter`, and a few outlast the workers' own timeouts.
const LENGTHS_MS: [(std::ops::Range<u64>, u32); 3] = [(2_000..6_000, 70), (9_000..15_000, 26), (35_000..45_000, 4)];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    pub kind: Kind,
    /// Picks the pipeline, for a kind that strikes one.
    pub sink: Sink,
    /// How long it lasts, for a kind that lasts.
    pub length: Duration,
    /// How long after it the next fault begins.
    pub gap: Duration,
    /// Makes any other choice, such as which worker it strikes.
    pub choice: usize,
}

/// What only one fault at a time may act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Operator,
    Node,
    ApiServer,
    Broker,
    Sink(Sink),
    Spec(Sink),
    /// Any number of faults may strike workers at once, but a cut's rules have one name for each kind.
    Rules(Kind),
}

impl Fault {
    pub fn part(&self) -> Option<Part> {
        Some(match self.kind {
            Kind::KillWorker | Kind::FreezeWorker => return None,
            Kind::KillOperator | Kind::FreezeOperator => Part::Operator,
            Kind::StopNode | Kind::PauseNode => Part::Node,
            Kind::CutFromApiServer | Kind::CutFromKafka | Kind::CutFromSinks => Part::Rules(self.kind),
            Kind::RestartApiServer => Part::ApiServer,
            Kind::RestartBroker | Kind::AddPartition => Part::Broker,
            Kind::GoodUpgrade | Kind::BrokenUpgrade | Kind::Resize => Part::Spec(self.sink),
            Kind::RestartDatabase
            | Kind::RotatePassword
            | Kind::LoseReply
            | Kind::SlowSink
            | Kind::FullSink
            | Kind::SilentSink => Part::Sink(self.sink),
        })
    }

    fn draw(kind: Kind, dice: &mut StdRng) -> Self {
        let sinks: &[Sink] = match kind {
            Kind::RestartDatabase | Kind::RotatePassword => &[Sink::Postgres, Sink::Mysql],
            Kind::FullSink => &[Sink::Postgres, Sink::Mysql, Sink::S3],
            _ => &Sink::ALL,
        };
        let (lengths, _) = LENGTHS_MS.choose_weighted(dice, |(_, weight)| *weight).cloned().unwrap();
        Self {
            kind,
            sink: *sinks.choose(dice).unwrap(),
            length: Duration::from_millis(dice.random_range(lengths)),
            gap: Duration::from_millis(dice.random_range(500..4_000)),
            choice: dice.random::<u16>().into(),
        }
    }
}

/// One fault of each kind, and more until there are `count`, in a random order.
pub fn plan(seed: u64, count: usize) -> Vec<Fault> {
    let mut dice = StdRng::seed_from_u64(seed);
    let mut kinds = Vec::from(WEIGHTS.map(|(kind, _)| kind));
    while kinds.len() < count {
        let (kind, _) = *WEIGHTS.choose_weighted(&mut dice, |(_, weight)| *weight).unwrap();
        if kind != Kind::AddPartition || kinds.iter().filter(|&&had| had == kind).count() < MOST_ADDED_PARTITIONS {
            kinds.push(kind);
        }
    }
    kinds.shuffle(&mut dice);
    kinds.into_iter().map(|kind| Fault::draw(kind, &mut dice)).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_seed_fixes_the_plan() {
        assert_eq!(plan(7, 60), plan(7, 60));
        assert_ne!(plan(7, 60), plan(8, 60));
    }

    #[test]
    fn the_shortest_plan_has_every_kind() {
        assert_eq!(BTreeSet::from_iter(plan(7, 0).iter().map(|fault| fault.kind)).len(), WEIGHTS.len());
    }
}
