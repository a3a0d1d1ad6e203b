//! The client properties that a pipeline may set.
//!
//! It is an allow-list, because librdkafka also has settings that load code, read files or undo the guarantees.

use std::collections::BTreeMap;

use crate::jaas;
use crate::native::{Client, ClientKind};

/// Settings under librdkafka's names, with one name for each.
pub(super) type Properties = BTreeMap<&'static str, String>;

const CONNECTION: &[&str] = &[
    "broker.address.family",
    "client.dns.lookup",
    "client.id",
    "connections.max.idle.ms",
    "enable.ssl.certificate.verification",
    "metadata.max.age.ms",
    "reconnect.backoff.max.ms",
    "reconnect.backoff.ms",
    "retry.backoff.max.ms",
    "retry.backoff.ms",
    "sasl.mechanism",
    "sasl.password",
    "sasl.username",
    "security.protocol",
    "socket.connection.setup.timeout.ms",
    "socket.keepalive.enable",
    "socket.receive.buffer.bytes",
    "socket.send.buffer.bytes",
    "socket.timeout.ms",
    "ssl.ca.pem",
    "ssl.certificate.pem",
    "ssl.cipher.suites",
    "ssl.curves.list",
    "ssl.endpoint.identification.algorithm",
    "ssl.key.password",
    "ssl.key.pem",
    "ssl.sigalgs.list",
];
/// Lockstep fetches tokens itself, so librdkafka never sees these.
const OAUTH: &[&str] = &[
    "https.ca.pem",
    "sasl.oauthbearer.client.id",
    "sasl.oauthbearer.client.secret",
    "sasl.oauthbearer.extensions",
    "sasl.oauthbearer.scope",
    "sasl.oauthbearer.token.endpoint.url",
];
const READING: &[&str] = &[
    "check.crcs",
    "client.rack",
    "fetch.max.bytes",
    "fetch.min.bytes",
    "fetch.wait.max.ms",
    "max.partition.fetch.bytes",
    "queued.max.messages.kbytes",
    "queued.min.messages",
    "receive.message.max.bytes",
];
const WRITING: &[&str] = &[
    "batch.num.messages",
    "batch.size",
    "compression.level",
    "compression.type",
    "linger.ms",
    "message.max.bytes",
    "partitioner",
    "queue.buffering.max.kbytes",
    "transaction.timeout.ms",
];

/// Java's names, and librdkafka's second names.
const ALIASES: &[(&str, &str)] = &[
    ("compression.codec", "compression.type"),
    ("fetch.max.wait.ms", "fetch.wait.max.ms"),
    ("fetch.message.max.bytes", "max.partition.fetch.bytes"),
    ("max.request.size", "message.max.bytes"),
    ("queue.buffering.max.ms", "linger.ms"),
    ("receive.buffer.bytes", "socket.receive.buffer.bytes"),
    ("request.timeout.ms", "socket.timeout.ms"),
    ("sasl.mechanisms", "sasl.mechanism"),
    ("sasl.oauthbearer.client.credentials.client.id", "sasl.oauthbearer.client.id"),
    ("sasl.oauthbearer.client.credentials.client.secret", "sasl.oauthbearer.client.secret"),
    ("send.buffer.bytes", "socket.send.buffer.bytes"),
    ("ssl.keystore.certificate.chain", "ssl.certificate.pem"),
    ("ssl.keystore.key", "ssl.key.pem"),
    ("ssl.truststore.certificates", "ssl.ca.pem"),
];

/// Settings that only say what Lockstep does anyway, with the values that do.
const IMPLIED: &[(&str, &[&str])] = &[
    ("acks", &["all", "-1"]),
    ("allow.auto.create.topics", &["false"]),
    ("enable.auto.commit", &["false"]),
    ("enable.idempotence", &["true"]),
    ("isolation.level", &["read_committed"]),
    ("sasl.login.callback.handler.class", &["OAuthBearerLoginCallbackHandler"]),
    ("sasl.oauthbearer.grant.type", &["client_credentials"]),
    ("sasl.oauthbearer.method", &["oidc"]),
    ("ssl.keystore.type", &["PEM"]),
    ("ssl.truststore.type", &["PEM"]),
];

/// Advice for properties that are not allowed, by the start of their names. The first match counts.
const ADVICE: &[(&[&str], &str)] = &[
    (&["bootstrap.servers", "metadata.broker.list"], "set the field bootstrapServers instead"),
    (&["ssl.truststore.", "ssl.ca."], "set ssl.ca.pem to the authority's PEM certificate, as in ${secret:NAME/ca.crt}"),
    (
        &["ssl.keystore.", "ssl.key.location", "ssl.certificate.location"],
        "set ssl.certificate.pem and ssl.key.pem to the PEM certificate and key, as in ${secret:NAME/tls.key}",
    ),
    (&["https.ca.location"], "set https.ca.pem to the authority's PEM certificate"),
    (&["ssl.protocol", "ssl.enabled.protocols"], "remove it: the newest version of TLS that both sides have is used"),
    (&["max.poll.records", "maxOffsetsPerTrigger"], "set trigger.maxRecords instead"),
    (&["auto.offset.reset"], "set the fields startingOffsets and failOnDataLoss instead"),
    (&["group.id", "groupIdPrefix"], "set the field consumerGroup instead"),
    (
        &[
            "group.",
            "session.timeout",
            "heartbeat.",
            "max.poll.",
            "partition.assignment.",
            "auto.commit.",
            "enable.auto.",
        ],
        "remove it: Lockstep joins no consumer group, and keeps positions in the sink",
    ),
    (
        &["key.serializer", "key.deserializer", "value.serializer", "value.deserializer"],
        "remove it: keys and values are bytes, which SQL converts with CAST, from_json or from_avro",
    ),
    (&["schema.registry.", "basic.auth."], "set spec.schemaRegistry instead"),
    (&["buffer.memory"], "set queue.buffering.max.kbytes instead"),
    (&["delivery.timeout.ms", "message.timeout.ms"], "set transaction.timeout.ms instead"),
    (&["partitioner.class"], "give the query a column named partition instead"),
    (&["sasl.kerberos."], "Kerberos is not supported; use SCRAM, PLAIN, OAUTHBEARER or a client certificate"),
    (
        &["transactional.id", "retries", "max.in.flight", "enable.partition.eof", "request.required.acks", "topic."],
        "remove it: the delivery guarantee rests on Lockstep's own value",
    ),
    (
        &[
            "plugin.",
            "interceptor",
            "ssl.engine.",
            "ssl.providers",
            "ssl.crl.",
            "sasl.oauthbearer.assertion.",
            "offset.store.",
        ],
        "remove it: a pipeline may not load code or files into a worker",
    ),
];

/// Translates one of the user's properties into librdkafka's. `value` is absent while it is in a Secret that has not
/// been read. An error repeats no value.
pub(super) fn translate(name: &str, value: Option<&str>) -> Result<Vec<(&'static str, String)>, String> {
    // Spark wants this prefix on every client property.
    let name = name.strip_prefix("kafka.").unwrap_or(name);
    if name == "sasl.jaas.config" {
        return match value {
            Some(config) => jaas::translate(config),
            None => Ok(Vec::new()),
        };
    }
    if let Some((_, values)) = IMPLIED.iter().find(|(implied, _)| *implied == name) {
        let last_word = value.and_then(|value| value.trim().rsplit('.').next());
        if last_word.is_none_or(|word| values.iter().any(|allowed| allowed.eq_ignore_ascii_case(word))) {
            return Ok(Vec::new());
        }
        return Err(format!("it can only be {}; {}", values.join(" or "), advice(name).unwrap_or("remove it")));
    }
    let name = ALIASES.iter().find(|(alias, _)| *alias == name).map_or(name, |(_, name)| name);
    let Some(name) = allowed().find(|allowed| *allowed == name) else {
        return Err(match (advice(name), allowed().find(|allowed| strsim::damerau_levenshtein(allowed, name) <= 2)) {
            (_, Some(near)) => format!("there is no such property; did you mean {near}?"),
            (Some(advice), _) => format!("this property is not allowed; {advice}"),
            (None, None) => {
                "this property is not allowed; remove it, or see docs/kafka.md for those that are".to_owned()
            }
        });
    };
    let value = match (name, value) {
        (_, None) => return Ok(vec![(name, String::new())]),
        ("ssl.endpoint.identification.algorithm", Some("")) => "none".to_owned(),
        ("socket.receive.buffer.bytes" | "socket.send.buffer.bytes", Some("-1")) => "0".to_owned(),
        ("security.protocol" | "sasl.mechanism", Some(value)) => value.trim().to_ascii_uppercase(),
        (_, Some(value)) => value.to_owned(),
    };
    if !OAUTH.contains(&name) && !Client::accepts(name, &value) {
        return Err(format!("the value is not valid; see {name} in librdkafka's CONFIGURATION.md"));
    }
    Ok(vec![(name, value)])
}

/// Whether a client of this kind takes the setting.
pub(super) fn applies(name: &str, kind: ClientKind) -> bool {
    let of_kind = if kind == ClientKind::Consumer { READING } else { WRITING };
    CONNECTION.contains(&name) || of_kind.contains(&name)
}

pub(super) fn is_for_reading(name: &str) -> bool {
    READING.contains(&name)
}

/// Refuses security settings that are incomplete, or that librdkafka would pass over in silence.
pub(super) fn check_security(properties: &Properties) -> Result<(), String> {
    let get = |name: &str| properties.get(name).map(String::as_str);
    let protocol = get("security.protocol").unwrap_or("PLAINTEXT");
    for (prefix, layer, protocols) in
        [("ssl.", "SSL", "SSL or SASL_SSL"), ("sasl.", "SASL", "SASL_SSL or SASL_PLAINTEXT")]
    {
        if let Some(name) = properties.keys().find(|name| name.starts_with(prefix) && !protocol.contains(layer)) {
            return Err(format!("{name} has no effect with this security.protocol; set that to {protocols}"));
        }
    }
    if get("ssl.certificate.pem").is_some() != get("ssl.key.pem").is_some() {
        return Err("a client certificate needs both ssl.certificate.pem and ssl.key.pem".to_owned());
    }
    let needed: &[&str] = match get("sasl.mechanism") {
        _ if !protocol.contains("SASL") => &[],
        Some("PLAIN" | "SCRAM-SHA-256" | "SCRAM-SHA-512") => &["sasl.username", "sasl.password"],
        Some("OAUTHBEARER") => {
            &["sasl.oauthbearer.token.endpoint.url", "sasl.oauthbearer.client.id", "sasl.oauthbearer.client.secret"]
        }
        _ => return Err("set sasl.mechanism to PLAIN, SCRAM-SHA-256, SCRAM-SHA-512 or OAUTHBEARER".to_owned()),
    };
    match needed.iter().find(|name| get(name).is_none()) {
        Some(name) => Err(format!("this sasl.mechanism needs {name}; set it")),
        None => Ok(()),
    }
}

fn allowed() -> impl Iterator<Item = &'static str> {
    [CONNECTION, OAUTH, READING, WRITING].into_iter().flatten().copied()
}

fn advice(name: &str) -> Option<&'static str> {
    ADVICE
        .iter()
        .find(|(prefixes, _)| prefixes.iter().any(|prefix| name.starts_with(prefix)))
        .map(|(_, advice)| *advice)
}
