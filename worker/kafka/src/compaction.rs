//! The settings under which Kafka compacts a changelog soon, so that a restore costs what the state holds.
//!
//! Kafka never compacts a partition's active segment, which by default takes up to 1 GiB or a week of records.

use lockstep_connector::Result;

use crate::cluster::AdminClient;
use crate::topics::{self, COMPACTED};

const PROMPT: &[(&str, &str)] =
    &[COMPACTED[0], ("segment.bytes", "16777216"), ("segment.ms", "3600000"), ("min.cleanable.dirty.ratio", "0.3")];
/// Hosted clusters often allow neither smaller segments nor the other settings.
const MODERATE: &[(&str, &str)] = &[COMPACTED[0], ("segment.bytes", "67108864")];

/// The settings of a new topic, for the first that the cluster's policy takes.
pub const CHOICES: &[&[(&str, &str)]] = &[PROMPT, MODERATE, COMPACTED];

/// A topic whose segments are no larger than this is left as it is, since someone has chosen that size.
const MAX_SEGMENT_BYTES: u64 = 128 << 20;

/// Changes the settings of a compacted topic that has large segments. If that is refused, it gives a warning.
pub fn make_prompt(admin: &AdminClient, topic: &str) -> Result<Option<String>> {
    let settings = topics::settings(admin, topic)?;
    let segment_bytes = settings.get("segment.bytes").and_then(|bytes| bytes.parse::<u64>().ok());
    let Some(segment_bytes) = segment_bytes.filter(|bytes| *bytes > MAX_SEGMENT_BYTES) else { return Ok(None) };
    let changed = admin.call(&format!("change the settings of topic {topic}"), |client| {
        Ok(client.set_topic_settings(topic, PROMPT).or_else(|_| client.set_topic_settings(topic, MODERATE)))
    })?;
    Ok(changed.err().map(|failure| {
        format!(
            "the topic {topic} has segment.bytes={segment_bytes}, so Kafka seldom compacts it, and reading it again takes \
             long. Lockstep could not change that: {}. Set it to {} or less, or give the login the ACL AlterConfigs on it",
            failure.code, MODERATE[1].1
        )
    }))
}
