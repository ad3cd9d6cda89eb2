//! One run of suite `log` on one store.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, ensure};

use super::lanetrie::BATCH;
use super::{SMALL, Sequence};
use crate::harness::args::Args;
use crate::harness::keys::Prober;
use crate::harness::race::{Entrant, Figures, Measure, Row};
use crate::harness::table::{self, grouped};
use crate::harness::timing::{
    BUDGET, megabytes_a_second, micros_each, millis, nanos_each, per_second, share_steps,
    time_each, timed,
};
use crate::harness::values::Tape;
use crate::suites::loaded::{self, GET, REOPEN};

const APPEND: Measure = Measure::compared("1 appender, µs");
const APPEND_MANY: Measure = Measure::rate("8 appenders, records a second");
const GAIN: Measure = Measure::plain("rate of 8 ÷ rate of 1");
const APPEND_LARGE: Measure = Measure::rate("1 MiB records, MB/s");
const LOAD: Measure = Measure::compared("load, ns");

const APPENDERS: usize = 8;
const LARGE: usize = 1 << 20;

pub fn entrant<S: Sequence>(args: &Args, records: u64) -> Entrant<'_> {
    Entrant::new(S::NAME, S::ROLE, move || {
        let mut figures = append_durably::<S>(args, records)?;
        figures.extend(load_and_read::<S>(args, records)?);
        Ok(figures)
    })
}

pub fn print(rows: &[Row]) {
    let note = format!(
        "Each append is durable when it returns. Records have {SMALL} bytes unless the column says \
         otherwise. Each measure starts empty and takes at most {BUDGET:?}. The file gets a bare \
         write and `fdatasync`, and has neither an index nor checksums."
    );
    table::print("Durable appends", &note, &[APPEND, APPEND_MANY, GAIN, APPEND_LARGE], rows);
    let note = format!(
        "Wall time a record of {SMALL} bytes. A load ends with a sync; lanetrie appends {} records \
         a call, and LMDB and redb use one transaction. {} The file is read with `pread`.",
        grouped(BATCH as u64),
        loaded::NOTE
    );
    table::print("Load and read", &note, &[LOAD, GET, REOPEN], rows);
}

fn append_durably<S: Sequence>(args: &Args, records: u64) -> Result<Figures> {
    let most = records.div_ceil(20);
    let (by_one, one_time) = append::<S>(args, SMALL, 1, most)?;
    let (by_many, many_time) = append::<S>(args, SMALL, APPENDERS, most)?;
    let (large, large_time) = append::<S>(args, LARGE, 1, records.div_ceil(5000))?;
    Ok(Figures::from([
        (APPEND, micros_each(one_time, by_one)),
        (APPEND_MANY, per_second(by_many, many_time)),
        (GAIN, per_second(by_many, many_time) / per_second(by_one, one_time)),
        (APPEND_LARGE, megabytes_a_second(large * LARGE as u64, large_time)),
    ]))
}

/// Appends up to `most` records to a new store, and returns how many it took in what time.
fn append<S: Sequence>(
    args: &Args,
    record_len: usize,
    threads: usize,
    most: u64,
) -> Result<(u64, Duration)> {
    let (dir, tape) = (args.scratch()?, Tape::new(most, record_len));
    let store = S::open(dir.path(), record_len)?;
    // Threads race for numbers, so the check has to know which one each record got.
    let numbers: Vec<_> = (0..most).map(|_| AtomicU64::new(u64::MAX)).collect();
    let (done, time) = timed(|| {
        share_steps(threads, most, |step| {
            numbers[step as usize].store(store.append(tape.record(step))?, Relaxed);
            Ok(())
        })
    })?;
    check(&store, (0..done).map(|step| (numbers[step as usize].load(Relaxed), tape.record(step))))?;
    store.close()?;
    Ok((done, time))
}

fn load_and_read<S: Sequence>(args: &Args, records: u64) -> Result<Figures> {
    let (dir, tape) = (args.scratch()?, Tape::new(records, SMALL));
    let (store, load) = timed(|| S::load(dir.path(), (0..records).map(|at| tape.record(at))))?;
    store.close()?;

    let (mut prober, count) = (Prober::new(records), loaded::lookups(records));
    let (store, reopen) = timed(|| {
        let store = S::open(dir.path(), SMALL)?;
        spot_check(&store, &tape, prober.numbers(1)).map(|()| store)
    })?;
    spot_check(&store, &tape, prober.numbers(count))?;

    // The answers are laid out in order, so that checking them adds no cache miss.
    let numbers: Vec<_> = prober.numbers(count).collect();
    let answers: Vec<_> = numbers.iter().flat_map(|&at| tape.record(at)).copied().collect();
    let probes = numbers.iter().copied().zip(answers.chunks_exact(SMALL));
    let get = time_each(count, || check(&store, probes))?;
    store.close()?;
    Ok(Figures::from([(LOAD, nanos_each(load, records)), (GET, get), (REOPEN, millis(reopen))]))
}

/// For a store that holds the records of `tape` in order.
pub fn spot_check(
    store: &impl Sequence,
    tape: &Tape,
    numbers: impl Iterator<Item = u64>,
) -> Result<()> {
    check(store, numbers.map(|number| (number, tape.record(number))))
}

fn check<'a>(store: &impl Sequence, probes: impl Iterator<Item = (u64, &'a [u8])>) -> Result<()> {
    let mut holds = store.checker()?;
    for (number, expected) in probes {
        ensure!(holds(number, expected)?, "record {number} is wrong or missing");
    }
    Ok(())
}
