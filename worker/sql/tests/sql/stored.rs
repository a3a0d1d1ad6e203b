//! What the stages keep in Kafka: that format 1 stays as it is, that a later one is refused, and that damage is safe.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::Duration;

use lockstep_sql::{Message, PartitionInput, Query, QueryInput, StagedQuery, StreamOptions};
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::fixture::{catalog, input, lines, records};
use crate::seeded::config;

const EVENTS: &str = "(SELECT timestamp, k, CAST(s AS INT) AS n FROM lines WHERE k = 'k0')";
const VALUES: [&str; 7] = ["3", "", "", "-5", "", "", "3"];

/// Between them, these have every kind of message, of entry, of partial aggregate and of value.
const QUERIES: [(&str, &str); 2] = [
    (
        "SELECT k, count(DISTINCT n) AS a, sum(n) AS b, var_pop(n) AS c, max_by(k, n) AS d, bit_or(n) AS e, \
         sort_array(collect_set(n)) AS f, approx_count_distinct(n) AS g, approx_percentile(n, 1) AS h, \
         avg(n * 1.5) AS i, unix_seconds(window.end) AS j FROM EVENTS GROUP BY k, window(timestamp, '1 minute')",
        r#"[{"k":"k0","a":2,"b":-2,"c":16.0,"d":"k0","e":-5,"f":[-5,3],"g":2,"h":3,"i":-1.50000,"j":1704448860}]"#,
    ),
    (
        "SELECT n, timestamp, map(k, array(n / 2, NULL)) AS m, struct(n * 1.5 AS d, n > 0 AS b) AS s FROM EVENTS WHERE n > 0",
        r#"[{"n":3,"timestamp":"2024-01-05T10:00:00.000Z","m":{"k0":[1.5,null]},"s":{"d":4.5,"b":true}}]"#,
    ),
];

static STAGED: LazyLock<[StagedQuery; 2]> = LazyLock::new(|| {
    let watermark = Some(("timestamp".to_owned(), Duration::from_secs(60)));
    let options = StreamOptions { watermark, deduplicate: vec!["n".to_owned()], ..StreamOptions::default() };
    let plan = |sql: &str| Query::plan_output(&catalog(), &sql.replace("EVENTS", EVENTS), &options);
    QUERIES.map(|(sql, _)| plan(sql).unwrap().staged().unwrap())
});

/// The records of each topic, by the number of its query, its kind, and the number of the stage that reads it.
type Topics = BTreeMap<(usize, String, usize), Vec<Message>>;

fn stored() -> Topics {
    let mut topics = Topics::new();
    for line in include_str!("../fixtures/topics-1.txt").lines() {
        let [query, kind, stage, key, value] = Vec::from_iter(line.split(' '))[..] else { panic!("{line}") };
        let message = Message { partition: 0, key: hex::decode(key).unwrap(), value: hex::decode(value).ok() };
        topics.entry((query.parse().unwrap(), kind.to_owned(), stage.parse().unwrap())).or_default().push(message);
    }
    topics
}

/// Runs one merge on a changelog and some messages, and gives what it adds to the changelog and what it sends on.
fn merge(
    staged: &StagedQuery,
    stage: usize,
    changelog: &[Message],
    sent: &[Message],
) -> Result<[Vec<Message>; 2], String> {
    let mut state = staged.state(stage, 0, 1);
    for entry in changelog.iter() {
        state.restore(&entry.key, entry.value.as_deref())?;
    }
    state.verify()?;
    let values = Vec::from_iter(sent.iter().filter_map(|message| message.value.as_deref()));
    let update = state.merge(&values, &[(("events".to_owned(), 0), false)].into(), false)?;
    Ok([update.changelog, update.forward])
}

/// The rows that the stages from `stage` on make of these messages.
fn finish(staged: &StagedQuery, stage: usize, messages: &[Message]) -> Result<String, String> {
    if stage < staged.shuffles() {
        return finish(staged, stage + 1, &merge(staged, stage, &[], messages)?[1]);
    }
    let results = QueryInput::new(Message::records(messages).unwrap(), 0);
    let (outcome, _) = staged.last().run(&results).map_err(|error| error.to_string())?;
    Ok(format!("[{}]", lines(&outcome).join(",")))
}

/// Reads one of the stored topics as the stage that follows it does. A changelog is given its own messages again.
fn open((query, kind, stage): &(usize, String, usize), records: &[Message]) -> Result<String, String> {
    let staged = &STAGED[*query];
    if kind == "messages" {
        return finish(staged, *stage, records);
    }
    let [_, sent] = merge(staged, *stage, records, &stored()[&(*query, "messages".to_owned(), *stage)])?;
    finish(staged, stage + 1, &sent)
}

#[test]
fn this_version_writes_format_1() {
    let mut written = String::new();
    for (query, staged) in STAGED.iter().enumerate() {
        let mut note = |kind: &str, stage: usize, messages: &[Message]| {
            for Message { key, value, .. } in messages {
                written +=
                    &format!("{query} {kind} {stage} {} {}\n", hex::encode(key), hex::encode(value.as_ref().unwrap()));
            }
        };
        let spans =
            [(("events".to_owned(), 0), PartitionInput { until: 7, is_idle: true, ..PartitionInput::default() })]
                .into();
        let split = staged.first(1).run(&input(&records(&VALUES)), &spans).unwrap();
        let mut messages = Vec::from_iter(split.sent.into_values().flat_map(|(messages, _)| messages));
        note("messages", 0, &messages);
        for stage in 0..staged.shuffles() {
            let [changelog, sent] = merge(staged, stage, &[], &messages).unwrap();
            note("changelog", stage, &changelog);
            note("messages", stage + 1, &sent);
            messages = sent;
        }
    }
    assert!(written == include_str!("../fixtures/topics-1.txt"), "a change of format needs a new number:\n{written}");
}

#[test]
fn format_1_opens() {
    let stored = stored();
    assert_eq!(stored.len(), 8);
    for (topic, records) in stored {
        let expected = match (&*topic.1, topic.2) {
            ("messages", _) => QUERIES[topic.0].1.to_owned(),
            // Every row has been seen.
            (_, 0) => "[]".to_owned(),
            // Only the sum shows that each value has now come twice.
            _ => QUERIES[topic.0].1.replace(r#""b":-2"#, r#""b":-4"#),
        };
        assert_eq!(open(&topic, &records), Ok(expected), "{topic:?}");
    }
}

#[test]
fn a_later_format_is_refused_in_every_record() {
    for (topic, records) in stored() {
        for index in 0..records.len() {
            let mut records = records.clone();
            let Message { key, value, .. } = &mut records[index];
            let versioned = if topic.1 == "changelog" { key } else { value.as_mut().unwrap() };
            versioned[0] = 2;
            let refusal = open(&topic, &records).unwrap_err();
            assert!(refusal.contains("has format 2, and this version of Lockstep reads format 1"), "{refusal}");
        }
    }
}

/// Among them are the largest and the least numbers.
const PIECES: &[&[u8]] = &[
    &[],
    &[0],
    &[1],
    &[0x3f],
    &[0x7f],
    &[0xff],
    &[0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1],
    &[0xfe, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1],
];

proptest! {
    #![proptest_config(config(1500))]

    #[test]
    fn damage_never_crashes_a_stage_and_never_passes_in_a_changelog(
        (topic, record, in_key) in (any::<Index>(), any::<Index>(), prop::bool::weighted(0.2)),
        edits in prop::collection::vec((any::<Index>(), select(&[0, 1, 1, 1, 1, 9, 999][..]), select(PIECES)), 1..3),
    ) {
        let stored = Vec::from_iter(stored());
        let (topic, good) = topic.get(&stored);
        let mut records = good.clone();
        let Message { key, value, .. } = record.get_mut(&mut records);
        let is_header = *key == [1, 4];
        let bytes = if in_key { key } else { value.as_mut().unwrap() };
        for (at, length, piece) in edits {
            let at = at.index(bytes.len() + 1);
            bytes.splice(at..bytes.len().min(at + length), piece.iter().copied());
        }
        let opened = open(topic, &records);
        prop_assert!(opened.is_err() || topic.1 == "messages" || is_header || records == *good);
    }
}
