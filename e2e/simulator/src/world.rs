//! What the workers and the operators share.

use std::collections::BTreeSet;
use std::fmt::Arguments;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use chrono::{DateTime, Utc};
use lockstep_protocol::{Change, Entries};

use crate::api::Api;
use crate::checker::Checker;
use crate::kafka::{Kafka, Log, Record};
use crate::random::Random;
use crate::sinks::{self, LedgerId, Row, Sinks, StateId, Transaction};
use crate::spec::QueryKind;
use crate::time::{START_OF_RUN, Seconds, TICK};

pub struct World {
    pub now: Seconds,
    pub random: Random,
    pub api: Api,
    pub kafka: Kafka,
    pub sinks: Sinks,
    pub checker: Checker,
    /// The chance, in percent, that a request or a reply is lost or late.
    pub loss_percent: u32,
    /// The chance, in percent, that a write of a rebuild's handover brings a fault on.
    pub handover_fault_percent: u32,
    /// The pods whose workers wait at such a write for their fault.
    pub struck_in_handover: Vec<u64>,
    /// Whether a NetworkPolicy keeps the operator from the workers.
    pub blocks_probes: bool,
    /// Transactions whose senders have given up on them, and when they arrive.
    pub delayed: Vec<(Seconds, Transaction)>,
    pub is_traced: bool,
}

/// The world, as the workers' connectors hold it. Only one thread ever runs a seed.
#[derive(Clone)]
pub struct SharedWorld(Arc<Mutex<World>>);

impl SharedWorld {
    pub fn new(world: World) -> Self {
        Self(Arc::new(Mutex::new(world)))
    }

    /// After a worker's task has panicked, the run goes on until it has reported that.
    pub fn lock(&self) -> MutexGuard<'_, World> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl World {
    pub fn trace(&self, line: Arguments) {
        if self.is_traced {
            eprintln!("{:>4}s {line}", self.now);
        }
    }

    /// The wall-clock time at a tick of the current second.
    pub fn utc(&self, tick: u64) -> DateTime<Utc> {
        DateTime::from_timestamp_nanos((START_OF_RUN + self.now as i64) * 1_000_000_000) + TICK * tick as u32
    }

    pub fn is_down(&self, ledger: LedgerId) -> bool {
        let outage = if ledger.internal_stage.is_some() { self.kafka.down } else { self.sinks.down };
        outage.holds(self.now)
    }

    /// Sends a transaction over a network that may lose it, delay it, or lose the reply.
    pub fn send(&mut self, transaction: Transaction) -> Option<Entries> {
        if self.is_down(transaction.ledger) {
            return None;
        }
        if self.random.percent(self.loss_percent) {
            let delay = self.random.within(0..=8);
            if delay > 0 {
                self.delayed.push((self.now + delay, transaction));
            }
            return None;
        }
        let reply = self.execute(transaction)?;
        if self.random.percent(self.loss_percent) { None } else { Some(reply) }
    }

    pub fn deliver_delayed(&mut self) {
        let now = self.now;
        let arrived: Vec<_> = self.delayed.extract_if(.., |(at, _)| *at <= now).collect();
        for (_, transaction) in arrived {
            self.execute(transaction);
        }
    }

    pub fn create_topic(&mut self, name: &str, partitions: i32) {
        let prefix = name.rsplit_once('.').map_or(name, |(prefix, _)| prefix);
        let is_of_topic = |ledger: &str| ledger.strip_suffix(".0").is_some_and(|state| prefix.ends_with(state));
        let (_, ledger) = self.sinks.names.iter().find(|(name, _)| is_of_topic(name)).expect("its ledger was read");
        self.checker.on_topic(name, StateId { target: ledger.target, generation: ledger.generation });
        self.kafka.topics.entry(name.to_owned()).or_insert(vec![Log::default(); partitions as usize]);
    }

    pub fn delete_topic(&mut self, name: &str) {
        if self.kafka.topics.remove(name).is_some() {
            self.trace(format_args!("the topic {name} is deleted"));
            self.checker.on_deleted_topic(name, &self.api);
        }
    }

    /// Removes a stage's entries and fences its writers, unless an entry is not as given.
    pub fn remove_entries(&mut self, id: LedgerId, released: &Entries) -> bool {
        if self.sinks.entries(id, released.keys().cloned().collect()) != *released {
            return false;
        }
        self.trace(format_args!("{id:?} is removed"));
        self.delayed.retain(|(_, late)| late.ledger != id);
        let ledger = self.sinks.ledgers.entry(id).or_default();
        ledger.retain(|partition, _| !released.contains_key(partition));
        if ledger.is_empty() {
            self.sinks.ledgers.remove(&id);
        }
        self.checker.on_removed_ledger(id);
        true
    }

    /// The atomic write. It gives the entries of the change's partitions as they then stand, or fails for a deleted topic.
    fn execute(&mut self, transaction: Transaction) -> Option<Entries> {
        if transaction.rows.iter().any(|(_, row)| matches!(row, Row::Message(to, _) if self.kafka.log(to).is_none())) {
            return None;
        }
        let mut entries = self.sinks.entries(transaction.ledger, transaction.change.partitions());
        let decided = sinks::decide(&transaction, &entries);
        let Transaction { ledger, writer, shape, change, mut rows, .. } = transaction;
        self.trace(format_args!("{ledger:?} stored {} entries of {change:?}", decided.len()));

        if ledger.internal_stage.is_some() && matches!(change, Change::Claim(_)) {
            self.checker.on_claim(ledger.target, writer);
            // A claim in Kafka aborts the transactions of the partitions' earlier producers.
            self.delayed.retain(|(_, late)| {
                let is_fenced = late.change.partitions().iter().any(|partition| decided.contains_key(partition));
                late.ledger != ledger || !matches!(late.change, Change::Commit(_)) || !is_fenced
            });
        }
        rows.retain(|(origin, _)| origin.as_ref().map_or(!decided.is_empty(), |origin| decided.contains_key(origin)));
        if ledger.internal_stage.is_none() && ledger.target.query != QueryKind::Copy && !rows.is_empty() {
            self.trace(format_args!("{writer:?} wrote {:?}", Vec::from_iter(rows.iter().map(|(_, row)| row))));
        }
        self.checker.on_rows(ledger, writer, shape, &decided, &rows, &self.kafka);
        if ledger.internal_stage.is_none() && matches!(change, Change::Claim(_)) && !decided.is_empty() {
            self.sinks.shapes.insert(ledger.target, shape);
        }
        for (partition, after) in &decided {
            self.checker.on_entry(ledger, &change, partition, entries.get(partition), after, &self.kafka);
        }
        let mut written = BTreeSet::new();
        for (_, row) in rows {
            match row {
                Row::Message(to, record) => {
                    self.kafka.log_mut(&to).expect("the topic exists").records.push(record);
                    written.insert(to);
                }
                Row::Group(group) => _ = self.sinks.tables.entry(ledger.target).or_default().insert(group.key, group),
                Row::Deletion(key) => _ = self.sinks.tables.entry(ledger.target).or_default().remove(&key),
                Row::Copy { .. } => {}
            }
        }
        // Only in a changelog does a worker count the offsets that it has written.
        for partition in written.iter().filter(|partition| partition.topic.contains(".changelog-")) {
            let marker = Record { is_marker: true, ..Record::default() };
            self.kafka.log_mut(partition).expect("the topic exists").records.push(marker);
        }
        if !decided.is_empty() {
            self.sinks.ledgers.entry(ledger).or_default().extend(decided.clone());
        }
        entries.extend(decided);
        Some(entries)
    }
}
