//! The thread that syncs some time after a write. It sleeps while nothing is written.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::engine::Durable;
use crate::error::Result;
use crate::sys;

#[derive(Clone, Debug)]
pub(super) struct Timer {
    shared: Arc<Shared>,
    thread: Thread,
    joiner: Arc<Mutex<Option<JoinHandle<()>>>>,
}

#[derive(Debug, Default)]
struct Shared {
    /// Writes since the last sync that was made for their count or their age.
    unsynced: CachePadded<AtomicU64>,
    stopped: AtomicBool,
}

impl Shared {
    fn flush(&self, store: &impl Durable) -> Result<()> {
        let count = self.unsynced.swap(0, Ordering::Acquire);
        if count > 0
            && let Err(error) = store.flush()
        {
            self.unsynced.fetch_add(count, Ordering::Release);
            return Err(error);
        }
        Ok(())
    }

    fn run(&self, store: &impl Durable, interval: Duration) {
        let (mut since, mut has_failed) = (None, false);
        while !self.stopped.load(Ordering::Relaxed) {
            if self.unsynced.load(Ordering::Relaxed) == 0 {
                since = None;
                thread::park();
            } else if let Some(left) =
                interval.checked_sub(since.get_or_insert_with(Instant::now).elapsed())
            {
                thread::park_timeout(left);
            } else {
                since = Some(Instant::now());
                // A failed sync reaches the caller with the next write. After any other failure
                // the count stands, and it is tried again.
                if let Err(error) = self.flush(store) {
                    if !std::mem::replace(&mut has_failed, true) {
                        logging::error!("a periodic sync has failed: {error}");
                    }
                    if store.written_folder().is_err() {
                        return;
                    }
                } else {
                    has_failed = false;
                }
            }
        }
    }
}

impl Timer {
    pub(super) fn start(store: &Arc<impl Durable>, interval: Duration) -> Result<Self> {
        let (shared, interval) = (Arc::<Shared>::default(), interval.max(Duration::from_millis(1)));
        let (path, theirs) = (
            store.folder().map_or("memory".as_ref(), |it| it.path()),
            (shared.clone(), store.clone()),
        );
        let thread = sys::spawn(path, "lanetrie-sync", move || theirs.0.run(&*theirs.1, interval))?;
        Ok(Self { shared, thread: thread.thread().clone(), joiner: Arc::new(Some(thread).into()) })
    }

    /// Comes after `count` writes, and syncs if that makes `most`.
    #[inline]
    pub(super) fn wrote(&self, store: &impl Durable, count: u64, most: u64) -> Result<()> {
        // Release, so that whoever takes this count away also flushes these writes.
        let before = self.shared.unsynced.fetch_add(count, Ordering::Release);
        let synced = if before + count < most { Ok(()) } else { self.shared.flush(store) };
        if before == 0 || synced.is_err() {
            self.thread.unpark();
        }
        synced
    }

    pub(super) fn stop(&self) {
        self.shared.stopped.store(true, Ordering::Relaxed);
        self.thread.unpark();
        if let Some(thread) = self.joiner.lock().take() {
            let _ = thread.join();
        }
    }
}
