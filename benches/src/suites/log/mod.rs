//! Suite `log`: `Log` beside a plain file, and beside B-trees with sequential keys.

mod file;
mod heap;
mod lanetrie;
#[cfg(feature = "lmdb")]
mod lmdb;
#[cfg(feature = "redb")]
mod redb;
mod workload;

use std::path::Path;

use anyhow::Result;

use super::Suite;
use crate::harness::args::Args;
use crate::harness::race::{Role, alone, race};
use workload::entrant;

pub const SUITE: Suite = Suite {
    name: "log",
    about: "durable appends, loads, gets and heap of `Log`",
    sizes: &[10_000_000],
    measure,
    child: None,
};

/// The size of most records.
const SMALL: usize = 128;

/// One face on all that can keep records in order.
trait Sequence: Sized + Sync {
    const NAME: &str;
    const ROLE: Role = Role::Peer;

    /// Opens or creates one whose records all have `record_len` bytes.
    fn open(dir: &Path, record_len: usize) -> Result<Self>;

    /// Creates one with `records` in its fastest way, and syncs it once.
    fn load<'a>(dir: &Path, records: impl Iterator<Item = &'a [u8]>) -> Result<Self>;

    /// Returns the record's number once it is durable.
    fn append(&self, record: &[u8]) -> Result<u64>;

    /// A function that reads a record by its number, and says whether it has the given bytes.
    fn checker(&self) -> Result<impl FnMut(u64, &[u8]) -> Result<bool>>;

    fn close(self) -> Result<()> {
        Ok(())
    }
}

fn measure(args: &Args, records: u64) -> Result<()> {
    let entrants = vec![
        entrant::<::lanetrie::Log>(args, records),
        entrant::<file::PlainFile>(args, records),
        #[cfg(feature = "lmdb")]
        entrant::<lmdb::Lmdb<true>>(args, records),
        #[cfg(feature = "lmdb")]
        entrant::<lmdb::Lmdb<false>>(args, records),
        #[cfg(feature = "redb")]
        entrant::<redb::Redb>(args, records),
    ];
    workload::print(&race(args, entrants)?);
    heap::print(&alone(args, || heap::measure(args, records))?);
    Ok(())
}
