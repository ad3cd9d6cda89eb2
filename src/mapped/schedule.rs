//! What the writers of a trie share with the thread that sweeps it.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{OnceLock, Weak};
use std::thread::JoinHandle;
use std::time::Instant;

use crossbeam_utils::CachePadded;
use parking_lot::{Condvar, Mutex};

use crate::error::Result;
use crate::folder::Epoch;
use crate::platform::{STRIPES, stripe};

/// The engine whose files the trie leads to. A sweep ends in a *checkpoint*: the old trie is synced,
/// and has all that the engine had when the sweep began.
pub(crate) trait Owner: Send + Sync {
    /// Notes where the engine stands and calls `freeze`, with no write in between. Gives `false`,
    /// and does neither, if the engine is too busy just now.
    fn begin_checkpoint(&self, freeze: &mut dyn FnMut() -> Result<()>) -> Result<bool>;

    /// Makes that note durable, for the old trie of this epoch.
    fn save_checkpoint(&self, _: Epoch) -> Result<()> {
        Ok(())
    }

    /// The header now says that the old trie has all that came before the note.
    fn finish_checkpoint(&self) -> Result<()> {
        Ok(())
    }
}

#[derive(Debug, Default)]
pub(super) struct Schedule {
    /// Set once the trie may be swept. Without an owner, nothing has to be noted for a checkpoint.
    pub(super) owner: OnceLock<Option<Weak<dyn Owner>>>,
    /// Each stripe's writes since its last tick.
    ticks: [CachePadded<AtomicU32>; STRIPES],
    /// The writes that make a tick. While it is zero, each does.
    pub(super) tick: AtomicU32,
    /// The writes that the active trie has had, in all sessions.
    pub(super) young_writes: AtomicU64,
    /// The writes that this handle has made.
    pub(super) writes: AtomicU64,
    /// The bits of how far the sweep has come, from 0 to 1. Zero if none is running.
    progress: AtomicU32,
    /// Something is due, and no thread is to be had for it.
    pub(super) lacks_thread: AtomicBool,
    /// As of the last tick, checkpoints are the sweeper's job.
    pub(super) has_generations: AtomicBool,
    /// As of the last tick, a young trie must not grow if it can be helped.
    pub(super) is_short_of_disk: AtomicBool,
    pub(super) state: Mutex<State>,
    pub(super) changed: Condvar,
}

#[derive(Debug, Default)]
pub(super) struct State {
    pub(super) thread: Option<JoinHandle<()>>,
    pub(super) is_running: bool,
    pub(super) is_closed: bool,
    /// When the rate of writes began to be taken, and how many there had been.
    pub(super) window: Option<(Instant, u64)>,
    /// After a failure, nothing is due until there have been this many writes.
    pub(super) retry_at: u64,
    /// No filter is built until after the next round, so that damage in the old trie does not stop the sweeps.
    pub(super) filter_has_failed: bool,
    /// The owner's journal has grown so long that a checkpoint pays.
    pub(super) journal_is_long: bool,
}

impl Schedule {
    /// Counts writes, and says whether it is time to look at the schedule. Threads that share a
    /// stripe may lose a few counts.
    #[inline(always)]
    pub(super) fn count(&self, writes: u32) -> bool {
        let ticks = &self.ticks[stripe() % STRIPES];
        let sum = ticks.load(Relaxed) + writes;
        let is_tick = sum >= self.tick.load(Relaxed);
        ticks.store(if is_tick { 0 } else { sum }, Relaxed);
        if is_tick {
            self.add(sum);
        }
        is_tick
    }

    #[cold]
    fn add(&self, count: u32) {
        self.young_writes.fetch_add(count.into(), Relaxed);
        self.writes.fetch_add(count.into(), Relaxed);
    }

    /// For a close: counts the writes since the last ticks.
    pub(super) fn count_the_rest(&self) {
        self.add(self.ticks.iter().map(|ticks| ticks.swap(0, Relaxed)).sum());
    }

    pub(super) fn progress(&self) -> Option<f64> {
        Some(f32::from_bits(self.progress.load(Relaxed)).into()).filter(|progress| *progress > 0.0)
    }

    pub(super) fn set_progress(&self, progress: Option<f64>) {
        let progress = progress.map_or(0.0, |it| (it as f32).max(f32::MIN_POSITIVE));
        self.progress.store(progress.to_bits(), Relaxed);
    }
}
