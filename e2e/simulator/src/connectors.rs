//! The clients through which a simulated worker reaches the world. Any call may take a while, in either direction.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use lockstep_connector::lookup::TableLookup;
use lockstep_connector::sink::{Rejection, Sink, SinkBatch, SinkContext, Writer};
use lockstep_connector::source::{Fetched, ReadLimits, Reader, TopicClient};
use lockstep_connector::stage_ledgers::StageLedgers;
use lockstep_connector::table::TableReader;
use lockstep_connector::{Error, Result, Secrets};
use lockstep_crds::spec::{KafkaSource, PartitionOffset, Table, Wasm};
use lockstep_protocol::{Change, Cursor, Entries, LogBounds, Partition, Topic, Topics};
use lockstep_runtime::{Clock, Connectors};
use tokio_util::sync::CancellationToken;

use crate::kafka::{Kafka, SOURCE};
use crate::process::ProcessHandle;
use crate::sinks::{self, LedgerId, Transaction};
use crate::spec::{Quality, RevisionId, RevisionSpec, Shape, Target};
use crate::stage_ledgers::SimulatedStageLedgers;
use crate::table::SimulatedTable;
use crate::time::TICK;
use crate::world::{SharedWorld, World};

/// A worker's link to Kafka and the sinks.
#[derive(Clone)]
pub struct Network {
    pub world: SharedWorld,
    pub process: ProcessHandle,
}

impl Network {
    /// Now and then a request or a reply is on its way for long enough that a fault can come in between.
    pub async fn latency(&self) {
        let ticks = {
            let random = &mut self.world.lock().random;
            if random.percent(15) { random.within(1..=4) } else { 0 }
        };
        self.process.sleep(TICK * ticks as u32).await;
    }

    /// Waits until the deadline, or until the linger has passed since a record arrived.
    async fn wait_for_batch(&self, cursors: &BTreeMap<Partition, Cursor>, limits: &ReadLimits) {
        let mut deadline = limits.deadline;
        if let Some(linger) = limits.linger {
            while self.process.now() < deadline && !self.world.lock().kafka.can_close_batch(cursors, 1) {
                self.process.sleep(TICK).await;
            }
            deadline = deadline.min(self.process.now() + linger);
        }
        self.process.sleep_until(deadline).await;
    }

    async fn call_kafka<T>(&self, call: impl FnOnce(&mut Kafka) -> T) -> Result<T> {
        self.call(|world| call(&mut world.kafka)).await
    }

    /// A request to Kafka that touches more of the world than the topics.
    pub async fn call<T>(&self, call: impl FnOnce(&mut World) -> T) -> Result<T> {
        let answer = {
            let mut world = self.world.lock();
            if world.kafka.down.holds(world.now) { None } else { Some(call(&mut world)) }
        };
        self.latency().await;
        answer.ok_or_else(|| Error::Outage("Kafka is down".to_owned()))
    }
}

pub struct SimulatedConnectors {
    pub network: Network,
    /// The UID of the worker's pod.
    pub pod: u64,
    pub revision: RevisionId,
    pub spec: RevisionSpec,
}

impl SimulatedConnectors {
    /// The target of the output that this name, of an output, a ledger or a table, starts with.
    fn target(&self, name: &str) -> Target {
        *self.spec.targets.iter().find(|target| name.starts_with(target.output)).expect("the spec has the output")
    }

    fn open(&self, ledger: LedgerId) -> Box<dyn Sink> {
        Box::new(SimulatedSink {
            network: self.network.clone(),
            ledger,
            pod: self.pod,
            revision: self.revision,
            shape: self.spec.shape,
            is_slow: self.spec.quality == Quality::Slow,
        })
    }
}

#[async_trait]
impl Connectors for SimulatedConnectors {
    fn topic_client(&self, spec: &KafkaSource, _: &Secrets) -> Result<Arc<dyn TopicClient>> {
        let topics = spec.named_topics().into_iter().map(str::to_owned).collect();
        Ok(Arc::new(SimulatedTopicClient { network: self.network.clone(), topics }))
    }

    fn sink(&self, context: &SinkContext, _: bool) -> Result<Box<dyn Sink>> {
        Ok(self.open(LedgerId { target: self.target(&context.output.name), internal_stage: None, generation: None }))
    }

    fn internal_topic_sink(&self, context: &SinkContext, _: &str) -> Result<Box<dyn Sink>> {
        let ledger = LedgerId::internal(self.target(&context.output.name), &context.output.name);
        self.network.world.lock().sinks.names.insert(context.output.name.clone(), ledger);
        Ok(self.open(ledger))
    }

    fn stage_ledgers(&self, _: &str, _: &KafkaSource, _: &Secrets) -> Result<Box<dyn StageLedgers>> {
        Ok(Box::new(SimulatedStageLedgers {
            network: self.network.clone(),
            revision: self.revision,
            shape: self.spec.shape,
        }))
    }

    fn dead_letter_writer(&self, _: &SinkContext) -> Result<Box<dyn Writer>> {
        Err(Error::Invalid("the simulator has no dead letters".to_owned()))
    }

    /// There are no static tables, so this is a rebuild that reads its target.
    async fn read_table(&self, table: &Table, _: &Secrets) -> Result<Box<dyn TableReader>> {
        Ok(Box::new(SimulatedTable::open(self.network.clone(), self.target(&table.name))))
    }

    async fn open_lookup(&self, _: &Table, _: &Secrets) -> Result<Box<dyn TableLookup>> {
        Err(Error::Invalid("the simulator has no lookup tables".to_owned()))
    }

    async fn load_module(&self, _: &Wasm, _: &Secrets, _: usize) -> Result<Vec<u8>> {
        Err(Error::Invalid("the simulator has no functions".to_owned()))
    }
}

struct SimulatedTopicClient {
    network: Network,
    topics: Vec<String>,
}

#[async_trait]
impl TopicClient for SimulatedTopicClient {
    async fn topics(&self) -> Result<Topics> {
        let describe = |kafka: &Kafka, name: &String| {
            Some((name.clone(), Topic { partitions: kafka.topics.get(name)?.len() as i32, ..Topic::default() }))
        };
        self.network.call_kafka(|kafka| self.topics.iter().filter_map(|name| describe(kafka, name)).collect()).await
    }

    async fn bounds(&self, partitions: &[Partition]) -> Result<BTreeMap<Partition, LogBounds>> {
        let look_up = |kafka: &Kafka, partition: &Partition| Some((partition.clone(), kafka.log(partition)?.bounds()));
        self.network.call_kafka(|kafka| partitions.iter().filter_map(|at| look_up(kafka, at)).collect()).await
    }

    async fn resolve(&self, offsets: &BTreeMap<Partition, PartitionOffset>) -> Result<BTreeMap<Partition, i64>> {
        let resolve = |kafka: &Kafka, partition: &Partition, offset: PartitionOffset| {
            let log = kafka.log(partition)?;
            Some(match offset {
                PartitionOffset::Earliest => log.start,
                PartitionOffset::Latest => log.end(),
                PartitionOffset::Exact(offset) => offset,
                PartitionOffset::At(_) => unreachable!("no simulated spec names a time"),
            })
        };
        let all = |kafka: &mut Kafka| -> Option<_> {
            offsets.iter().map(|(at, &offset)| Some((at.clone(), resolve(kafka, at, offset)?))).collect()
        };
        self.network.call_kafka(all).await?.ok_or_else(|| Error::Outage("a topic has been deleted".to_owned()))
    }

    async fn copy_positions(&self, _: &str, _: &BTreeMap<Partition, i64>) -> Result<()> {
        self.network.call_kafka(|_| ()).await
    }

    async fn group_offsets(&self, _: &str) -> Result<BTreeMap<Partition, i64>> {
        self.network.call_kafka(|_| BTreeMap::new()).await
    }

    async fn create_topic(&self, name: &str, partitions: i32, _: usize, _: bool) -> Result<()> {
        self.network.call(|world| world.create_topic(name, partitions)).await
    }

    async fn list_topics(&self, prefix: &str) -> Result<Vec<String>> {
        let list = |kafka: &mut Kafka| kafka.topics.keys().filter(|name| name.starts_with(prefix)).cloned().collect();
        self.network.call_kafka(list).await
    }

    async fn delete_topics(&self, names: &[String]) -> Result<()> {
        for name in names {
            self.network.call(|world| world.delete_topic(name)).await?;
        }
        Ok(())
    }

    async fn compact_promptly(&self, _: &str) -> Result<Option<String>> {
        Ok(None)
    }

    async fn check_topic(&self, _: &str, _: bool) -> Result<()> {
        Ok(())
    }

    async fn replicas(&self, _: &KafkaSource, _: Option<&str>) -> Result<usize> {
        Ok(1)
    }

    async fn replication_warning(&self, _: &str, _: usize) -> Result<Option<String>> {
        Ok(None)
    }

    async fn tombstone_retention(&self, _: &str) -> Result<Option<Duration>> {
        Ok(None)
    }

    async fn trim(&self, positions: &BTreeMap<Partition, i64>) -> Result<()> {
        let trim = |kafka: &mut Kafka| {
            for (partition, &position) in positions {
                if let Some(log) = kafka.log_mut(partition).filter(|log| position <= log.end()) {
                    log.start = log.start.max(position);
                }
            }
        };
        self.network.call_kafka(trim).await
    }

    fn reader(&self, _: bool) -> Arc<dyn Reader> {
        Arc::new(self.network.clone())
    }
}

#[async_trait]
impl Reader for Network {
    async fn read(
        &self,
        cursors: &BTreeMap<Partition, Cursor>,
        limits: &ReadLimits,
        close: &CancellationToken,
    ) -> Result<Fetched> {
        if !self.world.lock().kafka.can_close_batch(cursors, limits.max_records) {
            close.run_until_cancelled(self.wait_for_batch(cursors, limits)).await;
        }
        if cursors.is_empty() {
            return Ok(self.world.lock().kafka.read(cursors, limits.max_records, 0));
        }
        let first_turn = self.world.lock().random.within(0..=cursors.len() as u64) as usize;
        let fetched = self.call_kafka(|kafka| kafka.read(cursors, limits.max_records, first_turn)).await?;
        if fetched.full {
            self.world.lock().checker.counts.full_batches += 1;
        }
        Ok(fetched)
    }
}

struct SimulatedSink {
    network: Network,
    ledger: LedgerId,
    pod: u64,
    revision: RevisionId,
    shape: Shape,
    is_slow: bool,
}

impl SimulatedSink {
    fn outage() -> Error {
        Error::Outage("the sink did not answer".to_owned())
    }

    /// A handover takes a moment, which few faults would meet by chance. So some of its writes bring one on.
    async fn risk_fault_in_handover(&self, change: &Change) {
        let is_struck = {
            let world = &mut *self.network.world.lock();
            let is_of_handover = match change {
                Change::Claim(claim) => claim.rebuild.is_some(),
                Change::Commit(_) => {
                    world.sinks.entries(self.ledger, change.partitions()).values().any(|entry| entry.rebuild.is_some())
                }
                _ => false,
            };
            let is_struck = is_of_handover && world.random.percent(world.handover_fault_percent);
            world.struck_in_handover.extend(is_struck.then_some(self.pod));
            is_struck
        };
        if is_struck {
            self.network.process.sleep(Duration::from_secs(1)).await;
        }
    }

    /// Turns a batch into rows, which for a slow revision takes a second.
    async fn rows_of(&self, batch: &SinkBatch) -> Vec<(Option<Partition>, sinks::Row)> {
        let rows = sinks::rows_of(batch, self.ledger);
        // Rows without origins are made from the source if the first stage sends them.
        let is_from_source = |origin: &Option<Partition>| match origin {
            Some(origin) => origin.topic == SOURCE,
            None => self.ledger.internal_stage == Some(0),
        };
        if self.is_slow && rows.iter().any(|(origin, _)| is_from_source(origin)) {
            self.network.process.sleep(Duration::from_secs(1)).await;
        }
        rows
    }
}

#[async_trait]
impl Sink for SimulatedSink {
    async fn read(&mut self) -> Result<Entries> {
        let entries = {
            let world = self.network.world.lock();
            if world.is_down(self.ledger) {
                return Err(Self::outage());
            }
            world.sinks.ledgers.get(&self.ledger).cloned().unwrap_or_default()
        };
        self.network.latency().await;
        Ok(entries)
    }

    async fn apply(&mut self, change: &Change, batch: Option<&SinkBatch>) -> Result<Entries> {
        let rows = match batch {
            Some(batch) => self.rows_of(batch).await,
            None => Vec::new(),
        };
        self.risk_fault_in_handover(change).await;
        self.network.latency().await;
        let is_whole = batch.is_some_and(|batch| batch.origins.is_none());
        let transaction = Transaction {
            ledger: self.ledger,
            writer: self.revision,
            shape: self.shape,
            change: change.clone(),
            rows,
            is_whole,
        };
        let reply = self.network.world.lock().send(transaction);
        self.network.latency().await;
        reply.ok_or_else(Self::outage)
    }

    async fn rehearse(&mut self, batch: &SinkBatch) -> Result<Vec<Rejection>> {
        let rows = self.rows_of(batch).await;
        let world = &mut *self.network.world.lock();
        if world.is_down(self.ledger) {
            return Err(Self::outage());
        }
        world.checker.on_rehearsal(self.ledger.target, self.revision, &rows, world.now);
        Ok(Vec::new())
    }

    async fn other_outputs(&mut self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    fn how_to_clear(&self) -> String {
        "choose another seed".to_owned()
    }
}
