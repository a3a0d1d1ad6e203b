//! Requests about topics, offsets and groups. Each blocks until it is answered or its time is up.

use std::collections::BTreeMap;
use std::ptr;
use std::time::{Duration, Instant};

use lockstep_protocol::Partition;
use rdkafka::{Offset, TopicPartitionList};

use super::client::{Event, error_of, poll};
use super::{Client, ClientError, ClientResult, ErrorCode, Owned, c_string, millis, slice, sys, text};

const TIMEOUT: Duration = Duration::from_secs(15);
/// The time that librdkafka has to report a timeout itself, together with what the other brokers answered.
const MARGIN: Duration = Duration::from_secs(5);
/// librdkafka uses freed memory if a group's coordinator comes up after a request for it has timed out. So it is never
/// left to time one out: the wait ends here, and the caller drops the client.
const NEVER: Duration = Duration::from_secs(3600);
/// How often a request that waits looks whether the client has broken, so that a wrong password fails at once.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Clone, Debug)]
pub struct TopicDescription {
    /// As Kafka's tools print it. Empty if the brokers are too old to have topic ids.
    pub id: String,
    pub internal: bool,
    /// For each partition, whether it has a leader.
    pub has_leader: BTreeMap<i32, bool>,
    /// The fewest replicas that any partition has.
    pub replicas: usize,
}

#[derive(Clone, Copy)]
pub enum OffsetSpec {
    Start,
    End,
    /// The first record at or after these milliseconds since 1970.
    Time(i64),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IsolationLevel {
    Committed,
    Uncommitted,
}

type Options = sys::rd_kafka_AdminOptions_t;

impl Client {
    /// Describes each topic, without creating any.
    pub fn describe(&self, topics: &[&str]) -> ClientResult<BTreeMap<String, ClientResult<TopicDescription>>> {
        let event = self.request_descriptions(topics, false)?;
        // SAFETY: The result is copied while its event lives.
        unsafe {
            let describe = |topic| {
                ClientError::read(sys::rd_kafka_TopicDescription_error(topic))?;
                let id = sys::rd_kafka_TopicDescription_topic_id(topic);
                let known =
                    sys::rd_kafka_Uuid_most_significant_bits(id) | sys::rd_kafka_Uuid_least_significant_bits(id) != 0;
                let id = if known { text(sys::rd_kafka_Uuid_base64str(id)) } else { String::new() };
                let led = items(topic, sys::rd_kafka_TopicDescription_partitions).map(|partition| {
                    let leader = sys::rd_kafka_TopicPartitionInfo_leader(partition);
                    (sys::rd_kafka_TopicPartitionInfo_partition(partition), !leader.is_null())
                });
                let replicas = items(topic, sys::rd_kafka_TopicDescription_partitions)
                    .map(|partition| items(partition, sys::rd_kafka_TopicPartitionInfo_replicas).count());
                Ok(TopicDescription {
                    replicas: replicas.min().unwrap_or(0),
                    id: id.replace('+', "-").replace('/', "_"),
                    internal: sys::rd_kafka_TopicDescription_is_internal(topic) != 0,
                    has_leader: led.collect(),
                })
            };
            let found = items(event.ptr().cast_const(), sys::rd_kafka_DescribeTopics_result_topics);
            Ok(found.map(|topic| (text(sys::rd_kafka_TopicDescription_name(topic)), describe(topic))).collect())
        }
    }

    /// Whether the brokers say that this login may not write the topic. Of one that does not exist they say nothing.
    pub fn is_unwritable(&self, topic: &str) -> ClientResult<bool> {
        let event = self.request_descriptions(&[topic], true)?;
        // SAFETY: The result is read while its event lives. librdkafka lists only operations that the enum has.
        unsafe {
            let is_unwritable = |topic| {
                let mut count = 0;
                let first = sys::rd_kafka_TopicDescription_authorized_operations(topic, &raw mut count);
                let write = sys::rd_kafka_AclOperation_t::RD_KAFKA_ACL_OPERATION_WRITE;
                slice(first, count).is_some_and(|allowed| !allowed.is_empty() && !allowed.contains(&write))
            };
            Ok(items(event.ptr().cast_const(), sys::rd_kafka_DescribeTopics_result_topics).any(is_unwritable))
        }
    }

    fn request_descriptions(&self, topics: &[&str], with_rights: bool) -> ClientResult<Event> {
        let names = topics.iter().map(|topic| c_string(topic)).collect::<ClientResult<Vec<_>>>()?;
        let mut names: Vec<_> = names.iter().map(|name| name.as_ptr()).collect();
        // SAFETY: The request copies the names.
        unsafe {
            let topics = sys::rd_kafka_TopicCollection_of_topic_names(names.as_mut_ptr(), names.len());
            let topics = Owned::new(topics, sys::rd_kafka_TopicCollection_destroy)?;
            self.call(|options, queue| {
                // Both values are in the option's range.
                _ = ClientError::take(sys::rd_kafka_AdminOptions_set_include_authorized_operations(
                    options,
                    with_rights.into(),
                ));
                sys::rd_kafka_DescribeTopics(self.ptr(), topics.ptr(), options, queue);
            })
        }
    }

    /// An offset for each partition, with one request for each leader. A time after the last record gives -1.
    ///
    /// Ask only about partitions that this client has just seen to have a leader. librdkafka looks for any other on the
    /// calling thread, and there races its own thread for the request.
    pub fn offsets<'a>(
        &self,
        lookups: impl IntoIterator<Item = (&'a Partition, OffsetSpec)>,
        isolation: IsolationLevel,
    ) -> ClientResult<BTreeMap<Partition, ClientResult<i64>>> {
        let list = list(lookups.into_iter().map(|(partition, lookup)| match lookup {
            OffsetSpec::Start => (partition, Offset::Beginning),
            OffsetSpec::End => (partition, Offset::End),
            OffsetSpec::Time(millis) => (partition, Offset::Offset(millis.max(0))),
        }))?;
        if list.count() == 0 {
            return Ok(BTreeMap::new());
        }
        let level = match isolation {
            IsolationLevel::Committed => sys::rd_kafka_IsolationLevel_t::RD_KAFKA_ISOLATION_LEVEL_READ_COMMITTED,
            IsolationLevel::Uncommitted => sys::rd_kafka_IsolationLevel_t::RD_KAFKA_ISOLATION_LEVEL_READ_UNCOMMITTED,
        };
        // SAFETY: The request copies the list, and the result is copied while its event lives.
        unsafe {
            let event = self.call(|options, queue| {
                // Both levels are in the option's range.
                _ = ClientError::take(sys::rd_kafka_AdminOptions_set_isolation_level(options, level));
                sys::rd_kafka_ListOffsets(self.ptr(), list.ptr(), options, queue);
            })?;
            let found = items(event.ptr().cast_const(), sys::rd_kafka_ListOffsets_result_infos).map(|info| {
                let element = &*sys::rd_kafka_ListOffsetsResultInfo_topic_partition(info);
                (
                    Partition::new(text(element.topic), element.partition),
                    ClientError::check(element.err).map(|()| element.offset),
                )
            });
            Ok(found.collect())
        }
    }

    /// Every offset that a consumer group has committed.
    pub fn group_offsets(&self, group: &str) -> ClientResult<BTreeMap<Partition, i64>> {
        let group = c_string(group)?;
        let mut offsets = BTreeMap::new();
        // SAFETY: The request copies the name, and the result is copied while its event lives.
        unsafe {
            let request = sys::rd_kafka_ListConsumerGroupOffsets_new(group.as_ptr(), ptr::null());
            let request = Owned::new(request, sys::rd_kafka_ListConsumerGroupOffsets_destroy)?;
            let event = self.call_within(NEVER, |options, queue| {
                sys::rd_kafka_ListConsumerGroupOffsets(self.ptr(), &mut request.ptr(), 1, options, queue);
            })?;
            for group in items(event.ptr().cast_const(), sys::rd_kafka_ListConsumerGroupOffsets_result_groups) {
                ClientError::read(sys::rd_kafka_group_result_error(group))?;
                let list = sys::rd_kafka_group_result_partitions(group);
                first_error(list)?;
                let elements = list.as_ref().and_then(|list| slice(list.elems, usize::try_from(list.cnt).ok()?));
                let committed = elements.into_iter().flatten().filter(|element| element.offset >= 0);
                offsets.extend(committed.map(|at| (Partition::new(text(at.topic), at.partition), at.offset)));
            }
        }
        Ok(offsets)
    }

    /// Sets offsets of a consumer group that has no members.
    pub fn set_group_offsets(&self, group: &str, offsets: &BTreeMap<Partition, i64>) -> ClientResult<()> {
        let group = c_string(group)?;
        let list = list(offsets.iter().map(|(partition, &offset)| (partition, Offset::Offset(offset))))?;
        // SAFETY: The request copies its arguments, and the result is read while its event lives.
        unsafe {
            let request = sys::rd_kafka_AlterConsumerGroupOffsets_new(group.as_ptr(), list.ptr());
            let request = Owned::new(request, sys::rd_kafka_AlterConsumerGroupOffsets_destroy)?;
            let event = self.call_within(NEVER, |options, queue| {
                sys::rd_kafka_AlterConsumerGroupOffsets(self.ptr(), &mut request.ptr(), 1, options, queue);
            })?;
            for group in items(event.ptr().cast_const(), sys::rd_kafka_AlterConsumerGroupOffsets_result_groups) {
                ClientError::read(sys::rd_kafka_group_result_error(group))?;
                first_error(sys::rd_kafka_group_result_partitions(group))?;
            }
            Ok(())
        }
    }

    /// Deletes each partition's records before an offset. As for [`Client::offsets`], each is to have a leader.
    pub fn delete_records(&self, offsets: &BTreeMap<Partition, i64>) -> ClientResult<()> {
        let list = list(offsets.iter().map(|(partition, &offset)| (partition, Offset::Offset(offset))))?;
        // SAFETY: The request copies the list, and the result is read while its event lives.
        unsafe {
            let request = Owned::new(sys::rd_kafka_DeleteRecords_new(list.ptr()), sys::rd_kafka_DeleteRecords_destroy)?;
            let event = self.call(|options, queue| {
                sys::rd_kafka_DeleteRecords(self.ptr(), &mut request.ptr(), 1, options, queue)
            })?;
            first_error(sys::rd_kafka_DeleteRecords_result_offsets(event.ptr()))
        }
    }

    /// Creates a topic with the brokers' default for each number that is not given.
    pub fn create_topic(
        &self,
        topic: &str,
        partitions: Option<i32>,
        replicas: Option<i32>,
        settings: &[(&str, &str)],
    ) -> ClientResult<()> {
        let name = c_string(topic)?;
        let mut cause = [0; 256];
        // SAFETY: The calls copy their arguments, and the result is read while its event lives.
        unsafe {
            let request = sys::rd_kafka_NewTopic_new(
                name.as_ptr(),
                partitions.unwrap_or(-1),
                replicas.unwrap_or(-1),
                cause.as_mut_ptr(),
                cause.len(),
            );
            let request = Owned::new(request, sys::rd_kafka_NewTopic_destroy)?;
            for (name, value) in settings {
                let name = c_string(name)?;
                let value = c_string(value)?;
                ClientError::check(sys::rd_kafka_NewTopic_set_config(request.ptr(), name.as_ptr(), value.as_ptr()))?;
            }
            let event = self
                .call(|options, queue| sys::rd_kafka_CreateTopics(self.ptr(), &mut request.ptr(), 1, options, queue))?;
            first_topic_error(items(event.ptr().cast_const(), sys::rd_kafka_CreateTopics_result_topics))
        }
    }

    pub fn delete_topic(&self, topic: &str) -> ClientResult<()> {
        let name = c_string(topic)?;
        // SAFETY: The calls copy their arguments, and the result is read while its event lives.
        unsafe {
            let request = Owned::new(sys::rd_kafka_DeleteTopic_new(name.as_ptr()), sys::rd_kafka_DeleteTopic_destroy)?;
            let event = self
                .call(|options, queue| sys::rd_kafka_DeleteTopics(self.ptr(), &mut request.ptr(), 1, options, queue))?;
            first_topic_error(items(event.ptr().cast_const(), sys::rd_kafka_DeleteTopics_result_topics))
        }
    }

    /// A topic's settings, defaults included.
    pub fn topic_settings(&self, topic: &str) -> ClientResult<BTreeMap<String, String>> {
        let name = c_string(topic)?;
        let mut settings = BTreeMap::new();
        // SAFETY: The request copies the name, and the result is copied while its event lives.
        unsafe {
            let request =
                sys::rd_kafka_ConfigResource_new(sys::rd_kafka_ResourceType_t::RD_KAFKA_RESOURCE_TOPIC, name.as_ptr());
            let request = Owned::new(request, sys::rd_kafka_ConfigResource_destroy)?;
            let event = self.call(|options, queue| {
                sys::rd_kafka_DescribeConfigs(self.ptr(), &mut request.ptr(), 1, options, queue)
            })?;
            for resource in items(event.ptr().cast_const(), sys::rd_kafka_DescribeConfigs_result_resources) {
                ClientError::check(sys::rd_kafka_ConfigResource_error(resource))?;
                settings.extend(items(resource, sys::rd_kafka_ConfigResource_configs).map(|entry| {
                    (text(sys::rd_kafka_ConfigEntry_name(entry)), text(sys::rd_kafka_ConfigEntry_value(entry)))
                }));
            }
        }
        Ok(settings)
    }

    /// Changes these settings of a topic, and leaves its others as they are.
    pub fn set_topic_settings(&self, topic: &str, settings: &[(&str, &str)]) -> ClientResult<()> {
        let name = c_string(topic)?;
        // SAFETY: The request copies each text, and the result is read while its event lives.
        unsafe {
            let request =
                sys::rd_kafka_ConfigResource_new(sys::rd_kafka_ResourceType_t::RD_KAFKA_RESOURCE_TOPIC, name.as_ptr());
            let request = Owned::new(request, sys::rd_kafka_ConfigResource_destroy)?;
            for (name, value) in settings {
                ClientError::take(sys::rd_kafka_ConfigResource_add_incremental_config(
                    request.ptr(),
                    c_string(name)?.as_ptr(),
                    sys::rd_kafka_AlterConfigOpType_t::RD_KAFKA_ALTER_CONFIG_OP_TYPE_SET,
                    c_string(value)?.as_ptr(),
                ))?;
            }
            let event = self.call(|options, queue| {
                sys::rd_kafka_IncrementalAlterConfigs(self.ptr(), &mut request.ptr(), 1, options, queue)
            })?;
            for resource in items(event.ptr().cast_const(), sys::rd_kafka_IncrementalAlterConfigs_result_resources) {
                ClientError::check(sys::rd_kafka_ConfigResource_error(resource))?;
            }
        }
        Ok(())
    }

    fn call(&self, send: impl FnOnce(*mut Options, *mut sys::rd_kafka_queue_t)) -> ClientResult<Event> {
        self.call_within(TIMEOUT, send)
    }

    /// Sends one request, whose result is then the only event that its queue can get. librdkafka counts references to
    /// the queue, so a request may outlive the wait for it.
    fn call_within(
        &self,
        timeout: Duration,
        send: impl FnOnce(*mut Options, *mut sys::rd_kafka_queue_t),
    ) -> ClientResult<Event> {
        let queue = self.new_queue()?;
        let began = Instant::now();
        // SAFETY: The options are new, and a request copies them. No room is offered for an error's text.
        let options = unsafe {
            let options = sys::rd_kafka_AdminOptions_new(self.ptr(), sys::rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_ANY);
            let options = Owned::new(options, sys::rd_kafka_AdminOptions_destroy)?;
            ClientError::check(sys::rd_kafka_AdminOptions_set_request_timeout(
                options.ptr(),
                millis(timeout),
                ptr::null_mut(),
                0,
            ))?;
            options
        };
        send(options.ptr(), queue.ptr());
        while began.elapsed() < TIMEOUT + MARGIN {
            match poll(&queue, POLL_INTERVAL) {
                Some(event) => return error_of(&event).map(|()| event).map_err(|failure| self.explain(failure)),
                None => self.check()?,
            }
        }
        Err(self.explain(ClientError::new(ErrorCode::OperationTimedOut, "the brokers did not answer")))
    }
}

/// # Safety
/// `owner` is alive for as long as the items are used, and is of the kind that `get` expects.
unsafe fn items<'a, O, T: 'a>(
    owner: *const O,
    get: unsafe extern "C" fn(*const O, *mut usize) -> *mut *const T,
) -> impl Iterator<Item = *const T> + use<'a, O, T> {
    let mut count = 0;
    unsafe {
        let first = get(owner, &raw mut count);
        slice::<'a>(first.cast_const(), count).unwrap_or_default().iter().copied()
    }
}

/// # Safety
/// `list` is null or alive.
unsafe fn first_error(list: *const sys::rd_kafka_topic_partition_list_t) -> ClientResult<()> {
    let elements = unsafe { list.as_ref().and_then(|list| slice(list.elems, usize::try_from(list.cnt).ok()?)) };
    for element in elements.unwrap_or_default() {
        ClientError::check(element.err)?;
    }
    Ok(())
}

/// # Safety
/// The results are alive.
unsafe fn first_topic_error(results: impl Iterator<Item = *const sys::rd_kafka_topic_result_t>) -> ClientResult<()> {
    for topic in results {
        unsafe {
            if let Err(failure) = ClientError::check(sys::rd_kafka_topic_result_error(topic)) {
                return Err(ClientError::new(failure.code, text(sys::rd_kafka_topic_result_error_string(topic))));
            }
        }
    }
    Ok(())
}

fn list<'a>(elements: impl Iterator<Item = (&'a Partition, Offset)>) -> ClientResult<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for (partition, offset) in elements {
        // The wrapper panics on a NUL in the name.
        c_string(&partition.topic)?;
        (list.add_partition(&partition.topic, partition.index).set_offset(offset))
            .map_err(|error| ClientError::new(ErrorCode::InvalidArgument, error.to_string()))?;
    }
    Ok(list)
}
