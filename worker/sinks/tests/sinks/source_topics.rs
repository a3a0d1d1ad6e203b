//! What the source learns about topics and offsets, and does to them.

use lockstep_connector::source::TopicClient;
use lockstep_connector::{Error, Secrets};
use lockstep_crds::spec::{KafkaSource, PartitionOffset};
use lockstep_e2e::{Kafka, Record, eventually, unique};
use lockstep_kafka::KafkaTopicClient;

use crate::source::{numbered, partition, source, spec};

#[tokio::test]
async fn a_topic_that_is_created_again_has_another_identity() {
    let topic = Kafka::shared().topic(1);
    let source = source(&topic);
    let before = source.topics().await.unwrap().remove(&topic.name).unwrap();
    assert_eq!((before.identity.cluster_id.len(), before.identity.topic_id.len(), before.partitions), (22, 22, 1));
    topic.delete();
    assert!(source.topics().await.unwrap().is_empty());
    assert!(source.bounds(&[partition(&topic, 0)]).await.unwrap().is_empty());
    Kafka::shared().create_topic(&topic.name, 2, &[]).produce_values(1, ["a"]);
    let after = source.topics().await.unwrap().remove(&topic.name).unwrap();
    assert!(after.identity.differs_from(&before.identity));
    assert_eq!((after.identity.cluster_id, after.partitions), (before.identity.cluster_id, 2));
    assert_eq!(source.bounds(&[partition(&topic, 1)]).await.unwrap()[&partition(&topic, 1)].end, 1);
}

#[tokio::test]
async fn a_pattern_matches_whole_names_and_later_topics() {
    let kafka = Kafka::shared();
    let stem = unique("logs");
    let spec =
        KafkaSource { subscribe: None, subscribe_pattern: Some(format!("{stem}-[a-z]")), ..spec(&kafka.bootstrap, "") };
    let source = KafkaTopicClient::new(&spec, Secrets::default()).unwrap();
    assert!(source.topics().await.unwrap().is_empty());
    kafka.create_topic(&format!("{stem}-ab"), 1, &[]);
    kafka.create_topic(&format!("{stem}-a"), 1, &[]);
    eventually("the new topic", async || !source.topics().await.unwrap().is_empty()).await;
    assert_eq!(source.topics().await.unwrap().into_keys().collect::<Vec<_>>(), [format!("{stem}-a")]);
}

#[tokio::test]
async fn places_resolve_to_numbers() {
    let topic = Kafka::shared().topic(1);
    let now = chrono::Utc::now().timestamp_millis();
    topic.produce((0..4).map(|step| Record { timestamp: Some(now + step * 10), ..Record::new(0, "v") }));
    topic.delete_before(0, 1);
    let source = source(&topic);
    let at = |millis| PartitionOffset::At(chrono::DateTime::from_timestamp_millis(millis).unwrap());
    for (place, offset) in [
        (PartitionOffset::Earliest, 1),
        (PartitionOffset::Latest, 4),
        (PartitionOffset::Exact(23), 23),
        (at(-5), 1),
        (at(now + 20), 2),
        (at(now + 21), 3),
        (at(now + 31), 4),
    ] {
        let resolved = source.resolve(&[(partition(&topic, 0), place)].into()).await.unwrap();
        assert_eq!(resolved[&partition(&topic, 0)], offset, "{place:?}");
    }
    let places = [0, 1].map(|index| (partition(&topic, index), PartitionOffset::Latest));
    let error = source.resolve(&places.into()).await.unwrap_err();
    assert!(error.to_string().contains("partition 1"), "{error}");
}

#[tokio::test]
async fn own_topics_keep_their_records_until_trimmed_and_match_no_pattern() {
    let kafka = Kafka::shared();
    let stem = format!("lockstep.{}", unique("aggregation"));
    let spec =
        KafkaSource { subscribe: None, subscribe_pattern: Some(format!("{stem}.*")), ..spec(&kafka.bootstrap, "") };
    let source = KafkaTopicClient::new(&spec, Secrets::default()).unwrap();
    for (kind, compacted) in
        [("repartition-0", false), ("repartition-0", false), ("changelog-0", true), ("results", false)]
    {
        let name = format!("{stem}.{kind}");
        source.create_topic(&name, 2, 1, compacted).await.unwrap();
        source.check_topic(&name, compacted).await.unwrap();
        assert!(matches!(source.check_topic(&name, !compacted).await, Err(Error::Invalid(_))));
    }
    let expiring = kafka.create_topic(&format!("{stem}.events"), 1, &[]);
    assert!(source.check_topic(&expiring.name, false).await.unwrap_err().to_string().contains("retention.ms"));
    assert_eq!(source.topics().await.unwrap().into_keys().collect::<Vec<_>>(), [expiring.name]);

    let topic = kafka.existing_topic(&format!("{stem}.repartition-0"));
    topic.produce_values(1, numbered(0..5));
    source.trim(&[(partition(&topic, 0), 0), (partition(&topic, 1), 3)].into()).await.unwrap();
    assert_eq!(topic.watermarks(1), (3, 5));
    assert!(source.trim(&[(partition(&topic, 1), 6)].into()).await.is_err());
}

#[tokio::test]
async fn positions_are_copied_to_a_group() {
    let topic = Kafka::shared().topic(2);
    let group = unique("group");
    source(&topic).copy_positions(&group, &[(partition(&topic, 1), 42)].into()).await.unwrap();
    assert_eq!(topic.group_offsets(&group), [None, Some(42)]);
    assert_eq!(source(&topic).group_offsets(&group).await.unwrap(), [(partition(&topic, 1), 42)].into());
}
