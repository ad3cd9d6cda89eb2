//! What a recovery costs in little memory, and what it and a load cost as a store gets larger.

use std::ops::Range;
use std::path::Path;
use std::process;

use anyhow::{Result, bail, ensure};

use super::{SUITE, limit};
use crate::harness::args::Args;
use crate::harness::cgroup::Cgroup;
use crate::harness::keys::{self, Prober};
use crate::harness::race::{Entrant, Figures, Measure, Role, race};
use crate::harness::table::{self, grouped};
use crate::harness::timing::{millis, nanos_each, timed};
use crate::harness::{child, disk};
use crate::stores::lanetrie::Lanetrie;
use crate::stores::lanetrie_kv::Kv;
use crate::stores::{Store, drive};

const INDEX: &str = "lanetrie-index";
const KV: &str = "lanetrie-kv";
const SLOTS: &str = "lanetrie-slots";

/// The keys that are written after the last close.
const TAIL: u64 = 100_000;

/// A type that can say whether it was recovered.
trait Subject: Store {
    const TYPE: &str;

    fn recovered_keys(&self) -> Option<u64>;
}

impl Subject for Lanetrie {
    const TYPE: &str = INDEX;

    fn recovered_keys(&self) -> Option<u64> {
        self.recovery().map(|recovery| recovery.kept)
    }
}

impl Subject for Kv {
    const TYPE: &str = KV;

    fn recovered_keys(&self) -> Option<u64> {
        self.0.recovery().map(|recovery| recovery.kept)
    }
}

type Slots = lanetrie::SlotStore<keys::Key, u64>;

impl Subject for Slots {
    const TYPE: &str = SLOTS;

    fn recovered_keys(&self) -> Option<u64> {
        self.recovery().map(|recovery| recovery.kept)
    }
}

const LOAD_FREE: Measure = Measure::plain("in a load, no limit");
const LOAD_LIMITED: Measure = Measure::plain("in a load, limited");
const TAIL_FREE: Measure = Measure::plain("after a checkpoint, no limit");
const TAIL_LIMITED: Measure = Measure::plain("after a checkpoint, limited");

pub fn in_little_memory(args: &Args, keys: u64) -> Result<()> {
    let (count, limit) = (keys * 2 / 5, limit(96, keys));
    let entrants = vec![
        Entrant::new(INDEX, Role::Subject, || limited::<Lanetrie>(args, count, limit)),
        Entrant::new(KV, Role::Subject, || limited::<Kv>(args, count, limit)),
        Entrant::new(SLOTS, Role::Subject, || limited::<Slots>(args, count, limit)),
    ];
    let title = format!("Recovery of {} keys in {} MiB", grouped(count), limit >> 20);
    let note = format!(
        "Milliseconds, with no file in the cache. The writer had all the memory. It died at the end \
         of its load, or else had closed the store and added {} keys.",
        grouped(TAIL)
    );
    let columns = [LOAD_FREE, LOAD_LIMITED, TAIL_FREE, TAIL_LIMITED];
    table::print(&title, &note, &columns, &race(args, entrants)?);
    Ok(())
}

fn limited<S: Subject>(args: &Args, count: u64, limit: u64) -> Result<Figures> {
    let mut figures = Figures::new();
    for (limit, [in_load, after_checkpoint]) in
        [(None, [LOAD_FREE, TAIL_FREE]), (Some(limit), [LOAD_LIMITED, TAIL_LIMITED])]
    {
        let dir = args.scratch()?;
        for (numbers, measure) in [(0..count, in_load), (count..count + TAIL, after_checkpoint)] {
            crash::<S>(dir.path(), &numbers)?;
            disk::evict(dir.path())?;
            let cgroup = limit.map(Cgroup::new).transpose()?;
            figures.insert(measure, recovery::<S>(dir.path(), numbers.end, cgroup.as_ref())?);
        }
    }
    Ok(figures)
}

const LOADS: [Measure; 2] = [Measure::plain("load, ns"), Measure::plain("10× the keys, ns")];
const RECOVERIES: [Measure; 2] =
    [Measure::plain("recovery, ms"), Measure::plain("10× the keys, ms")];

pub fn at_two_sizes(args: &Args, keys: u64) -> Result<()> {
    let entrants = vec![
        Entrant::new(INDEX, Role::Subject, || scaled::<Lanetrie>(args, keys)),
        Entrant::new(KV, Role::Subject, || scaled::<Kv>(args, keys)),
    ];
    let title = format!("{} keys, and ten times as many", grouped(keys));
    let note = format!(
        "A load ends with the close. Then {} keys are added, and the writer dies.",
        grouped(TAIL)
    );
    table::print(&title, &note, &[LOADS, RECOVERIES].concat(), &race(args, entrants)?);
    Ok(())
}

fn scaled<S: Subject>(args: &Args, keys: u64) -> Result<Figures> {
    let mut figures = Figures::new();
    for (count, (load, recover)) in
        [keys, 10 * keys].into_iter().zip(LOADS.into_iter().zip(RECOVERIES))
    {
        let dir = args.scratch()?;
        let ((), time) = timed(|| drive::load::<S>(dir.path(), count)?.close())?;
        figures.insert(load, nanos_each(time, count));
        crash::<S>(dir.path(), &(count..count + TAIL))?;
        figures.insert(recover, recovery::<S>(dir.path(), count + TAIL, None)?);
    }
    Ok(figures)
}

fn crash<S: Subject>(dir: &Path, numbers: &Range<u64>) -> Result<()> {
    let [first, end] = [numbers.start, numbers.end].map(|number| number.to_string());
    child::run(SUITE.name, &[&"die", &S::TYPE, &dir, &first, &end]).map(drop)
}

/// The milliseconds that a child takes to recover a store of `count` keys.
fn recovery<S: Subject>(dir: &Path, count: u64, cgroup: Option<&Cgroup>) -> Result<f64> {
    let cgroup = cgroup.map_or(Path::new(""), Cgroup::path);
    let output =
        child::run(SUITE.name, &[&"recover", &S::TYPE, &dir, &count.to_string(), &cgroup])?;
    Ok(output.trim().parse()?)
}

pub fn write_and_die(words: &[String]) -> Result<()> {
    fn write<S: Subject>(dir: &str, numbers: Range<u64>) -> Result<()> {
        let mut store = S::open(dir.as_ref(), numbers.end)?;
        store.write(keys::pairs(numbers))?;
        store.sync()?;
        // No destructor runs, so the store is left as a crash would leave it.
        process::exit(0)
    }
    let [kind, dir, first, end] = words else { bail!("expected a type, a folder and two numbers") };
    let numbers = first.parse()?..end.parse()?;
    match kind.as_str() {
        INDEX => write::<Lanetrie>(dir, numbers),
        KV => write::<Kv>(dir, numbers),
        _ => write::<Slots>(dir, numbers),
    }
}

pub fn recover(words: &[String]) -> Result<()> {
    fn open<S: Subject>(dir: &str, count: u64) -> Result<()> {
        let (store, time) = timed(|| S::open(dir.as_ref(), count))?;
        ensure!(
            store.recovered_keys() == Some(count),
            "{:?} keys were recovered",
            store.recovered_keys()
        );
        drive::get(&store, &Prober::new(count).hits(5_000))?;
        println!("{}", millis(time));
        store.close()
    }
    let [kind, dir, count, cgroup] = words else {
        bail!("expected a type, a folder, a size and a cgroup")
    };
    if !cgroup.is_empty() {
        Cgroup::join(cgroup.as_ref())?;
    }
    match kind.as_str() {
        INDEX => open::<Lanetrie>(dir, count.parse()?),
        KV => open::<Kv>(dir, count.parse()?),
        _ => open::<Slots>(dir, count.parse()?),
    }
}
