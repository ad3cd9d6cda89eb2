//! LMDB, through heed.

use std::path::Path;

use anyhow::Result;
use heed::types::Bytes;
use heed::{CommitOrAbort, Env, EnvFlags, EnvOpenOptions};

pub type Database = heed::Database<'static, Bytes, Bytes>;

/// Only address space: the file is sparse.
const MAP_BYTES: usize = 256 << 30;

/// The unnamed database in `dir`. Each commit is durable, unless `flags` say otherwise.
pub fn open(dir: &Path, flags: EnvFlags) -> Result<(Env, Database)> {
    // SAFETY: the folder is the benchmark's own, and only one handle has it open at a time.
    let env = unsafe { EnvOpenOptions::new().map_size(MAP_BYTES).flags(flags).open(dir)? };
    let created = env.create_databases_and_commit(env.write_txn()?, |opener, transaction| {
        opener.create_database(transaction, None).map(CommitOrAbort::<_, ()>::Commit)
    })?;
    Ok((env, created.unwrap_commit()))
}
