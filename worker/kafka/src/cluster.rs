//! How to reach one cluster, for the source and the sink alike.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use lockstep_connector::{Error, Result, Secrets};
use lockstep_crds::spec::{KafkaSource, Setting};
use rdkafka::ClientConfig;

use crate::native::{Client, ClientError, ClientKind, ClientResult, ErrorCode, TokenSource, TopicDescription};
use crate::oauth::TokenCache;
use crate::properties::{self, Properties};

const SOURCE: &str = "spec.source.kafka";

/// Client properties that the user may override.
const DEFAULTS: &[(&str, &str)] = &[
    ("client.id", "lockstep"),
    ("socket.keepalive.enable", "true"),
    ("socket.timeout.ms", "30000"),
    ("socket.connection.setup.timeout.ms", "10000"),
    ("reconnect.backoff.max.ms", "2000"),
];
/// Consumer properties that the guarantees rest on. The allow-list keeps the user from overriding them.
const CONSUMER: &[(&str, &str)] = &[
    ("isolation.level", "read_committed"),
    ("auto.offset.reset", "error"),
    ("enable.auto.commit", "false"),
    ("enable.auto.offset.store", "false"),
    ("enable.partition.eof", "true"),
];
/// Producer properties that the guarantees rest on. The limit on a record's size is checked before it is sent, and
/// against its topic's.
const PRODUCER: &[(&str, &str)] = &[
    ("enable.idempotence", "true"),
    ("acks", "all"),
    ("delivery.report.only.error", "true"),
    ("message.max.bytes", "1000000000"),
];

/// The address and properties of a cluster. Clones share their tokens.
#[derive(Clone)]
pub struct Cluster(Arc<ClusterSettings>);

struct ClusterSettings {
    bootstrap: Setting,
    /// The field that names the brokers.
    field: &'static str,
    /// Properties with the fields that they are from. Later ones override earlier ones.
    layers: Vec<(&'static str, BTreeMap<String, Setting>)>,
    secrets: Secrets,
    tokens: TokenCache,
}

impl Cluster {
    pub fn of_source(source: &KafkaSource, secrets: Secrets) -> Result<Self> {
        Self::new(&source.bootstrap_servers, SOURCE, vec![(SOURCE, source.properties.clone())], secrets)
    }

    /// The cluster that a producer writes: the source's, unless `bootstrap` names other brokers. It then inherits no
    /// property, so the source's password never goes to another cluster. `field` is where the spec has these settings.
    pub fn for_writing(
        field: &'static str,
        bootstrap: Option<&Setting>,
        own_properties: &BTreeMap<String, Setting>,
        source: &KafkaSource,
        secrets: Secrets,
    ) -> Result<Self> {
        let for_reading = |name: &&String| {
            properties::translate(name, None)
                .is_ok_and(|all| all.iter().any(|(name, _)| properties::is_for_reading(name)))
        };
        if let Some(name) = own_properties.keys().find(for_reading) {
            return Err(Error::Invalid(format!(
                "{field}.properties[{name}]: it only affects reading; move it to the source"
            )));
        }
        let own = (field, own_properties.clone());
        match bootstrap {
            Some(bootstrap) => Self::new(bootstrap, field, vec![own], secrets),
            None => {
                Self::new(&source.bootstrap_servers, SOURCE, vec![(SOURCE, source.properties.clone()), own], secrets)
            }
        }
    }

    fn new(
        bootstrap: &Setting,
        field: &'static str,
        layers: Vec<(&'static str, BTreeMap<String, Setting>)>,
        secrets: Secrets,
    ) -> Result<Self> {
        let settings =
            ClusterSettings { bootstrap: bootstrap.clone(), field, layers, secrets, tokens: TokenCache::default() };
        settings.properties(|setting| Ok(setting.literal().map(str::to_owned)))?;
        Ok(Self(Arc::new(settings)))
    }

    /// The value of a numeric property, if the user set it. It reads the Secrets.
    pub fn numeric_property(&self, name: &str) -> Result<Option<usize>> {
        Ok(self.0.resolved()?.get(name).and_then(|value| value.trim().parse().ok()))
    }

    /// A new client, with the Secrets as they are now. The user's properties override `defaults`, and not `fixed`.
    pub fn connect(&self, kind: ClientKind, defaults: &[(&str, String)], fixed: &[(&str, String)]) -> Result<Client> {
        let settings = &self.0;
        let mut config = ClientConfig::new();
        let properties = settings.resolved()?;
        let bootstrap = settings.secrets.resolve(&settings.bootstrap)?;
        let required = if kind == ClientKind::Consumer { CONSUMER } else { PRODUCER };
        let all = (DEFAULTS.iter().copied())
            .chain(defaults.iter().map(|(name, value)| (*name, value.as_str())))
            .chain(
                properties
                    .iter()
                    .map(|(name, value)| (*name, value.as_str()))
                    .filter(|(name, _)| properties::applies(name, kind)),
            )
            .chain(required.iter().copied())
            .chain(fixed.iter().map(|(name, value)| (*name, value.as_str())))
            .chain([("bootstrap.servers", bootstrap.trim()), ("allow.auto.create.topics", "false")]);
        for (name, value) in all {
            config.set(name, value);
        }
        let tokens = properties.get("sasl.mechanism").is_some_and(|mechanism| mechanism == "OAUTHBEARER").then(|| {
            let settings = settings.clone();
            Box::new(move || settings.tokens.get(&settings.resolved().map_err(|error| error.to_string())?))
                as TokenSource
        });
        Client::new(kind, config, tokens, settings.secrets.clone()).map_err(|failure| self.outage("connect", &failure))
    }

    /// The error for a failure to do something, such as "read topic a".
    pub fn outage(&self, action: &str, failure: &ClientError) -> Error {
        let advice = match failure.code {
            ErrorCode::Authentication | ErrorCode::SaslAuthenticationFailed => "; check the sasl properties",
            ErrorCode::SSL => "; check security.protocol and the ssl properties",
            ErrorCode::InvalidConfig => "; check the properties",
            ErrorCode::AllBrokersDown => "; check bootstrapServers and security.protocol",
            ErrorCode::TopicAuthorizationFailed
            | ErrorCode::GroupAuthorizationFailed
            | ErrorCode::ClusterAuthorizationFailed
            | ErrorCode::TransactionalIdAuthorizationFailed => "; grant the ACLs that docs/kafka.md lists",
            _ => "",
        };
        let brokers =
            self.0.bootstrap.literal().map_or_else(|| format!("{}.bootstrapServers", self.0.field), str::to_owned);
        Error::Outage(self.0.secrets.redact(&format!("cannot {action} (Kafka at {brokers}): {failure}{advice}")))
    }
}

impl ClusterSettings {
    fn resolved(&self) -> Result<Properties> {
        self.properties(|setting| self.secrets.resolve(setting).map(Some))
    }

    /// Translates and checks the properties, as far as `value` knows them.
    fn properties(&self, value: impl Fn(&Setting) -> Result<Option<String>>) -> Result<Properties> {
        let mut all = Properties::new();
        let mut complete = true;
        for (field, layer) in &self.layers {
            let mut given_by = BTreeMap::new();
            for (name, setting) in layer {
                let invalid = |cause| Error::Invalid(format!("{field}.properties[{name}]: {cause}"));
                let value = value(setting)?;
                let translated = properties::translate(name, value.as_deref()).map_err(invalid)?;
                // Whether the rest fits together depends on these values, and otherwise only on the names.
                let decisive = ["security.protocol", "sasl.mechanism", "sasl.jaas.config"];
                complete &= value.is_some() || !decisive.iter().any(|decisive| name.contains(decisive));
                for (own_name, value) in translated {
                    if let Some(other) = given_by.insert(own_name, name) {
                        return Err(invalid(format!("it sets {own_name}, as {other} does; remove one of them")));
                    }
                    all.insert(own_name, value);
                }
            }
        }
        if complete {
            let field = self.layers.iter().rfind(|(_, layer)| !layer.is_empty()).map_or(self.field, |(field, _)| field);
            properties::check_security(&all).map_err(|cause| Error::Invalid(format!("{field}.properties: {cause}")))?;
        }
        Ok(all)
    }
}

/// A client for admin and metadata requests, which is replaced after any failure.
pub struct AdminClient {
    pub cluster: Cluster,
    client: Mutex<Option<Arc<Client>>>,
}

impl AdminClient {
    pub fn new(cluster: Cluster) -> Self {
        Self { cluster, client: Mutex::default() }
    }

    /// Does `work`, which blocks. `action` says what it is, for the error.
    pub fn call<T>(&self, action: &str, work: impl FnOnce(&Arc<Client>) -> ClientResult<T>) -> Result<T> {
        let lock = || self.client.lock().unwrap_or_else(PoisonError::into_inner);
        let client = match &mut *lock() {
            Some(client) if client.check().is_ok() => client.clone(),
            slot => {
                // A broker answers a connection's requests in order, so a fetch that waits would hold up the questions.
                let fixed = [("fetch.wait.max.ms", "5".to_owned()), ("fetch.min.bytes", "1".to_owned())];
                slot.insert(Arc::new(self.cluster.connect(
                    ClientKind::Consumer,
                    &[("check.crcs", "true".to_owned())],
                    &fixed,
                )?))
                .clone()
            }
        };
        work(&client).map_err(|failure| {
            // Copies to a consumer group may be refused every few seconds for good, which is no reason to reconnect.
            if !matches!(failure.code, ErrorCode::GroupAuthorizationFailed | ErrorCode::UnknownMemberId) {
                lock().take_if(|current| Arc::ptr_eq(current, &client));
            }
            self.cluster.outage(action, &failure)
        })
    }

    /// Describes the topics, and leaves out any that does not exist.
    pub fn describe(&self, topics: &[&str]) -> Result<BTreeMap<String, TopicDescription>> {
        let mut topics = topics.to_vec();
        topics.sort_unstable();
        topics.dedup();
        if topics.is_empty() {
            return Ok(BTreeMap::new());
        }
        self.call("look topics up", |client| {
            (client.describe(&topics)?.into_iter())
                .filter_map(|(name, description)| match description {
                    Ok(description) => Some(Ok((name, description))),
                    Err(failure) if failure.code == ErrorCode::UnknownTopicOrPartition => None,
                    Err(failure) => Some(Err(ClientError::new(failure.code, format!("topic {name}: {failure}")))),
                })
                .collect()
        })
    }
}

/// Runs work that blocks off the runtime's threads. It runs to its end even if the future is dropped.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    (tokio::task::spawn_blocking(work).await)
        .unwrap_or_else(|error| Err(Error::Outage(format!("a Kafka client stopped unexpectedly: {error}"))))
}
