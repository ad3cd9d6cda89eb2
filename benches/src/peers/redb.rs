//! redb.

use std::path::Path;

use anyhow::Result;
use redb::Database;

/// Each commit is durable, by redb's default.
pub fn open(dir: &Path) -> Result<Database> {
    Ok(Database::builder().set_cache_size(super::CACHE_BYTES).create(dir.join("data.redb"))?)
}
