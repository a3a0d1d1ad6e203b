//! The ledger's rules for a rebuild that takes a target over.

use lockstep_protocol::{
    Change, Claim, Commit, CommitMetadata, Entries, Entry, Epoch, OffsetRange, Partition, PartitionCommit, Rebuild,
    Replaced, TopicIdentity,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const GENERATIONS: [&str; 3] = ["a", "b", "c"];

fn partition() -> Partition {
    Partition::new("results", 0)
}

/// A worker of the old query if it has no rebuild.
#[derive(Clone, Debug)]
struct Worker {
    epoch: Epoch,
    revision: u32,
    rebuild: Option<Rebuild>,
    /// The entry as its last claim or commit left it.
    seen: Option<Entry>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Action {
    Claim,
    Write,
    Finish,
}

impl Worker {
    fn change(&self, action: Action) -> Option<Change> {
        let Self { epoch, revision, .. } = *self;
        if action == Action::Claim {
            return Some(Change::Claim(Claim {
                epoch,
                revision,
                fingerprint: Some(self.rebuild.as_ref().map_or("old", |rebuild| &rebuild.generation).to_owned()),
                partitions: [(partition(), TopicIdentity::default())].into(),
                rebuild: self.rebuild.clone().map(Box::new),
                ..Claim::default()
            }));
        }
        let seen = self.seen.as_ref()?;
        let records = u64::from(self.rebuild.is_none());
        let metadata = CommitMetadata {
            unchanged_count: seen.aggregation.as_ref().map_or(0, CommitMetadata::all_commits) + 1,
            results_from: if action == Action::Finish { vec![revision.into()] } else { Vec::new() },
            ..CommitMetadata::default()
        };
        let part = PartitionCommit {
            epoch,
            revision,
            range: OffsetRange { from: seen.until, until: seen.until + records as i64 },
            records,
            aggregation: self.rebuild.is_some().then_some(metadata),
            ..PartitionCommit::default()
        };
        Some(Change::Commit(Commit { partitions: [(partition(), part)].into() }))
    }
}

fn stages(generation: Option<&str>) -> Replaced {
    Replaced::Stages { generation: generation.map(str::to_owned) }
}

/// Two workers of the old query and of each of three rebuilds, with any epochs, and any views of what went before.
fn workers() -> impl Strategy<Value = Vec<Worker>> {
    let replaces = [Replaced::Nothing, stages(None), stages(Some("a")), stages(Some("b"))];
    let views = prop::collection::vec((1..4u32, prop::sample::select(replaces.to_vec())), GENERATIONS.len());
    (views, prop::collection::vec(1..4u64, 8)).prop_map(|(views, epochs)| {
        let mut rebuilds = vec![None];
        for ((number, replaces), generation) in views.into_iter().zip(GENERATIONS) {
            rebuilds.push(Some(Rebuild { number, generation: generation.to_owned(), replaces, keeps_until: None }));
        }
        let worker = |(index, epoch): (usize, u64)| Worker {
            epoch: Epoch(epoch),
            revision: index as u32 / 2,
            rebuild: rebuilds[index / 2].clone(),
            seen: None,
        };
        epochs.into_iter().enumerate().map(worker).collect()
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn whatever_is_sent_one_rebuild_follows_another_and_ends_once(
        mut workers in workers(),
        attempts in prop::collection::vec(
            (0..8usize, prop::sample::select(&[Action::Claim, Action::Write, Action::Finish])),
            0..60,
        ),
    ) {
        let mut ledger = Entries::new();
        // What has been stored so far, kept apart from the entry.
        let mut holder: Option<(Epoch, u32)> = None;
        let mut mark: Option<Rebuild> = None;
        let mut finished_by: Option<u32> = None;
        let mut has_old_rows = false;
        let mut commits = 0;
        let mut commits_seen = [0; 8];
        for (index, action) in attempts {
            let worker = &mut workers[index];
            let Some(change) = worker.change(action) else { continue };
            let decided = change.decide(&ledger);
            let is_own_mark = worker.rebuild == mark;
            let is_due = if action == Action::Claim {
                let follows = match (&worker.rebuild, &mark) {
                    (None, _) => false,
                    (Some(own), None) => own.replaces != Replaced::Nothing || !has_old_rows,
                    (Some(own), Some(last)) if finished_by.is_none() => own.number > last.number,
                    (Some(own), Some(last)) => own.number > last.number && own.replaces == stages(Some(&last.generation)),
                };
                (is_own_mark || follows) && holder.is_none_or(|(epoch, _)| epoch <= worker.epoch)
            } else {
                holder == Some((worker.epoch, worker.revision)) && commits_seen[index] == commits && finished_by.is_none()
            };
            prop_assert_eq!(decided.is_some(), is_due, "{:?} by {:?}", action, worker);
            let Some(decided) = decided else { continue };

            if action == Action::Claim {
                holder = Some((worker.epoch, worker.revision));
                mark.clone_from(&worker.rebuild);
                finished_by = finished_by.filter(|_| is_own_mark);
            } else {
                commits += 1;
                has_old_rows |= mark.is_none();
                finished_by = (action == Action::Finish && mark.is_some()).then_some(worker.revision);
            }
            commits_seen[index] = commits;
            let entry = Entry::decode(&decided[&partition()].encode()).unwrap();
            worker.seen = Some(entry.clone());
            ledger.insert(partition(), entry);

            prop_assert_eq!(Rebuild::latest(&ledger), mark.as_ref());
            for (revision, generation) in (1..).zip(GENERATIONS) {
                let expected = (finished_by == Some(revision)).then_some([i64::from(revision)]);
                prop_assert_eq!(Rebuild::results_from(&ledger, generation), expected.as_ref().map(|it| &it[..]));
            }
        }
    }
}
