//! Lets threads that want a sync at the same time share one.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::error::Result;

/// The longest that a sync is put off for the sake of other threads.
const LONGEST_GATHERING: Duration = Duration::from_micros(500);

#[derive(Debug, Default)]
pub(crate) struct SyncGate {
    rounds: Mutex<Rounds>,
    ended: Condvar,
}

#[derive(Debug, Default)]
struct Rounds {
    started: u64,
    /// The last round that succeeded.
    succeeded: u64,
    /// A thread leads a round, or is about to.
    led: bool,
    /// Threads that have come since the last round started.
    arrived: usize,
    /// The threads in or waiting at the end of the last round, and how long that took.
    crowd: usize,
    took: Duration,
}

impl SyncGate {
    /// Returns once a `sync` that began after this call has succeeded, be it this thread's or
    /// another's. After a failed round each waiter tries for itself, and so gets its own error.
    pub(crate) fn pass(&self, sync: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut rounds = self.rounds.lock();
        let needed = rounds.started + 1;
        rounds.arrived += 1;
        while rounds.led {
            self.ended.wait(&mut rounds);
            if rounds.succeeded >= needed {
                return Ok(());
            }
        }
        rounds.led = true;
        // Those whom the last round let go are likely on their way back. Without them the threads
        // would split into two groups that take turns.
        let deadline = Instant::now() + (rounds.took / 2).min(LONGEST_GATHERING);
        while rounds.arrived < rounds.crowd && Instant::now() < deadline {
            MutexGuard::unlocked(&mut rounds, std::thread::yield_now);
        }
        rounds.started += 1;
        let (served, start) = (std::mem::take(&mut rounds.arrived), Instant::now());
        let result = MutexGuard::unlocked(&mut rounds, sync);
        (rounds.led, rounds.crowd, rounds.took) = (false, served + rounds.arrived, start.elapsed());
        if result.is_ok() {
            rounds.succeeded = rounds.started;
        }
        self.ended.notify_all();
        result
    }
}
