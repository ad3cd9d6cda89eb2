//! parity-db.

use std::path::Path;

use anyhow::Result;
use parity_db::{Db, Options};

pub const COLUMN: u8 = 0;

/// One hash column. `uniform` promises random keys of 32 bytes, which spares it a BLAKE2 hash of
/// each. A commit is only queued: the one way to wait for its sync is to drop the database.
pub fn open(dir: &Path, uniform: bool) -> Result<Db> {
    let mut options = Options::with_columns(dir, 1);
    options.stats = false;
    options.columns[usize::from(COLUMN)].uniform = uniform;
    Ok(Db::open_or_create(&options)?)
}
