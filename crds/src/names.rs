//! The names of the objects that belong to a pipeline.

use std::fmt;
use std::str::FromStr;

use sha2::{Digest, Sha256};

use crate::spec::Output;

/// The label that every object made by Lockstep has, with its value. The operator watches no others.
pub const MANAGED_BY: (&str, &str) = ("app.kubernetes.io/managed-by", "lockstep");
/// The label that has a pipeline's [`stem`].
pub const PIPELINE_LABEL: &str = "lockstep.dev/pipeline";
/// The label that has the UID of the pipeline, which tells it from an earlier one of the same name.
pub const UID_LABEL: &str = "lockstep.dev/uid";
/// The label that has a revision's number.
pub const REVISION_LABEL: &str = "lockstep.dev/revision";
/// The annotation that promotes the revision whose number it has, under `promotion: Manual`.
pub const PROMOTE_ANNOTATION: &str = "lockstep.dev/promote";

/// Leaves room for a revision, and for the hash that Kubernetes adds to a StatefulSet's name in a 63-byte label.
const STEM_BYTES: usize = 40;

/// A short digest of some texts, in hexadecimal. It is stored, so it never changes.
pub fn digest<'a>(texts: impl IntoIterator<Item = &'a str>) -> String {
    let mut hash = Sha256::new();
    for text in texts {
        hash.update((text.len() as u64).to_be_bytes());
        hash.update(text);
    }
    hex::encode(&hash.finalize()[..8])
}

/// Whether a text looks as one that [`digest`] gives.
pub fn is_digest(text: &str) -> bool {
    text.len() == 16 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

/// The prefix of the names of a pipeline's objects: its name, or a part of it and a digest where that would not
/// do for a pod.
pub fn stem(pipeline: &str) -> String {
    if pipeline.len() <= STEM_BYTES && !pipeline.contains('.') {
        return pipeline.to_owned();
    }
    let start: String = pipeline.chars().take(STEM_BYTES - 11).map(|c| if c == '.' { '-' } else { c }).collect();
    format!("{start}-{}", &digest([pipeline])[..10])
}

/// The StatefulSet of a revision, and the ConfigMap that holds the revision.
pub fn revision(pipeline: &str, revision: u32) -> String {
    format!("{}-r{revision}", stem(pipeline))
}

/// The ConfigMap of a worker's report.
pub fn report(pipeline: &str, revision_number: u32, ordinal: u32) -> String {
    format!("{}-{ordinal}-report", revision(pipeline, revision_number))
}

/// The ConfigMap of the assignment.
pub fn assignment(pipeline: &str) -> String {
    format!("{}-assignment", stem(pipeline))
}

/// The ConfigMap that shows every committed range.
pub fn offsets(pipeline: &str) -> String {
    let name = format!("{pipeline}-offsets");
    if name.len() <= 253 { name } else { stem(pipeline) + "-offsets" }
}

/// How many partitions of a topic share one ledger ConfigMap. It is part of the stored format.
pub const LEDGER_SHARD_PARTITIONS: i32 = 256;

/// The ConfigMap that is the ledger of a partition, when the delivery is not `ExactlyOnce`. It outlives the resource.
/// The results of all generations share one, since the operator does not know of them.
pub fn ledger(id: &str, output: &str, topic: &str, partition: i32) -> String {
    let topic = &Generation::split_results(topic).map_or(topic.to_owned(), |(first, _)| first);
    format!("lockstep-ledger-{}-{}", digest([id, output, topic]), partition / LEDGER_SHARD_PARTITIONS)
}

/// The prefix of the internal topics of a query with state in Kafka. It names the id, the output and the target.
pub fn aggregation(id: &str, output: &Output) -> String {
    let digest = digest([id, &output.name, output.sink.name(), output.sink.target()]);
    format!("{}{}.{digest}", pipeline_prefix(id), output.name)
}

/// What the names of all of a pipeline's own topics start with. Those of other pipelines may start so too.
pub fn pipeline_prefix(id: &str) -> String {
    let legible: String =
        id.chars().take(80).map(|c| if c.is_ascii_alphanumeric() || "-_".contains(c) { c } else { '.' }).collect();
    format!("lockstep.{}.", legible.trim_matches('.'))
}

/// Whether this is what follows the last dot in the name of an internal topic.
pub fn is_internal_topic_kind(kind: &str) -> bool {
    match kind.split_once('-') {
        Some(("repartition" | "changelog", number)) => number.parse::<u32>().is_ok(),
        _ => kind == "results",
    }
}

/// The topic that the last stage of a query with state in Kafka reads, and so the one that its sink's ledger is for.
pub fn results(id: &str, output: &Output) -> String {
    format!("{}.results", aggregation(id, output))
}

/// Tells the internal topics of a state that was rebuilt from those that the output began with, which have none. It
/// follows the prefix of their names after a `-`, as in `r7x1f0c55e2`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Generation {
    /// The revision that began it, which is 0 under `lockstep run`.
    pub revision: u32,
    pub digest: u32,
}

impl Generation {
    pub fn new<'a>(revision: u32, texts: impl IntoIterator<Item = &'a str>) -> Self {
        Self { revision, digest: u32::from_str_radix(&digest(texts)[..8], 16).unwrap_or_default() }
    }

    /// The prefix of a generation's topics, given that of [`aggregation`].
    pub fn prefix(generation: Option<Self>, aggregation: &str) -> String {
        match generation {
            Some(generation) => format!("{aggregation}-{generation}"),
            None => aggregation.to_owned(),
        }
    }

    /// For the results topic of a rebuilt state: the one that its output began with, and the generation.
    pub fn split_results(topic: &str) -> Option<(String, Self)> {
        let (aggregation, generation) = topic.strip_suffix(".results")?.rsplit_once('-')?;
        let generation = generation.parse().ok().filter(|_| topic.starts_with("lockstep."))?;
        Some((format!("{aggregation}.results"), generation))
    }

    /// The results topic of this generation, given the one that its output began with.
    pub fn results(self, first: &str) -> String {
        format!("{}-{self}.results", first.strip_suffix(".results").unwrap_or(first))
    }
}

impl fmt::Display for Generation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "r{}x{:08x}", self.revision, self.digest)
    }
}

impl FromStr for Generation {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (revision, digest) = text.strip_prefix('r').and_then(|rest| rest.split_once('x')).ok_or(())?;
        let generation =
            Self { revision: revision.parse().map_err(drop)?, digest: u32::from_str_radix(digest, 16).map_err(drop)? };
        if generation.to_string() == text { Ok(generation) } else { Err(()) }
    }
}

/// Whether Kubernetes allows this name for a Secret or a ConfigMap.
pub fn is_object_name(name: &str) -> bool {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let is_label =
        |label: &str| label.starts_with(plain) && label.ends_with(plain) && label.chars().all(|c| plain(c) || c == '-');
    name.len() <= 253 && name.split('.').all(is_label)
}

/// Whether Kubernetes allows this key in a Secret or a ConfigMap. No such key leads out of a folder.
pub fn is_data_key(key: &str) -> bool {
    is_topic(key) && !key.starts_with("..")
}

/// Whether Kafka allows this name for a topic.
pub fn is_topic(name: &str) -> bool {
    (1..=249).contains(&name.len())
        && !matches!(name, "." | "..")
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
}
