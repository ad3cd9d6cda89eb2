//! Suite `sharing`: processes that write to a store in turn, and one that follows a log.

use std::thread;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use lanetrie::{KvStore, Log, Options};

use super::Suite;
use crate::harness::args::Args;
use crate::harness::race::{Figures, Measure, alone};
use crate::harness::stats::Distribution;
use crate::harness::timing::{in_threads, join, millis, timed};
use crate::harness::{child, table};

pub const SUITE: Suite = Suite {
    name: "sharing",
    about: "two processes that take turns, and one that waits for a log's records",
    sizes: &[1_000],
    measure,
    child: Some(child),
};

const TURN: Measure = Measure::plain("a turn, ms");
const WAKES: [Measure; 2] = [Measure::plain("wake p50, µs"), Measure::plain("wake p99, µs")];
const LONG: Duration = Duration::from_secs(60);

fn measure(args: &Args, count: u64) -> Result<()> {
    let rows = alone(args, || {
        let mut figures = Figures::from([(TURN, turns(args, count)?)]);
        figures.extend(WAKES.into_iter().zip(wakes(args, count)?));
        Ok(figures)
    })?;
    let note = "A turn is an open of a `KvStore`, a durable put and a close. A wake lasts from the \
                call of `append`, which syncs, until another process has read the record.";
    table::print("Sharing between processes", note, &[TURN, WAKES[0], WAKES[1]], &rows);
    Ok(())
}

fn turns(args: &Args, count: u64) -> Result<f64> {
    let (dir, each) = (args.scratch()?, count.to_string());
    let take_turns = |_| child::run(SUITE.name, &[&"turns", &dir.path(), &each]).map(drop);
    let ((), time) = timed(|| in_threads(0..2, take_turns))?;
    ensure!(KvStore::open(&dir)?.len() == 2 * count, "a turn was lost");
    Ok(millis(time) / (2 * count) as f64)
}

fn now() -> Result<u64> {
    Ok(SystemTime::UNIX_EPOCH.elapsed()?.as_nanos() as u64)
}

fn wakes(args: &Args, count: u64) -> Result<Vec<f64>> {
    let dir = args.scratch()?;
    let log = Log::open(&dir)?;
    let output = thread::scope(|scope| {
        let follower =
            scope.spawn(|| child::run(SUITE.name, &[&"follow", &dir.path(), &count.to_string()]));
        thread::sleep(Duration::from_millis(200));
        for _ in 0..count {
            thread::sleep(Duration::from_millis(2));
            log.append(&now()?.to_le_bytes())?;
        }
        join(follower)
    })?;
    output.lines().map(|line| Ok(line.parse()?)).collect()
}

fn child(words: &[String]) -> Result<()> {
    let [job, dir, count] = words else { bail!("expected a job, a folder and a count") };
    let count: u64 = count.parse()?;
    if job == "turns" {
        for _ in 0..count {
            let store = KvStore::open_with(dir, Options::new().lock_timeout(LONG))?;
            store.put(&store.len().to_le_bytes(), b"value")?;
            store.close()?;
        }
        return Ok(());
    }
    let (log, mut micros) = (Log::open_read_only(dir)?, Vec::new());
    for seq in 0..count {
        ensure!(log.wait_for(seq, LONG)?, "record {seq} did not come");
        let sent = bytemuck::pod_read_unaligned(&log.get(seq)?.context("a record is missing")?);
        micros.push(now()?.saturating_sub(sent) as f64 / 1e3);
    }
    let micros = Distribution::new(micros);
    println!("{}\n{}", micros.median(), micros.percentile(99.0));
    Ok(())
}
