//! The compare-and-set store under the external ledger: ConfigMaps, or files in a directory.

use std::collections::BTreeMap;

use async_trait::async_trait;
use lockstep_connector::Result;

/// The keys and values of one shard.
pub(super) type ShardData = BTreeMap<String, String>;

/// The result of reading a shard by its name.
pub(super) enum ShardLookup<Version> {
    Shard(ShardData, Version),
    /// There is no such shard, and only somebody else can create it. The text says who.
    Absent(String),
    /// The worker may not look. The text says what to do.
    Forbidden(String),
}

/// Named shards, each of which is replaced whole, and only if it has not changed since it was read.
#[async_trait]
pub(super) trait ShardStore: Send + Sync {
    type Version: Send + Sync;

    async fn get(&self, name: &str) -> Result<ShardLookup<Self::Version>>;

    /// Returns false if the shard is no longer at this version. That may be because this very write was repeated.
    async fn replace(&self, name: &str, data: ShardData, version: Self::Version) -> Result<bool>;

    /// Tells the user how to remove these shards.
    fn how_to_remove(&self, names: &[String]) -> String;
}
