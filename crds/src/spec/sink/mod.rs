//! The list of sinks. Each has a file with its API type, which declares what the sink can do.

mod capabilities;
mod console;
mod database;
mod files;
mod http;
mod kafka;
mod udp;

use kube::KubeSchema;
use serde::{Deserialize, Serialize};

use self::capabilities::SinkSpec;
pub use self::capabilities::{DeadLetterStore, OnConflict, SinkCapabilities, Upsert};
pub use self::console::ConsoleSink;
pub use self::database::DatabaseSink;
pub use self::files::{AzureAccess, CsvOptions, FileFormat, FilesSink, GcsAccess, S3Access};
pub use self::http::HttpSink;
pub use self::kafka::KafkaSink;
pub use self::udp::UdpSink;
use super::{KafkaSource, Table};
use crate::SpecError;

/// Makes [`Sink`], [`SinkKind`] and the list of names from one line for each sink.
macro_rules! sinks {
    ($($(#[doc = $doc:literal])* $field:ident: $variant:ident($spec:ident),)*) => {
        /// Where the rows go. Set exactly one field.
        #[derive(KubeSchema, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
        #[x_kube(validation = Rule::new(exactly_one_rule()).message(exactly_one_message().as_str()))]
        #[serde(deny_unknown_fields)]
        pub struct Sink {
            $(
                $(#[doc = $doc])*
                #[serde(default, skip_serializing_if = "Option::is_none")]
                pub $field: Option<$spec>,
            )*
        }

        /// The field of a [`Sink`] that is set. Only the code that opens a sink matches on it.
        #[derive(Clone, Copy, Debug)]
        pub enum SinkKind<'a> {
            $($variant(&'a $spec),)*
        }

        const NAMES: &[&str] = &[$(stringify!($field)),*];

        impl Sink {
            /// The field that is set, if exactly one is.
            pub fn kind(&self) -> Option<SinkKind<'_>> {
                only([$(self.$field.as_ref().map(SinkKind::$variant)),*])
            }

            fn spec_mut(&mut self) -> Option<&mut dyn SinkSpec> {
                only([$(self.$field.as_mut().map(|spec| spec as &mut dyn SinkSpec)),*])
            }
        }

        impl<'a> SinkKind<'a> {
            /// The name of the field.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant(_) => stringify!($field),)*
                }
            }

            fn spec(self) -> &'a dyn SinkSpec {
                match self {
                    $(Self::$variant(spec) => spec,)*
                }
            }
        }
    };
}

// `console` stays last, because the message in `Sink::validate` calls it "the last".
sinks! {
    /// A Postgres table.
    postgres: Postgres(DatabaseSink),
    /// A MySQL or MariaDB table.
    mysql: Mysql(DatabaseSink),
    /// A Kafka topic. The query gives `value`, and optionally `key`, `topic`, `partition` and `headers`.
    kafka: Kafka(KafkaSink),
    /// Files in a folder or an object store.
    files: Files(FilesSink),
    /// JSON posted to a URL, with an `Idempotency-Key` that a retry repeats.
    http: Http(HttpSink),
    /// The column `value`, one datagram for each row.
    udp: Udp(UdpSink),
    /// JSON lines on standard output.
    console: Console(ConsoleSink),
}

impl Sink {
    fn spec(&self) -> Option<&dyn SinkSpec> {
        self.kind().map(SinkKind::spec)
    }

    /// The name of the field that is set, or `""` unless exactly one is.
    pub fn name(&self) -> &'static str {
        self.kind().map_or("", SinkKind::name)
    }

    /// What the sink can do.
    pub fn capabilities(&self) -> SinkCapabilities {
        self.spec().map(SinkSpec::capabilities).unwrap_or_default()
    }

    /// `Some` if the sink can upsert and delete by key, even if no keys are set.
    pub fn upsert(&self) -> Option<Upsert<'_>> {
        self.spec()?.upsert()
    }

    /// Replaces `keys` and `deleteWhen`. It does nothing to a sink that cannot upsert.
    pub fn set_upsert(&mut self, keys: Vec<String>, delete_when: Option<String>) {
        if let Some(spec) = self.spec_mut() {
            spec.set_upsert(keys, delete_when);
        }
    }

    /// The topic that the sink writes, if the spec names one and it is on the source's cluster.
    pub fn topic_on_source_cluster(&self, source: &KafkaSource) -> Option<&str> {
        if self.is_on_another_cluster(source) { None } else { self.spec()?.topic() }
    }

    /// Whether the sink writes to a Kafka cluster other than the source's.
    pub fn is_on_another_cluster(&self, source: &KafkaSource) -> bool {
        self.spec().is_some_and(|spec| spec.is_on_another_cluster(source))
    }

    /// The target as a static table, if the sink writes a table.
    pub fn as_table(&self) -> Option<Table> {
        if self.postgres.is_none() && self.mysql.is_none() {
            return None;
        }
        Some(Table {
            name: self.target().to_owned(),
            postgres: self.postgres.as_ref().map(DatabaseSink::as_table),
            mysql: self.mysql.as_ref().map(DatabaseSink::as_table),
            ..Table::default()
        })
    }

    /// The target as a source, if the sink names a topic.
    pub fn as_source(&self, source: &KafkaSource) -> Option<KafkaSource> {
        self.kafka.as_ref()?.as_source(source)
    }

    /// See [`SinkSpec::target`].
    pub fn target(&self) -> &str {
        self.spec().map_or("", SinkSpec::target)
    }

    /// Checks that exactly one field is set, and that field's own rules. `at` is the path of the sink, for the error.
    pub(crate) fn validate(&self, at: &str) -> Result<(), SpecError> {
        match self.spec() {
            Some(spec) => spec.validate(&format!("{at}.{}", self.name())),
            None => Err(SpecError::new(at, format!("{}; write the last as console: {{}}", exactly_one_message()))),
        }
    }
}

/// The one value that is `Some`, if there is exactly one.
fn only<T>(values: impl IntoIterator<Item = Option<T>>) -> Option<T> {
    let mut set = values.into_iter().flatten();
    match (set.next(), set.next()) {
        (Some(value), None) => Some(value),
        _ => None,
    }
}

/// The CEL rule by which the API server checks that exactly one field is set.
fn exactly_one_rule() -> String {
    let tests: Vec<_> = NAMES.iter().map(|name| format!("has(self.{name})")).collect();
    format!("[{}].exists_one(x, x)", tests.join(", "))
}

fn exactly_one_message() -> String {
    let last = NAMES.len() - 1;
    format!("set exactly one of {} and {}", NAMES[..last].join(", "), NAMES[last])
}
