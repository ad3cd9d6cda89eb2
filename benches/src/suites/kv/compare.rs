//! `KvStore` beside its peers.

use std::path::Path;

use anyhow::Result;

use super::{Key, Record, Value, single};
use crate::harness::args::Args;
use crate::harness::keys::{Prober, Probes};
use crate::harness::race::{Entrant, Figures, Measure, race};
use crate::harness::timing::{
    BUDGET, in_threads, micros_each, nanos_each, time_each, timed, within,
};
use crate::harness::{keys, table, values};
use crate::stores::lanetrie_kv::{self, Kv};
use crate::stores::{Store, Workload, drive};
use crate::suites::loaded::{self, BYTES, GET, REOPEN};

const LOAD: Measure = Measure::compared("load, ns");
const LOAD_TWO: Measure = Measure::against("2 threads, ns", LOAD);
const COMMIT: Measure = Measure::compared("small commit, µs");
const ABSENT: Measure = Measure::compared("get, absent");
const GET_MANY: Measure = Measure::against("`get_many`", GET);
const SCAN: Measure = Measure::compared("scan");

/// These cannot make a single write that survives the death of the process without a sync.
const ONLY_SYNCED: [&str; 2] = ["redb", "parity-db"];

const COMMIT_KEYS: usize = 4;

pub fn incompressible(args: &Args, keys: u64) -> Result<()> {
    let workload = Comparison::new(args, keys, super::record);
    workload.report("Incompressible values", vec![workload.on_lanetrie::<false>()])
}

pub fn json(args: &Args, keys: u64) -> Result<()> {
    let workload = Comparison::new(args, keys, |number| (keys::key(number), values::json(number)));
    let subjects = vec![workload.on_lanetrie::<false>(), workload.on_lanetrie::<true>()];
    workload.report("JSON-like values", subjects)
}

/// All records are made beforehand, as making JSON takes about as long as storing it.
struct Comparison<'a> {
    args: &'a Args,
    keys: u64,
    /// What the load writes.
    records: Vec<Record>,
    /// What the small commits add.
    later: Vec<Record>,
}

impl<'a> Comparison<'a> {
    fn new(args: &'a Args, keys: u64, record: fn(u64) -> Record) -> Self {
        let later = keys.div_ceil(100) * COMMIT_KEYS as u64;
        let later = (keys..keys + later).map(record).collect();
        Self { args, keys, records: (0..keys).map(record).collect(), later }
    }

    fn report<'b>(&'b self, title: &str, mut entrants: Vec<Entrant<'b>>) -> Result<()> {
        entrants.extend::<[Entrant; _]>([
            #[cfg(feature = "lmdb")]
            self.on_lmdb(),
            #[cfg(feature = "redb")]
            self.on::<crate::stores::redb::Redb>(),
            #[cfg(feature = "fjall")]
            self.on::<crate::stores::fjall::Fjall<true>>(),
            #[cfg(feature = "candystore")]
            self.on::<crate::stores::candystore::Candy>(),
            #[cfg(feature = "parity-db")]
            self.on::<crate::stores::parity_db::ParityDb>(),
        ]);
        let note = format!(
            "Loads are in wall time a key, until all is synced. lanetrie loads with one batch, and \
             two threads that fill it are compared with the peers' one. A small commit makes \
             {COMMIT_KEYS} new keys durable, for which parity-db has to be reopened. Sizes are of \
             allocated blocks after closing; fjall's is after an untimed compaction, and without \
             its journal. {}",
            loaded::NOTE
        );
        let rows = race(self.args, entrants)?;
        table::print(title, &note, &[LOAD, LOAD_TWO, COMMIT, BYTES, REOPEN], &rows);
        let note = "Nanoseconds a key, warm. The scan is the second of two.";
        table::print(&format!("{title}: reads"), note, &[GET, ABSENT, GET_MANY, SCAN], &rows);
        table::print(&format!("{title}: single writes"), single::NOTE, &single::MEASURES, &rows);
        Ok(())
    }

    fn on_lanetrie<const ZSTD: bool>(&self) -> Entrant<'_> {
        let run = || {
            let mut figures = self.run::<Kv<ZSTD>>()?;
            figures.insert(LOAD_TWO, self.load_in_two_threads::<ZSTD>()?);
            Ok(figures)
        };
        Entrant { run: Box::new(run), ..self.on::<Kv<ZSTD>>() }
    }

    /// Its small commits get the better of its two ways to write, without a second load.
    #[cfg(feature = "lmdb")]
    fn on_lmdb(&self) -> Entrant<'_> {
        use crate::stores::lmdb::Lmdb;
        let run = || {
            let dir = self.args.scratch()?;
            let mut figures = self.run_in::<Lmdb>(dir.path())?;
            // Other keys than before, so that these commits insert too.
            let flip = |&(key, value): &Record| (key.map(|byte| !byte), value);
            let later: Vec<_> = self.later.iter().map(flip).collect();
            let unmapped = commit_small(self.open::<Lmdb<false>>(dir.path())?, &later)?;
            figures.insert(COMMIT, figures[&COMMIT].min(unmapped));
            Ok(figures)
        };
        Entrant { run: Box::new(run), ..self.on::<Lmdb>() }
    }

    fn open<S: Store<Key, Value>>(&self, dir: &Path) -> Result<S> {
        S::open(dir, self.keys)
    }

    fn record(&self, number: u64) -> Record {
        self.records[number as usize]
    }

    fn run_in<S: Store<Key, Value>>(&self, dir: &Path) -> Result<Figures> {
        let fill = |store: &S| store.write(self.records.iter().copied());
        let (store, time) = timed(|| drive::load_by(dir, self.keys, fill))?;
        let mut figures = Figures::from([(LOAD, nanos_each(time, self.keys))]);
        let store = loaded::inspect(store, dir, self.keys, |at| self.record(at), &mut figures)?;
        self.read(&store, &mut figures)?;
        figures.insert(COMMIT, commit_small(store, &self.later)?);
        if !ONLY_SYNCED.contains(&S::NAME) {
            figures.extend(single::measure::<S>(dir, &self.records)?);
        }
        Ok(figures)
    }

    fn read<S: Store<Key, Value>>(&self, store: &S, figures: &mut Figures) -> Result<()> {
        let count = loaded::lookups(self.keys);
        let (keys, answers) = (0..count).map(|it| (keys::key(1 << 60 | it), None)).unzip();
        let misses = Probes { keys, answers };
        figures.insert(ABSENT, time_each(count, || drive::get(store, &misses))?);
        if S::HAS_MANY {
            let hits = Prober::new(self.keys).hits_of(count, |at| self.record(at));
            figures.insert(GET_MANY, time_each(count, || drive::get_many(store, &hits))?);
        }
        // Its keys are not stored.
        if S::NAME != "parity-db" {
            for _ in 0..2 {
                figures.insert(SCAN, drive::scan(store, self.keys, |at| self.record(at))?);
            }
        }
        Ok(())
    }

    fn load_in_two_threads<const ZSTD: bool>(&self) -> Result<f64> {
        let dir = self.args.scratch()?;
        let (store, time) = timed(|| {
            let store = self.open::<Kv<ZSTD>>(dir.path())?;
            let batch = store.0.write_batch()?;
            let halves = self.records.chunks(self.records.len().div_ceil(2));
            in_threads(halves, |half| lanetrie_kv::fill(&batch, half.iter().copied()))?;
            batch.commit()?;
            Ok(store)
        })?;
        drive::spot_check_of(&store, self.keys, |at| self.record(at))?;
        store.0.close()?;
        Ok(nanos_each(time, self.keys))
    }
}

impl Workload<Key, Value> for Comparison<'_> {
    fn run<S: Store<Key, Value>>(&self) -> Result<Figures> {
        self.run_in::<S>(self.args.scratch()?.path())
    }
}

/// Microseconds for each durable commit of a few of `records`.
fn commit_small(mut store: impl Store<Key, Value>, records: &[Record]) -> Result<f64> {
    let mut commits = 0;
    let ((), time) = timed(|| {
        within(BUDGET, records.chunks(COMMIT_KEYS)).try_for_each(|few| {
            commits += 1;
            store.write(few.iter().copied())?;
            store.sync()
        })
    })?;
    drive::spot_check_of(&store, commits * COMMIT_KEYS as u64, |at| records[at as usize])?;
    store.close()?;
    Ok(micros_each(time, commits))
}
