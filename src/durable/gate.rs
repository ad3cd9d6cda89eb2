//! Lets threads that want a sync at the same time share one.

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::error::Result;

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
    running: bool,
}

impl SyncGate {
    /// Returns once a `sync` that began after this call has succeeded, be it this thread's or
    /// another's. After a failed round each waiter tries for itself, and so gets its own error.
    pub(crate) fn pass(&self, sync: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut rounds = self.rounds.lock();
        let needed = rounds.started + 1;
        while rounds.running {
            self.ended.wait(&mut rounds);
            if rounds.succeeded >= needed {
                return Ok(());
            }
        }
        rounds.started += 1;
        rounds.running = true;
        let result = MutexGuard::unlocked(&mut rounds, sync);
        rounds.running = false;
        if result.is_ok() {
            rounds.succeeded = rounds.started;
        }
        self.ended.notify_all();
        result
    }
}
