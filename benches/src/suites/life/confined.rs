//! Lookups, inserts and scans in a process that has less memory than its store takes.

use std::marker::PhantomData;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use lanetrie::Log;

use super::{Pairs, Records, SUITE, Shape, limit};
use crate::harness::args::Args;
use crate::harness::cgroup::Cgroup;
use crate::harness::keys::{self, Prober};
use crate::harness::race::{Figures, Measure, alone, race};
use crate::harness::timing::{micros_each, time_each};
use crate::harness::{child, disk, table, values};
use crate::stores::{SYNC_EVERY, Store, Workload, drive};

const GET: Measure = Measure::compared("get, µs");
const INSERT: Measure = Measure::compared("insert, µs");
const WRITTEN: Measure = Measure::compared("bytes written a key");
const SCAN: Measure = Measure::compared("scan, ns a key");
const SIZE: Measure = Measure::plain("size, MiB");

const LOOKUPS: u64 = 50_000;
const BUDGET: Duration = Duration::from_secs(20);
const LOG: &str = "`Log`";

pub fn compare(args: &Args, keys: u64) -> Result<()> {
    compare_of::<Pairs>(args, keys, limit(256, keys))?;
    compare_of::<Records>(args, keys, limit(384, keys))?;
    let rows = alone(args, || {
        let (dir, count) = (args.scratch()?, keys * 7 / 10);
        let log = Log::open(&dir)?;
        for numbers in keys::blocks(0..count, SYNC_EVERY) {
            let records: Vec<_> = numbers.map(record).collect();
            log.append_batch(&records.iter().map(|it| &it[..]).collect::<Vec<_>>())?;
        }
        log.close()?;
        let size = table::mib(disk::allocated_bytes(dir.path())?);
        let get = confine(dir.path(), limit(384, keys), [LOG, "", "get"], count)?;
        Ok(Figures::from([(GET, get[0]), (SIZE, size)]))
    })?;
    let note = format!("Records of 150 bytes, in {} MiB.", limit(384, keys) >> 20);
    table::print(&format!("{LOG} in little memory"), &note, &[GET, SIZE], &rows);
    Ok(())
}

pub fn compare_scans(args: &Args, keys: u64) -> Result<()> {
    let scans = Scans { args, count: Records::count(keys), limit: limit(384, keys) };
    let note = format!("All of {} records, from disk, in {} MiB.", scans.count, scans.limit >> 20);
    let mut entrants = Records::entrants(&scans);
    // Its pages lie in no order on disk, so it takes minutes. It runs only if it is named.
    entrants.retain(|it| !it.name.starts_with("lmdb") || !args.only.is_empty());
    table::print("A scan in little memory", &note, &[SCAN], &race(args, entrants)?);
    Ok(())
}

struct Scans<'a> {
    args: &'a Args,
    count: u64,
    limit: u64,
}

impl Workload<[u8; 24], [u8; 150]> for Scans<'_> {
    fn run<S: Store<[u8; 24], [u8; 150]>>(&self) -> Result<Figures> {
        let dir = self.args.scratch()?;
        Records::load::<S>(dir.path(), self.count)?;
        let nanos = confine(dir.path(), self.limit, [Records::NAME, S::NAME, "scan"], self.count)?;
        Ok([SCAN].into_iter().zip(nanos).collect())
    }
}

fn record(number: u64) -> [u8; 150] {
    values::noise(number, 0)
}

fn compare_of<R: Shape>(args: &Args, keys: u64, for_reads: u64) -> Result<()> {
    let (count, for_writes) = (R::count(keys), limit(384, keys));
    let parent = Parent::<R> { args, count, for_reads, for_writes, shape: PhantomData };
    let note = format!(
        "Lookups in {} MiB. Inserts in {} MiB, made durable after each {SYNC_EVERY}, until the store \
         has grown by a third or {BUDGET:?} have passed. Their time and bytes include the close.",
        for_reads >> 20,
        for_writes >> 20,
    );
    let (title, rows) =
        (format!("{} in little memory", R::NAME), race(args, R::entrants(&parent))?);
    table::print(&title, &note, &[GET, INSERT, WRITTEN, SIZE], &rows);
    Ok(())
}

/// Has a child with `limit` bytes of memory do a job on the store in `dir`, and gives its figures.
fn confine(dir: &Path, limit: u64, [shape, store, job]: [&str; 3], count: u64) -> Result<Vec<f64>> {
    // Pages that stayed in the cache would count against this process, not the child.
    disk::evict(dir)?;
    let (cgroup, count, limit) = (Cgroup::new(limit)?, count.to_string(), limit.to_string());
    let output = child::run(
        SUITE.name,
        &[&"confined", &shape, &store, &job, &dir, &cgroup.path(), &count, &limit],
    )?;
    output.lines().map(|line| Ok(line.parse()?)).collect()
}

struct Parent<'a, R> {
    args: &'a Args,
    count: u64,
    for_reads: u64,
    for_writes: u64,
    shape: PhantomData<R>,
}

impl<R: Shape> Workload<R::Key, R::Value> for Parent<'_, R> {
    fn run<S: Store<R::Key, R::Value>>(&self) -> Result<Figures> {
        let dir = self.args.scratch()?;
        R::load::<S>(dir.path(), self.count)?;
        let size = table::mib(S::allocated_bytes(dir.path())?);
        let mut figures =
            confine(dir.path(), self.for_reads, [R::NAME, S::NAME, "get"], self.count)?;
        figures.extend(confine(
            dir.path(),
            self.for_writes,
            [R::NAME, S::NAME, "insert"],
            self.count,
        )?);
        Ok([GET, INSERT, WRITTEN].into_iter().zip(figures).chain([(SIZE, size)]).collect())
    }
}

pub fn child(words: &[String]) -> Result<()> {
    let [shape, store, job, dir, cgroup, count, limit] = words else {
        bail!("expected a shape, a store, a job, a folder, a cgroup, a size and a limit")
    };
    let (dir, count, limit) = (Path::new(dir), count.parse()?, limit.parse()?);
    Cgroup::join(Path::new(cgroup))?;
    let job = Job { dir, count, limit, name: job };
    let figures = match shape.as_str() {
        LOG => job.read_log()?,
        Pairs::NAME => job.run_on::<Pairs>(store)?,
        _ => job.run_on::<Records>(store)?,
    };
    for figure in [GET, INSERT, WRITTEN, SCAN].iter().filter_map(|measure| figures.get(measure)) {
        println!("{figure}");
    }
    Ok(())
}

#[derive(Clone, Copy)]
struct Job<'a> {
    dir: &'a Path,
    count: u64,
    limit: u64,
    name: &'a str,
}

impl Job<'_> {
    fn run_on<R: Shape>(self, store: &str) -> Result<Figures> {
        let child = Child::<R>(self, PhantomData);
        let entrant = R::entrants(&child).into_iter().find(|entrant| entrant.name == store);
        (entrant.context("there is no such store")?.run)()
    }

    /// The microseconds that `get` takes for a record, once the memory has been filled.
    fn time_lookups(self, mut get: impl FnMut(u64) -> Result<()>) -> Result<Figures> {
        let mut prober = Prober::new(self.count);
        prober.numbers(2 * self.limit / 4096).try_for_each(&mut get)?;
        let nanos = time_each(LOOKUPS, || prober.numbers(LOOKUPS).try_for_each(get))?;
        Ok(Figures::from([(GET, nanos / 1e3)]))
    }

    fn read_log(self) -> Result<Figures> {
        let log = Log::open(self.dir)?;
        self.time_lookups(|number| {
            ensure!(log.get(number)?.is_some_and(|it| *it == record(number)), "a wrong record");
            Ok(())
        })
    }
}

struct Child<'a, R>(Job<'a>, PhantomData<R>);

impl<R: Shape> Workload<R::Key, R::Value> for Child<'_, R> {
    fn run<S: Store<R::Key, R::Value>>(&self) -> Result<Figures> {
        let Job { dir, count, name, .. } = self.0;
        if name == "scan" {
            // LMDB needs the read-ahead that its lookups are better off without.
            let open = if S::NAME.starts_with("lmdb") { S::open } else { S::open_cold };
            return Ok(Figures::from([(SCAN, drive::scan(&open(dir, count)?, count, R::record)?)]));
        }
        let mut store = S::open_cold(dir, count)?;
        if name == "get" {
            let mut get = store.reader()?;
            return self.0.time_lookups(|number| {
                let (key, value) = R::record(number);
                ensure!(get(&key)? == Some(value), "a get gave a wrong answer");
                Ok(())
            });
        }
        let (start, before, mut stored) = (Instant::now(), disk::bytes_written()?, count);
        for numbers in keys::blocks(count..count + count / 3, SYNC_EVERY) {
            stored = numbers.end;
            store.write(numbers.map(R::record))?;
            store.sync()?;
            if start.elapsed() > BUDGET {
                break;
            }
        }
        store.close()?;
        let (time, written) = (start.elapsed(), disk::bytes_written()? - before);
        drive::get(&S::open_cold(dir, stored)?, &Prober::new(stored).hits_of(5_000, R::record))?;
        let added = stored - count;
        Ok(Figures::from([
            (INSERT, micros_each(time, added)),
            (WRITTEN, written as f64 / added as f64),
        ]))
    }
}
