//! candystore.

use std::path::Path;

use anyhow::Result;
use candystore::{CandyStore, Config};

/// Its table has room for all `keys` from the start. Writes are durable after `flush`, and it makes no
/// checkpoints of its own, which would sync beside the timed writes.
pub fn open(dir: &Path, keys: u64) -> Result<CandyStore> {
    let config = Config {
        initial_capacity: keys as usize,
        checkpoint_interval: None,
        checkpoint_delta_bytes: None,
        ..Config::default()
    };
    Ok(CandyStore::open(dir, config)?)
}
