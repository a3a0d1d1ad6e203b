//! What the stages keep in Kafka: that format 1 opens, that format 2 stays as it is, that a later one is refused, and that damage is safe.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::Duration;

use lockstep_sql::{
    BranchProgress, Destination, MergeInput, MergeProgress, Message, Query, QueryInput, SinkKind, StagedQuery,
    StreamOptions,
};
use lockstep_state::{ChangelogRecord, State};
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::fixture::{catalog, input, lines, records};
use crate::seeded::config;

const EVENTS: &str = "(SELECT timestamp, k, CAST(s AS INT) AS n FROM lines WHERE k = 'k0')";
const VALUES: [&str; 7] = ["3", "", "", "-5", "", "", "3"];

/// Between them, these have every kind of message, of entry, of partial aggregate and of value. Format 1 has the first two.
const QUERIES: [(&str, &str); 3] = [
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
    (
        "SELECT s.k, s.rows, t.most, t.earlier FROM \
         (SELECT k, count(DISTINCT n) AS rows FROM EVENTS GROUP BY k, session_window(timestamp, '1 minute')) s LEFT JOIN \
         (SELECT k, max(n) AS most, min(earlier) AS earlier, max(current_date()) AS day FROM \
           (SELECT *, lag(n) OVER (PARTITION BY k ORDER BY timestamp) AS earlier FROM EVENTS ORDER BY timestamp LIMIT 5) \
          GROUP BY k) t ON s.k = t.k AND t.day IS NOT NULL",
        r#"[{"k":"k0","rows":2,"most":3,"earlier":-5}]"#,
    ),
];

static STAGED: LazyLock<[StagedQuery; 3]> = LazyLock::new(|| {
    let watermark = Some(("timestamp".to_owned(), Duration::from_secs(60)));
    let single = StreamOptions { watermark, deduplicate: vec!["n".to_owned()], ..StreamOptions::default() };
    let graph = StreamOptions { sink: SinkKind::Table { keys: vec!["most".to_owned()] }, ..StreamOptions::default() };
    let plan = |sql: &str, options| Query::plan_output(&catalog(), &sql.replace("EVENTS", EVENTS), options);
    [0, 1, 2].map(|query| plan(QUERIES[query].0, if query < 2 { &single } else { &graph }).unwrap().staged().unwrap())
});

/// A topic: the number of its query, its kind, and the number of the stage that reads it.
type Topic = (usize, String, usize);

type Topics = BTreeMap<Topic, Vec<ChangelogRecord>>;

const FIXTURES: [&str; 2] = [include_str!("../fixtures/topics-1.txt"), include_str!("../fixtures/topics-2.txt")];

fn stored(format: usize) -> Topics {
    let mut topics = Topics::new();
    for line in FIXTURES[format - 1].lines().filter(|line| !line.contains(" fingerprint ")) {
        let [query, kind, stage, key, value] = Vec::from_iter(line.split(' '))[..] else { panic!("{line}") };
        let record = ChangelogRecord { key: hex::decode(key).unwrap(), value: hex::decode(value).ok() };
        topics.entry((query.parse().unwrap(), kind.to_owned(), stage.parse().unwrap())).or_default().push(record);
    }
    topics
}

fn destination(staged: &StagedQuery, stage: usize) -> Destination {
    if stage < staged.merge_stages() { Destination::Stage(stage) } else { Destination::Results }
}

fn messages(staged: &StagedQuery, stage: usize, records: &[ChangelogRecord]) -> Vec<Message> {
    let message = |record: &ChangelogRecord| Message {
        destination: destination(staged, stage),
        partition: 0,
        key: record.key.clone(),
        value: record.value.clone().unwrap(),
    };
    records.iter().map(message).collect()
}

/// Runs one merge on a changelog and on those of the messages that are for it, which it replaces by what it sends on.
/// Gives what it adds to the changelog.
fn merge(
    staged: &StagedQuery,
    stage: usize,
    changelog: &[ChangelogRecord],
    sent: &mut Vec<Message>,
) -> Result<Vec<ChangelogRecord>, String> {
    let mut state = State::default();
    for record in changelog {
        state.restore(&record.key, record.value.as_deref()).map_err(|error| error.0)?;
    }
    state.verify().map_err(|error| error.0)?;
    let own = Vec::from_iter(sent.extract_if(.., |message| message.destination == Destination::Stage(stage)));
    let input = MergeInput {
        partition: 0,
        messages: &Vec::from_iter(own.iter().map(|message| &message.value[..])),
        progress: MergeProgress::default(),
        end: None,
        skips_failed_rows: false,
        retries_failed_rows: false,
        budget_bytes: 1 << 20,
        query: &input(&[]),
    };
    let output = staged.merge(stage, 1).run(&state, &input).map_err(|error| error.to_string())?;
    sent.extend(output.messages);
    Ok(output.changelog)
}

/// The rows that the stages from `first` on make of these messages.
fn finish(staged: &StagedQuery, first: usize, mut sent: Vec<Message>) -> Result<String, String> {
    for stage in first..staged.merge_stages() {
        merge(staged, stage, &[], &mut sent)?;
    }
    let results = QueryInput::new(Message::records(&sent).unwrap(), 0);
    let (outcome, removed) = staged.last().run(&results).map_err(|error| error.to_string())?;
    let rows = lines(&outcome).into_iter().zip(removed).filter(|(_, removed)| !removed).map(|(line, _)| line);
    Ok(format!("[{}]", Vec::from_iter(rows).join(",")))
}

/// Reads one of the stored topics as the stage that follows it does. A changelog is given its own messages again.
fn open(all: &Topics, (query, kind, stage): &Topic, records: &[ChangelogRecord]) -> Result<String, String> {
    let staged = &STAGED[*query];
    if kind == "messages" {
        return finish(staged, *stage, messages(staged, *stage, records));
    }
    let mut sent = messages(staged, *stage, &all[&(*query, "messages".to_owned(), *stage)]);
    merge(staged, *stage, records, &mut sent)?;
    finish(staged, stage + 1, sent)
}

#[test]
fn this_version_writes_format_2() {
    let mut written = String::new();
    for (query, staged) in STAGED.iter().enumerate() {
        written += &format!("{query} fingerprint {}\n", staged.fingerprint());
        let mut note = |kind: &str, stage: usize, key: &[u8], value: &[u8]| {
            written += &format!("{query} {kind} {stage} {} {}\n", hex::encode(key), hex::encode(value));
        };
        let mut progress =
            [(("events".to_owned(), 0), vec![BranchProgress::default(); staged.watermarks().len()])].into();
        let mut sent = staged.first(1).run(&input(&records(&VALUES)), &mut progress).unwrap().messages;
        sent.extend(staged.watermark_messages(None, 0, 1));
        for stage in 0..=staged.merge_stages() {
            for message in sent.iter().filter(|message| message.destination == destination(staged, stage)) {
                note("messages", stage, &message.key, &message.value);
            }
            if stage < staged.merge_stages() {
                for record in merge(staged, stage, &[], &mut sent).unwrap() {
                    note("changelog", stage, &record.key, &record.value.unwrap());
                }
            }
        }
        assert_eq!(finish(staged, staged.merge_stages(), sent).unwrap(), QUERIES[query].1);
    }
    assert!(written == FIXTURES[1], "a change of format needs a new number:\n{written}");
}

#[test]
fn each_format_opens() {
    for format in [1, 2] {
        let all = stored(format);
        let of_single_aggregates = Vec::from_iter(all.iter().filter(|((query, ..), _)| *query < 2));
        assert_eq!(of_single_aggregates.len(), 8);
        for (topic, records) in of_single_aggregates {
            let expected = match (&*topic.1, topic.2) {
                ("messages", _) => QUERIES[topic.0].1.to_owned(),
                // Every row has been seen.
                (_, 0) => "[]".to_owned(),
                // Only the sum shows that each value has now come twice.
                _ => QUERIES[topic.0].1.replace(r#""b":-2"#, r#""b":-4"#),
            };
            assert_eq!(open(&all, topic, records), Ok(expected), "{format} {topic:?}");
        }
    }
}

#[test]
fn a_later_format_is_refused_in_every_record() {
    let all = stored(2);
    for (topic, records) in &all {
        for index in 0..records.len() {
            let mut records = records.clone();
            let ChangelogRecord { key, value } = &mut records[index];
            let versioned = if topic.1 == "changelog" { key } else { value.as_mut().unwrap() };
            versioned[0] = 3;
            let refusal = open(&all, topic, &records).unwrap_err();
            assert!(refusal.contains("has format 3, and this version of Lockstep reads formats up to 2"), "{refusal}");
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
        (format, topic, record, in_key) in (1..3usize, any::<Index>(), any::<Index>(), prop::bool::weighted(0.2)),
        edits in prop::collection::vec((any::<Index>(), select(&[0, 1, 1, 1, 1, 9, 999][..]), select(PIECES)), 1..3),
    ) {
        let all = stored(format);
        let (topic, good) = *topic.get(&Vec::from_iter(&all));
        let mut records = good.clone();
        let ChangelogRecord { key, value } = record.get_mut(&mut records);
        let is_header = *key == [1, 4];
        let bytes = if in_key { key } else { value.as_mut().unwrap() };
        for (at, length, piece) in edits {
            let at = at.index(bytes.len() + 1);
            bytes.splice(at..bytes.len().min(at + length), piece.iter().copied());
        }
        let opened = open(&all, topic, &records);
        prop_assert!(opened.is_err() || topic.1 == "messages" || is_header || records == *good);
    }
}
