//! fjall.

use std::path::Path;

use anyhow::Result;
use fjall::config::{
    CompressionPolicy, HashRatioPolicy, PartitioningPolicy, PinningPolicy, RestartIntervalPolicy,
};
use fjall::{CompressionType, Database, Keyspace, KeyspaceCreateOptions};

/// One keyspace, tuned for point reads. Bloom filters are on by default. Writes are durable after
/// `Database::persist`.
///
/// With `compress` its data blocks are the default ones, which have LZ4 and take the least space.
/// Without, they are laid out for speed.
pub fn open(dir: &Path, compress: bool) -> Result<(Database, Keyspace)> {
    open_with_cache(dir, compress, super::CACHE_BYTES as u64)
}

pub fn open_with_cache(dir: &Path, compress: bool, bytes: u64) -> Result<(Database, Keyspace)> {
    let database = Database::builder(dir)
        .cache_size(bytes)
        .journal_compression(CompressionType::None)
        .manual_journal_persist(true)
        .open()?;
    let keyspace = database.keyspace("data", || {
        let options = KeyspaceCreateOptions::default()
            .manual_journal_persist(true)
            // Whole, pinned filters and indexes spare each read their lookups in the cache.
            .filter_block_pinning_policy(PinningPolicy::all(true))
            .index_block_pinning_policy(PinningPolicy::all(true))
            .filter_block_partitioning_policy(PartitioningPolicy::all(false))
            .index_block_partitioning_policy(PartitioningPolicy::all(false));
        if compress {
            return options;
        }
        options
            .data_block_compression_policy(CompressionPolicy::disabled())
            .data_block_hash_ratio_policy(HashRatioPolicy::all(1.33))
            // Random keys share next to no prefix, so longer runs would only add scanning.
            .data_block_restart_interval_policy(RestartIntervalPolicy::all(2))
    })?;
    Ok((database, keyspace))
}

/// Merges all data into one sorted run, which is the state that reads fastest.
pub fn compact(keyspace: &Keyspace) -> Result<()> {
    keyspace.rotate_memtable_and_wait()?;
    Ok(keyspace.major_compact()?)
}
