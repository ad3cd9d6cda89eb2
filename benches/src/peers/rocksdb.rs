//! RocksDB.

use std::path::Path;

use anyhow::Result;
use rocksdb::{DB, DBCompressionType, Options};

use crate::harness::machine;

/// Tuned for point reads of data that does not compress. Writes are durable after
/// `DB::flush_wal(true)`.
pub fn open(dir: &Path) -> Result<DB> {
    let mut options = Options::default();
    options.create_if_missing(true);
    options.increase_parallelism(machine::cores() as i32);
    options.set_compression_type(DBCompressionType::None);
    // Bloom filters, a hash index in each block, and a block cache of so many MiB.
    options.optimize_for_point_lookup(super::CACHE_BYTES as u64 >> 20);
    Ok(DB::open(&options, dir)?)
}

/// Merges all data into one sorted run, which is the state that reads fastest.
pub fn compact(database: &DB) -> Result<()> {
    database.flush()?;
    database.compact_range(None::<&[u8]>, None::<&[u8]>);
    Ok(())
}
