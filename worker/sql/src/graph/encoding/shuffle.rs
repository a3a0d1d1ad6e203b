//! The records of a repartition topic, in format 2.
//!
//! A record has either many changes, or a watermark. Rows stay encoded one by one, and not as columns, because that
//! is how operators store them.

use std::collections::BTreeMap;
use std::sync::Arc;

use lockstep_state::NEVER;
use lockstep_wire::{DecodeResult, FORMAT, Reader, WireWriter};

use super::partition_of;
use crate::graph::change::{Change, RowInfo, SourcePartition, SourceRecords};

const CHANGES: u8 = 0;
const WATERMARK: u8 = 1;

/// What follows a change's operator and input: no source, that of the change before, or a topic and a partition.
const NO_SOURCE: u8 = 0;
const SAME_SOURCE: u8 = 1;
const NEW_SOURCE: u8 = 2;

/// A record takes no further change once it would be larger than this.
const RECORD_BYTES: usize = 256 << 10;

/// One input of one operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Port {
    pub operator: usize,
    /// 1 for the right side of a join, and otherwise 0.
    pub input: usize,
}

/// The topic that a record goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Destination {
    /// The repartition topic of the merge stage with this number.
    Stage(usize),
    Results,
}

/// A Kafka record that one stage writes for another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub destination: Destination,
    pub partition: i32,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

pub enum ShuffleRecord {
    Changes(Vec<(Port, Change)>),
    /// All that the sender has yet to send obeys this watermark. The sender is 0 for the first stage, and otherwise one
    /// more than the merge stage's number.
    Watermark {
        sender: usize,
        micros: i64,
    },
}

/// The record that tells every partition of a stage a sender's watermark.
pub fn watermark_messages(sender: usize, micros: i64, stage: usize, partitions: i32) -> impl Iterator<Item = Message> {
    let mut value = vec![FORMAT, WATERMARK];
    value.put_varint(sender as u64);
    value.put_zigzag(micros);
    let destination = Destination::Stage(stage);
    (0..partitions).map(move |partition| Message { destination, partition, key: Vec::new(), value: value.clone() })
}

/// A record that is being filled, and the source of its last change.
type OpenRecord = (Vec<u8>, Option<Arc<SourcePartition>>);

/// Packs changes into records, in their order, for the partitions that have their keys.
pub struct ShuffleWriter {
    partitions: i32,
    full: Vec<Message>,
    /// By stage and partition.
    open: BTreeMap<(usize, i32), OpenRecord>,
}

impl ShuffleWriter {
    pub fn new(partitions: i32) -> Self {
        Self { partitions, full: Vec::new(), open: BTreeMap::new() }
    }

    pub fn push(&mut self, stage: usize, port: Port, change: &Change) {
        let partition = partition_of(&change.key, self.partitions);
        let (record, last_source) = self.open.entry((stage, partition)).or_default();
        if !record.is_empty() && record.len() + change.key.len() + change.body.len() > RECORD_BYTES {
            self.full.push(message(stage, partition, std::mem::take(record)));
        }
        if record.is_empty() {
            record.extend([FORMAT, CHANGES]);
            *last_source = None;
        }
        record.put_varint((port.operator * 2 + port.input) as u64);
        match &change.info.source {
            None => record.push(NO_SOURCE),
            Some(source) => {
                if last_source.as_ref() == Some(&source.partition) {
                    record.push(SAME_SOURCE);
                } else {
                    record.push(NEW_SOURCE);
                    write_partition(&source.partition, record);
                    *last_source = Some(source.partition.clone());
                }
                record.put_zigzag(source.first_offset);
                record.put_varint(source.records);
            }
        }
        write_change(change, record);
    }

    pub fn finish(mut self) -> Vec<Message> {
        for ((stage, partition), (record, _)) in self.open {
            self.full.push(message(stage, partition, record));
        }
        self.full
    }
}

fn message(stage: usize, partition: i32, value: Vec<u8>) -> Message {
    Message { destination: Destination::Stage(stage), partition, key: Vec::new(), value }
}

pub fn write_partition((topic, index): &SourcePartition, out: &mut Vec<u8>) {
    out.put_bytes(topic.as_bytes());
    out.put_zigzag((*index).into());
}

pub fn read_partition(reader: &mut Reader) -> DecodeResult<Arc<SourcePartition>> {
    let topic = reader.text()?.to_owned();
    Ok(Arc::new((topic, i32::try_from(reader.zigzag()?).map_err(|_| "a partition is out of range")?)))
}

/// Writes all of a change but its source.
pub fn write_change(change: &Change, out: &mut Vec<u8>) {
    out.put_bytes(&change.key);
    out.put_bytes(&change.body);
    out.put_zigzag(change.info.weight);
    out.put_optional(change.info.event_time);
    out.put_optional(if change.info.closes_at == NEVER { None } else { Some(change.info.closes_at) });
}

pub fn read_change(reader: &mut Reader) -> DecodeResult<Change> {
    let key = reader.bytes()?.to_vec();
    let body = reader.bytes()?.to_vec();
    let mut info = RowInfo::new(reader.zigzag()?, reader.optional()?);
    info.closes_at = reader.optional()?.unwrap_or(NEVER);
    Ok(Change { key, body, info })
}

impl ShuffleRecord {
    /// Reads what follows the byte of the format.
    pub fn read(reader: &mut Reader) -> DecodeResult<Self> {
        match reader.byte()? {
            WATERMARK => Ok(Self::Watermark { sender: reader.varint()? as usize, micros: reader.zigzag()? }),
            CHANGES => read_changes(reader).map(Self::Changes),
            _ => Err("a record is of an unknown kind".into()),
        }
    }
}

fn read_changes(reader: &mut Reader) -> DecodeResult<Vec<(Port, Change)>> {
    let mut changes = Vec::new();
    let mut last_source = None;
    while !reader.0.is_empty() {
        let port = reader.varint()? as usize;
        let kind = reader.byte()?;
        if kind == NEW_SOURCE {
            last_source = Some(read_partition(reader)?);
        }
        let mut source = None;
        if kind != NO_SOURCE {
            let partition = last_source.clone().ok_or("a record has a row of no partition")?;
            source = Some(SourceRecords { partition, first_offset: reader.zigzag()?, records: reader.varint()? });
        }
        let mut change = read_change(reader)?;
        change.info.source = source;
        changes.push((Port { operator: port / 2, input: port % 2 }, change));
    }
    Ok(changes)
}
