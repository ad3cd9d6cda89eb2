//! armdb's fixed-slot store.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use armdb::{FixedConfig, FixedMap};

/// Its hash map, which keeps all keys and values on the heap too. At most `sync_every` writes are
/// unsynced: each shard counts its own, and so gets a part of that number.
pub fn open<const LEN: usize>(
    dir: &Path,
    shards: usize,
    sync_every: u64,
) -> Result<FixedMap<[u8; 8], LEN>> {
    let config = FixedConfig::balanced()
        .shard_count(shards)
        .sync_batch_size(sync_every.div_ceil(shards as u64).try_into()?)
        .sync_interval(Duration::MAX)
        .enable_fsync(sync_every == 1)
        // A tenth of the default, so that unused slots add little to its size.
        .grow_step(100_000)
        .build();
    Ok(FixedMap::open(dir, config)?)
}
