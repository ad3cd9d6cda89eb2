//! One run of suite `index` on one store.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{iter, thread};

use anyhow::Result;

use super::{
    BYTES, GET_LATENCY, HIT, HIT_BESIDE, HIT_MANY, HIT_TWO, INSERT_LATENCY, LOAD, LOAD_MANY,
    LOAD_TWO, MISS, MOST_TIMED, PERCENTILES, REOPEN, WRITE_BESIDE,
};
use crate::harness::args::Args;
use crate::harness::disk;
use crate::harness::keys::{self, Prober, Probes};
use crate::harness::race::{Figures, Measure, Role};
use crate::harness::timing::{Laps, in_threads, join, nanos_each, time_each, timed};
use crate::stores::{Store, Workload, drive};

pub const INSERT_BATCH: u64 = 1_000_000;
/// From this size on, a slow store is loaded only once.
const TOO_MANY_FOR_SLOW: u64 = 10_000_000;

pub struct IndexWorkload<'a> {
    pub args: &'a Args,
    pub keys: u64,
    /// Receives the size of lanetrie's index, for the floor.
    pub subject_bytes: &'a Cell<u64>,
}

impl Workload for IndexWorkload<'_> {
    fn run<S: Store>(&self) -> Result<Figures> {
        let mut figures = Figures::new();
        self.load_and_use::<S>(&mut figures)?;
        if !S::SLOW || self.keys < TOO_MANY_FOR_SLOW {
            let halves = keys::blocks(0..self.keys, self.keys.div_ceil(2));
            let fill = |store: &S| in_threads(halves, |half| store.write(keys::pairs(half)));
            figures.insert(LOAD_TWO, self.time_load(fill)?);
        }
        if S::HAS_MANY {
            figures.insert(LOAD_MANY, self.time_load(|store: &S| self.fill_in_batches(store))?);
        }
        Ok(figures)
    }
}

impl IndexWorkload<'_> {
    fn load_and_use<S: Store>(&self, figures: &mut Figures) -> Result<()> {
        let scratch = self.args.scratch()?;
        let (dir, keys) = (scratch.path(), self.keys);
        let mut prober = Prober::new(keys);
        let (mut store, time) = timed(|| drive::load::<S>(dir, keys))?;
        figures.insert(LOAD, nanos_each(time, keys));

        if S::ROLE != Role::Reference {
            store.settle()?;
            store.close()?;
            figures.insert(BYTES, disk::bytes_each(dir, keys)?);
            let (reopened, millis) = drive::reopen(dir, keys, &prober.hits(1))?;
            figures.insert(REOPEN, millis);
            store = reopened;
        }
        if S::ROLE == Role::Subject {
            self.subject_bytes.set(disk::allocated_bytes(dir)?);
        }
        self.read(&store, &mut prober, figures)?;
        // These come last, as they leave the stores with different numbers of keys.
        let inserted = self.insert_singly(&store, figures)?;
        read_beside_writer(&store, &prober.hits(self.lookups()), keys + inserted, figures)?;
        store.close()
    }

    /// Nanoseconds a key to load a store of its own with `fill`.
    fn time_load<S: Store>(&self, fill: impl FnOnce(&S) -> Result<()>) -> Result<f64> {
        let dir = self.args.scratch()?;
        let (store, time) = timed(|| drive::load_by(dir.path(), self.keys, fill))?;
        drive::spot_check(&store, self.keys)?;
        store.close()?;
        Ok(nanos_each(time, self.keys))
    }

    fn fill_in_batches(&self, store: &impl Store) -> Result<()> {
        let mut batch = Vec::new();
        keys::blocks(0..self.keys, INSERT_BATCH).try_for_each(|block| {
            batch.clear();
            batch.extend(keys::pairs(block));
            store.insert_many(&batch)
        })
    }

    fn lookups(&self) -> u64 {
        self.keys.min(MOST_TIMED)
    }

    fn read<S: Store>(&self, store: &S, prober: &mut Prober, figures: &mut Figures) -> Result<()> {
        let count = self.lookups();
        // A page holds dozens of keys, so a tenth of the keys brings nearly all pages into the
        // store's cache or page tables.
        for _ in 0..(self.keys / 10).div_ceil(count).max(1) {
            drive::get(store, &prober.hits(count))?;
        }
        for (measure, probes) in [(HIT, prober.hits(count)), (MISS, prober.misses(count))] {
            figures.insert(measure, time_each(count, || drive::get(store, &probes))?);
        }
        if S::HAS_MANY {
            let probes = prober.hits(count);
            figures.insert(HIT_MANY, time_each(count, || drive::get_many(store, &probes))?);
        }
        let shares = [prober.hits(count), prober.hits(count)];
        let both = || in_threads(&shares, |probes| drive::get(store, probes));
        figures.insert(HIT_TWO, time_each(2 * count, both)?);

        let (probes, mut laps) = (prober.hits(count), Laps::new(count));
        drive::get_each(store, laps.watch(probes.keys.iter().zip(&probes.answers)))?;
        figures.extend(percentiles(GET_LATENCY, &laps));
        Ok(())
    }

    /// Times single inserts into the loaded store, and returns their number.
    fn insert_singly<S: Store>(&self, store: &S, figures: &mut Figures) -> Result<u64> {
        // Few enough that the store stays near its nominal size.
        let count = self.keys.div_ceil(10).min(MOST_TIMED);
        let pairs: Vec<_> = keys::pairs(self.keys..self.keys + count).collect();
        let mut laps = Laps::new(count);
        if S::WRITES_BATCHES {
            // In a batch, a lap would time no more than a push onto a vector.
            laps.watch(pairs.into_iter()).try_for_each(|pair| store.write(iter::once(pair)))?;
        } else {
            store.write(laps.watch(pairs.into_iter()))?;
        }
        figures.extend(percentiles(INSERT_LATENCY, &laps));
        Ok(count)
    }
}

fn percentiles(measures: [Measure; 3], laps: &Laps) -> impl Iterator<Item = (Measure, f64)> {
    let nanos = laps.nanos();
    measures.into_iter().zip(PERCENTILES.map(|percent| nanos.percentile(percent)))
}

/// The writer's pace is reported too, as a reader is fast beside a writer that does little.
fn read_beside_writer(
    store: &impl Store,
    probes: &Probes,
    first_new: u64,
    figures: &mut Figures,
) -> Result<()> {
    let done = AtomicBool::new(false);
    let (time, written) = thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut written = 0;
            let numbers = (first_new..).take_while(|_| !done.load(Relaxed));
            store.write(numbers.inspect(|_| written += 1).map(keys::pair)).map(|()| written)
        });
        let read = timed(|| drive::get(store, probes));
        done.store(true, Relaxed);
        anyhow::Ok((read?.1, join(writer)?))
    })?;
    figures.insert(HIT_BESIDE, nanos_each(time, probes.keys.len() as u64));
    if written > 0 {
        figures.insert(WRITE_BESIDE, nanos_each(time, written));
    }
    Ok(())
}
