//! A case: a query, its output's settings, and the records of the topics `a`, `b` and `c`.

use std::sync::Arc;
use std::time::Duration;

use lockstep_sql::{Catalog, Mode, Query, SinkKind, SourcePartition, StagedQuery, StreamOptions, ViewWatermark};
use proptest::collection::vec;
use proptest::prelude::*;
use serde::{Deserialize, Serialize};

use super::draws::Draws;
use super::queries::{FAILING_TEST, Queries};
use crate::fixture::{NOW_MICROS, Record, block_on, input, lines};

pub const TOPICS: [&str; 3] = ["a", "b", "c"];

/// The key of records that only move the watermark.
const TICK_KEY: i32 = 99;

const FAR_LATER_SECONDS: u64 = 100_000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Case {
    pub sql: String,
    /// The delay of each topic's watermark in seconds, if it has one.
    pub delays: [Option<u64>; 3],
    pub append: bool,
    pub sink: Sink,
    /// Whether the watermark passes every row in the end, since all have a time.
    pub has_all_times: bool,
    /// Each is a topic and a partition, and then `seconds,k,j,n`, as in `a0:12,1,,3`. Spaces are between them.
    pub records: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Sink {
    #[default]
    Appends,
    /// With these keys, or with none the query's own.
    Table(Vec<String>),
    /// Keyed by the column `key`.
    Topic,
}

impl Sink {
    /// Spaces are between the keys.
    pub fn table(keys: &str) -> Self {
        Self::Table(keys.split_whitespace().map(str::to_owned).collect())
    }
}

/// The query and the records are drawn apart, so that each shrinks by itself.
pub fn cases() -> impl Strategy<Value = Case> {
    let records = vec(prop::option::weighted(0.9, any::<[u16; 8]>()), 50);
    (vec(any::<u16>(), 150), records).prop_map(|(query, records)| Case::draw(&query, &records))
}

pub fn schedules() -> impl Strategy<Value = Arc<[u16]>> {
    vec(any::<u16>(), 251).no_shrink().prop_map(Arc::from)
}

/// The views by name. That of a topic leaves out the ticks, after the watermark has seen them.
fn views() -> Vec<(String, String)> {
    let mut views = Vec::new();
    for topic in TOPICS {
        let parsed = format!(
            "SELECT try_cast(p[1] AS INT) k, try_cast(p[2] AS INT) j, try_cast(p[3] AS BIGINT) n, \
             timestamp_seconds(try_cast(p[0] AS INT)) at \
             FROM (SELECT split(string(value), ',') p FROM source WHERE topic = '{topic}')"
        );
        views.push((format!("all_{topic}"), parsed));
        views.push((topic.to_owned(), format!("SELECT * FROM all_{topic} WHERE k IS DISTINCT FROM {TICK_KEY}")));
    }
    views
}

impl Case {
    fn draw(query: &[u16], records: &[Option<[u16; 8]>]) -> Self {
        let mut draws = Draws::new(query);
        let depth = draws.pick(&[1, 1, 2, 2, 2, 2, 3, 3, 4]);
        let is_bounded = draws.one_in(2);
        let append = is_bounded && draws.one_in(2);
        let has_null_times = draws.one_in(6);
        let delays = [(); 3].map(|()| Some(draws.pick(&[0, 4, 12])).filter(|_| is_bounded || !draws.one_in(3)));
        let partitions = [(); 3].map(|()| draws.pick(&[1, 1, 2, 3]));
        let may_fail = !append && draws.one_in(4);
        let keys = draws.pick(&["k j n at", "", "", "", "", "k", "k at", "j"]);
        let mut sink = Sink::table(keys);
        let key = draws.pick(&["string(k)", "concat_ws('/', k, j, n, unix_micros(at))"]);
        match draws.below(4) {
            1 => sink = Sink::Topic,
            2 | 3 if append => sink = Sink::Appends,
            _ => {}
        }
        let mut queries = Queries {
            draws: &mut draws,
            is_bounded,
            has_null_times,
            makes_null_times: false,
            may_fail,
            depth,
            topics: Vec::new(),
            most_factors: 1,
        };
        let relation = queries.relation(depth);
        let Queries { topics, most_factors, makes_null_times, .. } = queries;
        let key = if sink == Sink::Topic { format!(", {key} key") } else { String::new() };
        // Where joins multiply the rows, each topic gets fewer records.
        let count = topics.len() * [records.len(), 22, 12][most_factors - 1];
        let steps = draws.pick(&[[0, 0, 0, 0, 2, 2, 2, 2], [0, 0, 0, 0, 0, 2, 2, 8], [0, 0, 0, 2, 2, 2, 4, 10]]);
        let mut seconds = 100;
        let mut texts = Vec::new();
        for record in records.iter().take(count).flatten() {
            let mut draws = Draws::new(record);
            let topic = draws.pick(&topics);
            let partition = draws.below(partitions[topic]);
            seconds += draws.pick(&steps);
            let behind = draws.pick(&[0, 0, 1, 2]) * delays[topic].unwrap_or(40) / 2;
            let time = if draws.one_in(8) && has_null_times { String::new() } else { (seconds - behind).to_string() };
            let k = draws.pick(&["0", "1", "1", "1", "1", "2", "2", ""]);
            let j = draws.pick(&["0", "0", "0", "1", "1", "1", "2", ""]);
            let n = draws.pick(&["0", "1", "1", "2", "3", "5", "-2", ""]);
            let copies = if record[0] % 8 == 7 { 2 } else { 1 };
            texts.extend(vec![format!("{}{partition}:{time},{k},{j},{n}", TOPICS[topic]); copies]);
        }
        Self {
            sql: format!("SELECT *{key} FROM {}", relation.sql),
            delays,
            append,
            sink,
            has_all_times: !has_null_times && !makes_null_times,
            records: texts.join(" "),
        }
    }

    pub fn records(&self) -> Vec<Record> {
        let record = |(offset, text): (usize, &str)| Record {
            topic: text[..1].to_owned(),
            partition: text[1..2].parse().unwrap(),
            offset: offset as i64,
            ts: NOW_MICROS / 1000,
            key: None,
            payload: Some(text[3..].to_owned()),
        };
        self.records.split_whitespace().enumerate().map(record).collect()
    }

    /// Records that give no row, and move a partition's watermark as far as it can go with none of `unread` late.
    pub fn ticks(&self, (topic, partition): &SourcePartition, unread: &[Record]) -> Vec<Record> {
        let own = unread.iter().filter(|record| record.topic == *topic && record.partition == *partition);
        let earliest = own.filter_map(|record| record.payload.as_ref()?.split(',').next()?.parse::<u64>().ok()).min();
        let delay = self.delays[TOPICS.iter().position(|name| name == topic).unwrap()].unwrap_or_default();
        let seconds = earliest.unwrap_or(FAR_LATER_SECONDS) + delay;
        // The second record bears out the jump of the first.
        Self { records: format!("{topic}{partition}:{seconds},{TICK_KEY},, ").repeat(2), ..Self::default() }.records()
    }

    fn catalog(&self) -> Catalog {
        let mut catalog = Catalog { views: views(), ..Catalog::default() };
        for (topic, delay) in TOPICS.iter().zip(self.delays) {
            let Some(delay) = delay.map(Duration::from_secs) else { continue };
            let watermark = ViewWatermark { column: "at".to_owned(), delay, idle_after: None };
            catalog.watermarks.push((format!("all_{topic}"), watermark));
        }
        catalog
    }

    /// `None` if the query keeps no state. A query with no key of its own gets all its columns as the table's keys.
    pub fn plan(&mut self) -> Result<Option<StagedQuery>, String> {
        let sink = match &self.sink {
            Sink::Appends => SinkKind::Appends,
            Sink::Table(keys) => SinkKind::Table { keys: keys.clone() },
            Sink::Topic => SinkKind::Topic { is_named: true },
        };
        let options = StreamOptions { append: self.append, sink, ..StreamOptions::default() };
        let planned = Query::plan_output(&self.catalog(), &self.sql, &options).map_err(|error| error.to_string());
        let lacks_key = match &planned {
            Ok(query) if query.warnings().concat().contains("name the columns that identify a row") => true,
            Ok(query) => query.staged().is_some_and(|staged| staged.updates() && staged.keys().is_none()),
            Err(error) => error.contains("Name them in the sink's keys"),
        };
        if lacks_key && self.sink == Sink::table("") {
            self.sink = Sink::table("k j n at");
            return self.plan();
        }
        Ok(planned?.staged())
    }

    /// The same case, in which a filter drops the rows that it would fail on, as the stream does.
    pub fn without_failing_tests(&self) -> Self {
        Self { sql: self.sql.replace(FAILING_TEST, "count(*) <> 2"), ..self.clone() }
    }

    /// The rows of the batch executor, which shares no operator with the stream.
    pub fn batch_answer(&self) -> Result<Vec<String>, String> {
        let query = block_on(Query::plan(&self.catalog(), &self.sql, Mode::Batch)).unwrap();
        Ok(lines(&query.run_blocking(&input(&self.records())).map_err(|error| error.to_string())?))
    }
}
