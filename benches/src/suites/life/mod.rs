//! Suite `life`: a store as a server has it. It is written slowly, has little memory, and crashes.

mod confined;
mod recovery;
mod wear;

use std::path::Path;

use anyhow::{Result, bail};

use super::Suite;
use crate::harness::args::Args;
use crate::harness::cgroup::Cgroup;
use crate::harness::keys::{self, Key};
use crate::harness::race::Entrant;
use crate::harness::values;
use crate::stores::{Datum, Store, Workload, drive};

pub const SUITE: Suite = Suite {
    name: "life",
    about: "wear, little memory and recovery (parts: wear, sessions, confined, scan, recovery, scale)",
    sizes: &[10_000_000],
    measure,
    child: Some(child),
};

const MIB: u64 = 1 << 20;

fn measure(args: &Args, keys: u64) -> Result<()> {
    type Part = fn(&Args, u64) -> Result<()>;
    let parts: [(&str, Part, bool); 6] = [
        ("wear", wear::steady, false),
        ("sessions", wear::sessions, false),
        ("confined", confined::compare, true),
        ("scan", confined::compare_scans, true),
        ("recovery", recovery::in_little_memory, true),
        ("scale", recovery::at_two_sizes, false),
    ];
    for (name, part, needs_cgroup) in parts.into_iter().filter(|part| args.has_part(part.0)) {
        match needs_cgroup.then(|| Cgroup::new(MIB)) {
            Some(Err(error)) => {
                println!("\nSkipped `{name}`: it needs root and a memory cgroup ({error:#}).")
            }
            probe => {
                drop(probe);
                part(args, keys)?;
            }
        }
    }
    Ok(())
}

fn child(words: &[String]) -> Result<()> {
    match words.split_first().map(|(part, rest)| (part.as_str(), rest)) {
        Some(("confined", rest)) => confined::child(rest),
        Some(("die", rest)) => recovery::write_and_die(rest),
        Some(("recover", rest)) => recovery::recover(rest),
        _ => bail!("expected the name of a part"),
    }
}

/// A limit on memory that is so many MiB for ten million keys.
fn limit(mebibytes: u64, keys: u64) -> u64 {
    (mebibytes * MIB * keys / 10_000_000).max(64 * MIB)
}

/// The records that a kind of store is given.
trait Shape {
    type Key: Datum;
    type Value: Datum;
    const NAME: &str;

    fn record(number: u64) -> (Self::Key, Self::Value);

    /// How many records it has at a size of the suite.
    fn count(keys: u64) -> u64;

    /// lanetrie's store for such records, and its peers.
    fn entrants(workload: &impl Workload<Self::Key, Self::Value>) -> Vec<Entrant<'_>>;

    /// Creates a store with the records `0..count`, at its best, and closes it.
    fn load<S: Store<Self::Key, Self::Value>>(dir: &Path, count: u64) -> Result<()> {
        let store = drive::load_by(dir, count, |it: &S| it.write((0..count).map(Self::record)))?;
        store.settle()?;
        store.close()
    }
}

fn with_peers<'a, K: Datum, V: Datum>(
    ours: Entrant<'a>,
    workload: &'a impl Workload<K, V>,
) -> Vec<Entrant<'a>> {
    let _ = workload;
    vec![
        ours,
        #[cfg(feature = "lmdb")]
        workload.on::<crate::stores::lmdb::Lmdb<false>>(),
        #[cfg(feature = "fjall")]
        workload.on::<crate::stores::fjall::Fjall>(),
    ]
}

struct Pairs;

impl Shape for Pairs {
    type Key = Key;
    type Value = u64;
    const NAME: &str = "`Index`";

    fn record(number: u64) -> keys::Pair {
        keys::pair(number)
    }

    fn count(keys: u64) -> u64 {
        keys
    }

    fn entrants(workload: &impl Workload) -> Vec<Entrant<'_>> {
        with_peers(workload.on::<crate::stores::lanetrie::Lanetrie>(), workload)
    }
}

struct Records;

impl Shape for Records {
    type Key = [u8; 24];
    type Value = [u8; 150];
    const NAME: &str = "`KvStore`";

    fn record(number: u64) -> (Self::Key, Self::Value) {
        (keys::key(number), values::noise(number, 0))
    }

    fn count(keys: u64) -> u64 {
        keys.div_ceil(2)
    }

    fn entrants(workload: &impl Workload<Self::Key, Self::Value>) -> Vec<Entrant<'_>> {
        with_peers(workload.on::<crate::stores::lanetrie_kv::Kv>(), workload)
    }
}
