//! LMDB, through heed.

use std::path::Path;

use anyhow::Result;
use heed::types::Bytes;
use heed::{CommitOrAbort, DatabaseFlags, Env, EnvFlags, EnvOpenOptions};

pub type Database = heed::Database<'static, Bytes, Bytes>;

/// Only address space: the file is sparse.
const MAP_BYTES: usize = 256 << 30;

/// The name of its row.
pub const fn name(write_map: bool) -> &'static str {
    if write_map { "lmdb" } else { "lmdb-pwrite" }
}

/// The unnamed database in `dir`, for keys of the type `K`. Those of 8 bytes are compared as
/// numbers, which is faster. Each commit is durable, unless `flags` say otherwise.
pub fn open<K>(dir: &Path, flags: EnvFlags) -> Result<(Env, Database)> {
    let mut key_flags = DatabaseFlags::empty();
    #[expect(deprecated, reason = "its successor would give such databases another type")]
    key_flags.set(DatabaseFlags::INTEGER_KEY, size_of::<K>() == size_of::<u64>());
    // SAFETY: the folder is the benchmark's own, and only one handle has it open at a time.
    let env = unsafe { EnvOpenOptions::new().map_size(MAP_BYTES).flags(flags).open(dir)? };
    let created = env.create_databases_and_commit(env.write_txn()?, |opener, transaction| {
        let mut options = opener.database_options().types();
        options.flags(key_flags).create(transaction).map(CommitOrAbort::<_, ()>::Commit)
    })?;
    Ok((env, created.unwrap_commit()))
}
