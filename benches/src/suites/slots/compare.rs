//! `SlotStore` beside its peers, which all sync equally often.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::{Lanetrie, Value, record};
use crate::harness::args::Args;
use crate::harness::keys;
use crate::harness::race::{Figures, Measure, Role, race};
use crate::harness::table::{self, grouped};
use crate::harness::timing::{BUDGET, nanos_each, share_steps, timed, within};
use crate::stores::{SYNC_EVERY, Store, Workload, drive};
use crate::suites::loaded::{self, BYTES, GET, REOPEN};

const LOAD: Measure = Measure::compared("load, ns");
const LOAD_TIMED: Measure = Measure::plain("% of load timed");
const OVERWRITE: Measure = Measure::compared("overwrite, ns");
const OVERWRITE_TWO: Measure = Measure::compared("2 threads, ns");
const SYNCED: Measure = Measure::compared("each synced, µs");

const PEER_LOAD_BUDGET: Duration = Duration::from_secs(10);

pub fn report(args: &Args, keys: u64) -> Result<()> {
    let workload = Comparison { args, keys };
    let entrants = vec![
        workload.on::<Lanetrie>(),
        #[cfg(feature = "armdb")]
        workload.on::<crate::stores::armdb::Armdb<_, 1>>(),
        #[cfg(feature = "armdb")]
        workload.on::<crate::stores::armdb::Armdb<_, 2>>(),
        #[cfg(feature = "lmdb")]
        workload.on::<crate::stores::lmdb::Lmdb>(),
        #[cfg(feature = "lmdb")]
        workload.on::<crate::stores::lmdb::Lmdb<false>>(),
        #[cfg(feature = "redb")]
        workload.on::<crate::stores::redb::Redb>(),
    ];
    let rows = race(args, entrants)?;

    let note = format!(
        "Wall time a write. All sync every {} writes, which for LMDB and redb are a transaction; \
         in the last column, after every overwrite. A peer's load is timed for at most \
         {PEER_LOAD_BUDGET:?} and then finished in one go, which flatters it, as it is still small. \
         Overwrites are in random order, until all keys are done or {BUDGET:?} are spent.",
        grouped(SYNC_EVERY)
    );
    table::print("Write", &note, &[LOAD, LOAD_TIMED, OVERWRITE, OVERWRITE_TWO, SYNCED], &rows);
    let note = format!(
        "Sizes are of allocated blocks after loading and closing. {} armdb reads from a copy of \
         all records on its heap.",
        loaded::NOTE
    );
    table::print("Read", &note, &[GET, BYTES, REOPEN], &rows);
    Ok(())
}

struct Comparison<'a> {
    args: &'a Args,
    keys: u64,
}

/// One round of overwrites.
struct Round {
    version: u64,
    threads: usize,
    writes_a_step: usize,
}

impl Workload<u64, Value> for Comparison<'_> {
    fn run<S: Store<u64, Value>>(&self) -> Result<Figures> {
        let (scratch, mut figures) = (self.args.scratch()?, Figures::new());
        let dir = scratch.path();
        let store = self.load::<S>(dir, &mut figures)?;
        let mut store = loaded::inspect(store, dir, self.keys, |at| record(at, 0), &mut figures)?;

        for (measure, version, threads) in [(OVERWRITE, 1, 1), (OVERWRITE_TWO, 2, 2)] {
            let round = Round { version, threads, writes_a_step: SYNC_EVERY as usize };
            figures.insert(measure, self.overwrite(&mut store, round)?);
        }
        store.close()?;

        let mut store = S::open_synced(dir, self.keys)?;
        let round = Round { version: 3, threads: 1, writes_a_step: 1 };
        figures.insert(SYNCED, self.overwrite(&mut store, round)? / 1e3);
        store.close()?;
        Ok(figures)
    }
}

impl Comparison<'_> {
    fn load<S: Store<u64, Value>>(&self, dir: &Path, figures: &mut Figures) -> Result<S> {
        let budget = if S::ROLE == Role::Subject { Duration::MAX } else { PEER_LOAD_BUDGET };
        let mut done = 0;
        let fill = |store: &S| {
            within(budget, keys::blocks(0..self.keys, SYNC_EVERY)).try_for_each(|block| {
                done = block.end;
                store.write(block.map(|number| record(number, 0)))
            })
        };
        let (mut store, time) = timed(|| drive::load_by(dir, self.keys, fill))?;
        figures.insert(LOAD, nanos_each(time, done));
        figures.insert(LOAD_TIMED, 100.0 * done as f64 / self.keys as f64);
        store.write((done..self.keys).map(|number| record(number, 0)))?;
        store.sync()?;
        Ok(store)
    }

    /// Nanoseconds a write, until all are synced.
    fn overwrite(&self, store: &mut impl Store<u64, Value>, round: Round) -> Result<f64> {
        let Round { version, threads, writes_a_step } = round;
        let order = keys::shuffled(self.keys, version);
        let steps: Vec<_> = order.chunks(writes_a_step).collect();
        let (done, time) = timed(|| {
            let done = share_steps(threads, steps.len() as u64, |step| {
                store.write(steps[step as usize].iter().map(|&number| record(number, version)))
            })?;
            store.sync().map(|()| done)
        })?;
        let written = self.keys.min(done * writes_a_step as u64);
        drive::spot_check_of(store, written, |at| record(order[at as usize], version))?;
        Ok(nanos_each(time, written))
    }
}
