//! Suite `shards`: what the locks of an `Index` cost its writers, also when there are many more
//! writers than cores, so that one may lose its core while it holds a lock.

use std::ops::Range;
use std::sync::Barrier;
use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};
use lanetrie::{Index, Inserted};

use super::Suite;
use crate::harness::args::Args;
use crate::harness::keys::{self, Key, Pair, Prober};
use crate::harness::race::{Entrant, Figures, Measure, Role, race};
use crate::harness::stats::Distribution;
use crate::harness::table;
use crate::harness::timing::{Laps, clock_cost, join, nanos_each};

pub const SUITE: Suite = Suite {
    name: "shards",
    about: "loads of `Index` from 1, 2 and 32 threads, with the latency of an insert",
    sizes: &[4_000_000],
    measure,
    child: None,
};

const LOAD: Measure = Measure::plain("ns a key");
const MEDIAN: Measure = Measure::plain("median, ns");
const P99: Measure = Measure::plain("p99, ns");
const P999: Measure = Measure::plain("p99.9, ns");
const LONGEST: Measure = Measure::plain("longest, ns");

#[derive(Clone, Copy)]
enum Place {
    Memory,
    Disk,
}

/// Each row's name, where its index lies, and how many threads write.
const CASES: [(&str, Place, u64); 6] = [
    ("memory-1", Place::Memory, 1),
    ("memory-2", Place::Memory, 2),
    ("memory-32", Place::Memory, 32),
    ("disk-1", Place::Disk, 1),
    ("disk-2", Place::Disk, 2),
    ("disk-32", Place::Disk, 32),
];

fn measure(args: &Args, keys: u64) -> Result<()> {
    let entrants = CASES.map(|(name, place, writers)| {
        Entrant::new(name, Role::Subject, move || run(args, keys, place, writers))
    });
    let rows = race(args, entrants.into())?;
    let note = format!(
        "Each row names where the index lies and how many threads share the keys. The time for a \
         key is that of the whole load, without a sync, divided by all keys. Latencies are from a \
         second load, and each includes about {} ns for reading the clock, and any time for which \
         the thread had no core.",
        table::number(clock_cost())
    );
    table::print("Inserts from many threads", &note, &[LOAD, MEDIAN, P99, P999, LONGEST], &rows);
    Ok(())
}

fn run(args: &Args, keys: u64, place: Place, writers: u64) -> Result<Figures> {
    let shares = || keys::blocks(0..keys, keys.div_ceil(writers));

    // Reading the clock keeps one insert from overlapping the next, so the speed of the load is
    // taken without it.
    let load = with_index(args, keys, place, |index| {
        time_each_key(keys, shares().collect(), |share| insert_all(index, keys::pairs(share)))
    })?;

    let mut laps: Vec<_> = shares().map(|share| Laps::new(share.end - share.start)).collect();
    with_index(args, keys, place, |index| {
        let watched = |(share, laps): (Range<u64>, &mut Laps)| {
            insert_all(index, laps.watch(keys::pairs(share)))
        };
        time_each_key(keys, shares().zip(&mut laps).collect(), watched)
    })?;
    let latency = Distribution::new(laps.iter().flat_map(Laps::each).collect());

    Ok(Figures::from([
        (LOAD, load),
        (MEDIAN, latency.median()),
        (P99, latency.percentile(99.0)),
        (P999, latency.percentile(99.9)),
        (LONGEST, latency.percentile(100.0)),
    ]))
}

/// Has `load` fill a new index with the pairs `0..keys`, and checks all of them afterwards.
fn with_index<T>(
    args: &Args,
    keys: u64,
    place: Place,
    load: impl FnOnce(&Index<Key, u64>) -> Result<T>,
) -> Result<T> {
    let dir = args.scratch()?;
    let index = match place {
        Place::Memory => Index::in_memory()?,
        Place::Disk => Index::open(dir.path())?,
    };
    let outcome = load(&index)?;
    ensure!(index.len() == keys, "the index counts {} of {keys} keys", index.len());
    for (key, value) in keys::pairs(0..keys) {
        ensure!(index.get(&key)? == Some(value), "a key is missing or has the wrong value");
    }
    let absent = Prober::new(keys).misses(10_000);
    ensure!(index.get_many(&absent.keys)? == absent.answers, "an absent key was found");
    index.close()?;
    Ok(outcome)
}

fn insert_all(index: &Index<Key, u64>, pairs: impl Iterator<Item = Pair>) -> Result<()> {
    for (key, value) in pairs {
        ensure!(index.insert(key, value)? == Inserted::New, "a new key was found to exist");
    }
    Ok(())
}

/// Does `work` on each share in a thread of its own, and gives the nanoseconds for each of `keys`.
/// The threads begin together, or the first would be done before the last had been started.
fn time_each_key<T: Send>(
    keys: u64,
    shares: Vec<T>,
    work: impl Fn(T) -> Result<()> + Sync,
) -> Result<f64> {
    let barrier = Barrier::new(shares.len());
    let write = |share| {
        barrier.wait();
        let start = Instant::now();
        work(share)?;
        anyhow::Ok(start..Instant::now())
    };
    let spans = thread::scope(|scope| {
        let threads: Vec<_> =
            shares.into_iter().map(|share| scope.spawn(|| write(share))).collect();
        threads.into_iter().map(join).collect::<Result<Vec<_>>>()
    })?;
    let whole = spans
        .iter()
        .fold(spans[0].clone(), |whole, span| whole.start.min(span.start)..whole.end.max(span.end));
    Ok(nanos_each(whole.end - whole.start, keys))
}
