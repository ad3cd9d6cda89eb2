//! How many bytes reach the disk for each write.

use std::marker::PhantomData;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use lanetrie::SlotStore;

use super::{Pairs, Records, Shape};
use crate::harness::args::Args;
use crate::harness::keys::{self, Key};
use crate::harness::race::{Figures, Measure, Role, alone, race};
use crate::harness::table::{self, grouped};
use crate::harness::{chart, disk};
use crate::stores::lanetrie::Lanetrie;
use crate::stores::lanetrie_kv::Kv;
use crate::stores::{Datum, Store, Workload, drive};

/// Writes a second, and the bytes for each.
const RATES: [(u64, Measure); 5] = [
    (10, Measure::compared("10 a second")),
    (20, Measure::compared("20 a second")),
    (1_000, Measure::compared("1,000 a second")),
    (5_000, Measure::compared("5,000 a second")),
    (100_000, Measure::compared("100,000 a second")),
];
const TRICKLE: Measure = Measure::compared("20 a second, MB a minute");

/// Stock Linux writes a changed page back after this many seconds.
const WRITE_BACK: u64 = 30;
const PEER_BUDGET: Duration = Duration::from_secs(10);

pub fn steady(args: &Args, keys: u64) -> Result<()> {
    steady_of::<Pairs>(args, keys, args.chart.as_deref())?;
    steady_of::<Records>(args, keys, None)
}

fn steady_of<R: Shape>(args: &Args, keys: u64, file: Option<&Path>) -> Result<()> {
    let workload = Steady::<R> { args, count: R::count(keys), shape: PhantomData };
    let (rows, rates) = (race(args, R::entrants(&workload))?, RATES.map(|(_, measure)| measure));
    let title =
        format!("Bytes written for each new key: {}, {} keys", R::NAME, grouped(workload.count));
    let note = "Each second's writes are made durable, and all files are synced every 30 seconds. \
                The clock of the lower rates runs fast. From 1,000 a second on, the store grows by \
                over an eighth, so that lanetrie's figure includes a sweep.";
    table::print(&title, note, &[&rates[..], &[TRICKLE]].concat(), &rows);
    let panels = [rates[0], rates[3], rates[4]];
    file.map_or(Ok(()), |file| chart::write(file, &title.replace('`', ""), &panels, &rows))
}

struct Steady<'a, R> {
    args: &'a Args,
    count: u64,
    shape: PhantomData<R>,
}

impl<R: Shape> Workload<R::Key, R::Value> for Steady<'_, R> {
    fn run<S: Store<R::Key, R::Value>>(&self) -> Result<Figures> {
        let scratch = self.args.scratch()?;
        let (dir, mut stored, mut figures) = (scratch.path(), self.count, Figures::new());
        R::load::<S>(dir, stored)?;
        for (rate, measure) in RATES {
            let seconds = if rate < 1_000 { 2 * WRITE_BACK } else { (stored / 7).div_ceil(rate) };
            // lanetrie takes writes for a load if they would double it within two minutes.
            let tick = Duration::from_secs_f64((rate as f64 * 200.0 / stored as f64).min(1.0));
            let mut store = S::open(dir, stored)?;
            let (first, before, start) = (stored, disk::bytes_written()?, Instant::now());
            for second in 1..=seconds {
                store.write((stored..stored + rate).map(R::record))?;
                store.sync()?;
                stored += rate;
                if second % WRITE_BACK == 0 {
                    disk::sync_files(dir)?;
                }
                if S::ROLE == Role::Subject {
                    thread::sleep((tick * second as u32).saturating_sub(start.elapsed()));
                } else if start.elapsed() > PEER_BUDGET {
                    break;
                }
            }
            drive::spot_check_of(&store, stored, R::record)?;
            store.close()?;
            let each = (disk::bytes_written()? - before) as f64 / (stored - first) as f64;
            figures.insert(measure, each);
            figures.extend((rate == 20).then_some((TRICKLE, each * 20.0 * 60.0 / 1e6)));
        }
        Ok(figures)
    }
}

const INDEX: Measure = Measure::plain("`Index`");
const KV: Measure = Measure::plain("`KvStore`");
const SLOTS: Measure = Measure::plain("`SlotStore`");

pub fn sessions(args: &Args, keys: u64) -> Result<()> {
    let count = keys * 2 / 5;
    let rows = alone(args, || {
        Ok(Figures::from([
            (INDEX, session::<Key, u64, Lanetrie>(args, count, keys::pair)?),
            (KV, session::<_, _, Kv>(args, count, Records::record)?),
            (SLOTS, session::<_, _, SlotStore<u64, Key>>(args, count, |it| (it, keys::key(it)))?),
        ]))
    })?;
    let title = format!("Open {} keys, add 300, close", grouped(count));
    table::print(&title, "MiB written, in the worst of five sessions.", &[INDEX, KV, SLOTS], &rows);
    Ok(())
}

fn session<K: Datum, V: Datum, S: Store<K, V>>(
    args: &Args,
    count: u64,
    record: impl Fn(u64) -> (K, V) + Copy,
) -> Result<f64> {
    const ADDED: u64 = 300;
    let (dir, mut worst) = (args.scratch()?, 0);
    drive::load_by(dir.path(), count, |it: &S| it.write((0..count).map(record)))?.close()?;
    for added in keys::blocks(count..count + 5 * ADDED, ADDED) {
        let (before, store) = (disk::bytes_written()?, S::open(dir.path(), count)?);
        store.write(added.clone().map(record))?;
        drive::spot_check_of(&store, added.end, record)?;
        store.close()?;
        worst = worst.max(disk::bytes_written()? - before);
    }
    Ok(table::mib(worst))
}
