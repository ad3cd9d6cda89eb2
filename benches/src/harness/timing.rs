//! Clocks for whole loops, for threads and for single operations.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{iter, panic, thread};

use anyhow::Result;

use super::stats::Distribution;

/// How long a measure repeats its step, where a fixed count would take a slow store too long.
pub const BUDGET: Duration = Duration::from_secs(3);

pub fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, Duration)> {
    let start = Instant::now();
    let outcome = work()?;
    Ok((outcome, start.elapsed()))
}

pub fn nanos_each(time: Duration, count: u64) -> f64 {
    time.as_nanos() as f64 / count as f64
}

pub fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

pub fn micros_each(time: Duration, count: u64) -> f64 {
    nanos_each(time, count) / 1e3
}

pub fn per_second(count: u64, time: Duration) -> f64 {
    count as f64 / time.as_secs_f64()
}

pub fn megabytes_a_second(bytes: u64, time: Duration) -> f64 {
    per_second(bytes, time) / 1e6
}

/// Gives the first of `items`, and then more until `budget` is spent. No item is taken and lost.
pub fn within<T>(budget: Duration, items: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
    let start = Instant::now();
    let turns = (0_u64..).take_while(move |&turn| turn == 0 || start.elapsed() < budget);
    turns.zip(items).map(|(_, item)| item)
}

/// Has `threads` threads share the steps `0..most` until [`BUDGET`] is spent. Returns how many
/// were done, which are the first so many.
pub fn share_steps(
    threads: usize,
    most: u64,
    step: impl Fn(u64) -> Result<()> + Sync,
) -> Result<u64> {
    let next = AtomicU64::new(0);
    let take = || Some(next.fetch_add(1, Relaxed)).filter(|&number| number < most);
    in_threads(0..threads, |_| within(BUDGET, iter::from_fn(take)).try_for_each(&step))?;
    Ok(next.into_inner().min(most))
}

/// Nanoseconds for each of the `count` operations that `work` does.
pub fn time_each(count: u64, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    Ok(nanos_each(timed(work)?.1, count))
}

/// Does `work` on each of `shares` at the same time, and waits for all.
pub fn in_threads<T: Send>(
    shares: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> Result<()> + Sync,
) -> Result<()> {
    thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> =
            shares.into_iter().map(|share| scope.spawn(move || work(share))).collect();
        threads.into_iter().try_for_each(join)
    })
}

/// Waits for `thread`, and passes its panic on.
pub fn join<T>(thread: thread::ScopedJoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|payload| panic::resume_unwind(payload))
}

/// Times single operations from outside the loop that does them, as the time between one item
/// being taken and the next. So a store can keep its transaction open across them.
pub struct Laps(Vec<Instant>);

impl Laps {
    pub fn new(count: u64) -> Self {
        // Filled once, so that no lap includes a page fault of this buffer.
        let mut marks = vec![Instant::now(); count as usize + 1];
        marks.clear();
        Self(marks)
    }

    pub fn watch<T>(&mut self, mut items: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
        iter::from_fn(move || {
            let item = items.next();
            self.0.push(Instant::now());
            item
        })
    }

    /// The nanoseconds of each lap, which include one reading of the clock.
    pub fn each(&self) -> impl Iterator<Item = f64> {
        self.0.windows(2).map(|lap| nanos_each(lap[1] - lap[0], 1))
    }

    pub fn nanos(&self) -> Distribution {
        Distribution::new(self.each().collect())
    }
}

/// What [`Laps`] reports, in nanoseconds, for doing nothing.
pub fn clock_cost() -> f64 {
    const LAPS: u64 = 10_000;
    let mut laps = Laps::new(LAPS);
    laps.watch(0..LAPS).for_each(drop);
    laps.nanos().median()
}
