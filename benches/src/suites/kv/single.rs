//! Writes that come one at a time and are not synced, alone and beside reads.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Result, ensure};

use super::{Key, Record, Value};
use crate::harness::keys::Prober;
use crate::harness::race::{Figures, Measure};
use crate::harness::timing::{BUDGET, in_threads, nanos_each, timed, within};
use crate::stores::{Store, drive};

const PUT: Measure = Measure::compared("put");
const OVERWRITE: Measure = Measure::compared("overwrite");
const REMOVE: Measure = Measure::compared("remove");
const MIX: Measure = Measure::compared("half and half");
const MIX_TWO: Measure = Measure::compared("the same, 2 threads");
const GAIN: Measure = Measure::plain("1 thread ÷ 2");
pub const MEASURES: [Measure; 6] = [PUT, OVERWRITE, REMOVE, MIX, MIX_TWO, GAIN];

pub const NOTE: &str = "Nanoseconds of wall time a call, for a fifth as many calls as there are \
                        keys, or three seconds. Each write would survive the death of the process, \
                        and none is synced. Half and half alternates gets and overwrites.";

/// The clock is read after this many calls.
const RUN: usize = 256;

/// The store in `dir` is closed, and holds `records`.
pub fn measure<S: Store<Key, Value>>(dir: &Path, records: &[Record]) -> Result<Figures> {
    let (keys, mut figures) = (records.len() as u64, Figures::new());
    let (store, mut prober) = (S::open_unsynced(dir, keys)?, Prober::new(keys));
    // Each draw has values of its own, as a store may pass over a write that changes nothing.
    let mut draw = |version: u8| -> Vec<Record> {
        let mut drawn: Vec<_> =
            prober.numbers(keys.div_ceil(5)).map(|it| records[it as usize]).collect();
        drawn.iter_mut().for_each(|(_, value)| value[0] = value[0].wrapping_add(version));
        drawn
    };
    let check =
        |done: &[Record]| drive::spot_check_of(&store, done.len() as u64, |it| done[it as usize]);
    let put = |(key, value): &Record| store.put(key, value);
    let get = |(key, value): &Record| {
        ensure!(store.reader()?(key)?.is_some_and(|it| it[1..] == value[1..]), "a get was wrong");
        Ok(())
    };
    time_calls(1, &draw(0), get)?;

    let mut new = records[..records.len().div_ceil(5)].to_vec();
    new.iter_mut().for_each(|(key, _)| key.reverse());
    for (measure, records) in [(PUT, new), (OVERWRITE, draw(1))] {
        let (nanos, done) = time_calls(1, &records, put)?;
        check(&records[..done])?;
        figures.insert(measure, nanos);
    }
    for (measure, threads) in [(MIX, 1), (MIX_TWO, 2)] {
        let drawn = draw(1 + threads as u8);
        let both = |[read, written]: &[Record; 2]| get(read).and_then(|()| put(written));
        figures.insert(measure, time_calls(threads, drawn.as_chunks().0, both)?.0 / 2.0);
    }
    figures.insert(GAIN, figures[&MIX] / figures[&MIX_TWO]);

    // Every fifth, so that none comes twice. The keys are random, and this order is not the store's.
    let doomed: Vec<_> = crate::harness::keys::shuffled(keys / 5, 0)
        .into_iter()
        .map(|it| records[it as usize * 5].0)
        .collect();
    let (nanos, done) = time_calls(1, &doomed, |key| store.delete(key))?;
    drive::get_each(&store, doomed[..done].iter().step_by(100).map(|key| (key, &None)))?;
    figures.insert(REMOVE, nanos);
    store.close().map(|()| figures)
}

/// Has `threads` share `items`. Gives the nanoseconds for each, and how many were done in time.
fn time_calls<T: Sync>(
    threads: usize,
    items: &[T],
    call: impl Fn(&T) -> Result<()> + Sync,
) -> Result<(f64, usize)> {
    let done = AtomicU64::new(0);
    let work = |share: &[T]| {
        within(BUDGET, share.chunks(RUN)).try_for_each(|run| {
            done.fetch_add(run.len() as u64, Relaxed);
            run.iter().try_for_each(&call)
        })
    };
    let ((), time) =
        timed(|| in_threads(items.chunks(items.len().div_ceil(threads).max(1)), work))?;
    let done = done.into_inner();
    Ok((nanos_each(time, done), done as usize))
}
