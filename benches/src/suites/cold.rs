//! Suite `cold`: lookups in a store that is four times as large as the memory it may use.

use std::path::Path;

use anyhow::{Context, Result, bail};

use super::Suite;
use crate::harness::args::Args;
use crate::harness::cgroup::Cgroup;
use crate::harness::keys::{Prober, Probes};
use crate::harness::race::{Entrant, Figures, Measure, race};
use crate::harness::timing::time_each;
use crate::harness::{child, disk, table};
use crate::stores::lanetrie::Lanetrie;
use crate::stores::{Store, Workload, drive};

pub const SUITE: Suite = Suite {
    name: "cold",
    about: "lookups in a store larger than memory (needs root and a memory cgroup)",
    sizes: &[10_000_000],
    measure,
    child: Some(look_up_confined),
};

const GET: Measure = Measure::compared("get, µs");
const GET_READS: Measure = Measure::compared("get, reads");
const MANY: Measure = Measure::against("`get_many`, µs", GET);
const MANY_READS: Measure = Measure::against("`get_many`, reads", GET_READS);
const SIZE: Measure = Measure::plain("size, MiB");
const LIMIT: Measure = Measure::plain("memory, MiB");
/// In the order in which the child prints them.
const LOOKUP_MEASURES: [Measure; 4] = [GET, GET_READS, MANY, MANY_READS];

const MIB: u64 = 1 << 20;
const PAGE: u64 = 4096;
/// With less, the kernel may kill the child for its own stack and page tables.
const LEAST_LIMIT: u64 = 2 * MIB;
const MOST_LOOKUPS: u64 = 50_000;

fn measure(args: &Args, keys: u64) -> Result<()> {
    // Tried before anything is loaded, which takes a while.
    if let Err(error) = Cgroup::new(LEAST_LIMIT) {
        println!("\nSkipped: this suite needs root and a memory cgroup ({error:#}).");
        return Ok(());
    }
    let rows = race(args, entrants(&Parent { args, keys }))?;
    let note = "Time, and disk reads of 4 KiB, for each key that is looked up. Each store may use \
                a quarter of its own size in memory, and has filled that before the clock starts.";
    table::print("Lookups", note, &[&LOOKUP_MEASURES[..], &[SIZE, LIMIT]].concat(), &rows);
    Ok(())
}

/// The stores that have no cache but the kernel's.
fn entrants(workload: &impl Workload) -> Vec<Entrant<'_>> {
    vec![
        workload.on::<Lanetrie>(),
        #[cfg(feature = "lmdb")]
        workload.on::<crate::stores::lmdb::Lmdb>(),
    ]
}

struct Parent<'a> {
    args: &'a Args,
    keys: u64,
}

impl Workload for Parent<'_> {
    fn run<S: Store>(&self) -> Result<Figures> {
        let scratch = self.args.scratch()?;
        let dir = scratch.path();
        drive::load::<S>(dir, self.keys)?.close()?;
        // Pages that stayed in the cache would count against this process, not the child.
        disk::evict(dir)?;
        let size = disk::allocated_bytes(dir)?;
        let limit = (size / 4).max(LEAST_LIMIT);
        let cgroup = Cgroup::new(limit)?;
        let (keys, limit_word) = (self.keys.to_string(), limit.to_string());
        let output = child::run(SUITE.name, &[&S::NAME, &dir, &cgroup.path(), &keys, &limit_word])?;

        let in_mib = |bytes| bytes as f64 / MIB as f64;
        let mut figures = Figures::from([(SIZE, in_mib(size)), (LIMIT, in_mib(limit))]);
        for (measure, line) in LOOKUP_MEASURES.into_iter().zip(output.lines()) {
            figures.insert(measure, line.parse()?);
        }
        Ok(figures)
    }
}

fn look_up_confined(words: &[String]) -> Result<()> {
    let [name, dir, cgroup, keys, limit] = words else {
        bail!("expected a store, its folder, a cgroup, a size and a limit")
    };
    let (dir, cgroup) = (Path::new(dir), Path::new(cgroup));
    let child = Child { dir, cgroup, keys: keys.parse()?, limit: limit.parse()? };
    let entrant = entrants(&child).into_iter().find(|entrant| entrant.name == name);
    let figures = (entrant.context("there is no such store")?.run)()?;
    for figure in LOOKUP_MEASURES.iter().map_while(|measure| figures.get(measure)) {
        println!("{figure}");
    }
    Ok(())
}

struct Child<'a> {
    dir: &'a Path,
    cgroup: &'a Path,
    keys: u64,
    limit: u64,
}

impl Workload for Child<'_> {
    fn run<S: Store>(&self) -> Result<Figures> {
        // Made before joining the cgroup, so that they take nothing from the store's memory.
        let mut prober = Prober::new(self.keys);
        let count = self.keys.div_ceil(10).min(MOST_LOOKUPS);
        let [warm_up, single, batched] =
            [2 * self.limit / PAGE, count, count].map(|count| prober.hits(count));
        Cgroup::join(self.cgroup)?;

        let store = S::open_cold(self.dir, self.keys)?;
        drive::get(&store, &warm_up)?;
        let mut costs = cost(&store, &single, drive::get)?.to_vec();
        if S::HAS_MANY {
            costs.extend(cost(&store, &batched, drive::get_many)?);
        }
        store.close()?;
        Ok(LOOKUP_MEASURES.into_iter().zip(costs).collect())
    }
}

/// Microseconds and disk reads a key.
fn cost<S>(
    store: &S,
    probes: &Probes,
    look_up: impl FnOnce(&S, &Probes) -> Result<()>,
) -> Result<[f64; 2]> {
    let (count, before) = (probes.keys.len() as u64, disk::bytes_read()?);
    let nanos = time_each(count, || look_up(store, probes))?;
    Ok([nanos / 1e3, (disk::bytes_read()? - before) as f64 / (PAGE * count) as f64])
}
