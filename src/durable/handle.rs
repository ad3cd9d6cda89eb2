//! Owns an open store: syncs it as its [`Durability`] says, and closes it when dropped.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_utils::CachePadded;

use crate::error::{Error, Result};
use crate::folder::Folder;
use crate::options::Durability;
use crate::report::Backup;

/// The inside of a store.
pub(crate) trait Durable: Send + Sync + 'static {
    /// `None` in memory.
    fn folder(&self) -> Option<&Folder>;

    /// The folder, if anything has been written to it. Fails if a sync has failed.
    fn written_folder(&self) -> Result<Option<&Folder>> {
        let Some(folder) = self.folder() else { return Ok(None) };
        folder.dir().check_healthy()?;
        Ok(folder.is_writing().then_some(folder))
    }

    /// Makes all writes that have returned durable.
    fn flush(&self) -> Result<()>;

    /// Flushes and marks the store clean. No write is under way, and none follows.
    fn close(&self) -> Result<()>;
}

/// Has `fill` bring the backup `copy` up to date and say how many bytes that took, and closes it.
pub(crate) fn back_up(
    source: &impl Durable,
    copy: &impl Durable,
    fill: impl FnOnce() -> Result<u64>,
) -> Result<Backup> {
    let begun = copy.folder().map_or(Ok(()), |folder| folder.begin_backup(source.folder()));
    // Also after an error, so that an earlier backup does not need recovery.
    let (copied, closed) = (begun.and_then(|()| fill()), copy.close());
    let copied_bytes = copied?;
    closed?;
    copy.folder().map_or(Ok(()), Folder::finish_backup)?;
    Ok(Backup { copied_bytes })
}

#[derive(Debug)]
pub(crate) struct Handle<S: Durable> {
    store: Arc<S>,
    durability: Durability,
    /// Writes since the last periodic sync.
    unsynced: Arc<CachePadded<AtomicU64>>,
    /// Dropping the sender stops the thread.
    timer: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
    closed: bool,
}

impl<S: Durable> Handle<S> {
    pub(crate) fn new(store: S, durability: Durability) -> Result<Self> {
        let (store, unsynced) = (Arc::new(store), Arc::default());
        let mut handle = Self { store, durability, unsynced, timer: None, closed: false };
        if let Durability::Periodic { interval, .. } = durability {
            handle.start_timer(interval.max(Duration::from_millis(1)))?;
        }
        Ok(handle)
    }

    fn start_timer(&mut self, interval: Duration) -> Result<()> {
        let (store, unsynced) = (self.store.clone(), self.unsynced.clone());
        let (stop, stopped) = mpsc::channel();
        let run = move || {
            while stopped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                // A failed sync reaches the caller with the next write. After any other failure
                // the count stands, and the next tick tries again.
                let _ = flush_counted(&*store, &unsynced);
            }
        };
        let thread = thread::Builder::new().name("lanetrie-sync".into()).spawn(run);
        let path = self.store.folder().map(|folder| folder.path().into()).unwrap_or_default();
        let failed = |source| Error::Io { action: "start a thread to sync", path, source };
        self.timer = Some((stop, thread.map_err(failed)?));
        Ok(())
    }

    /// Comes after `count` writes, and syncs them if that is due.
    #[inline]
    pub(crate) fn wrote(&self, count: u64) -> Result<()> {
        match self.durability {
            Durability::OnFlush => Ok(()),
            Durability::EveryWrite => self.store.flush(),
            Durability::Periodic { writes, .. } => {
                // Release, so that whoever takes this count away also flushes these writes.
                if self.unsynced.fetch_add(count, Ordering::Release) + count < writes {
                    return Ok(());
                }
                flush_counted(&*self.store, &self.unsynced)
            }
        }
    }

    /// Closes the store, once.
    pub(crate) fn shut(&mut self) -> Result<()> {
        if let Some((stop, thread)) = self.timer.take() {
            drop(stop);
            let _ = thread.join();
        }
        if std::mem::replace(&mut self.closed, true) { Ok(()) } else { self.store.close() }
    }
}

fn flush_counted(store: &impl Durable, unsynced: &AtomicU64) -> Result<()> {
    match unsynced.swap(0, Ordering::Acquire) {
        0 => Ok(()),
        count => store.flush().inspect_err(|_| _ = unsynced.fetch_add(count, Ordering::Release)),
    }
}

impl<S: Durable> Deref for Handle<S> {
    type Target = S;

    #[inline(always)]
    fn deref(&self) -> &S {
        &self.store
    }
}

impl<S: Durable> Drop for Handle<S> {
    fn drop(&mut self) {
        // There is nobody to tell. A failed close leaves the store to be recovered.
        let _ = self.shut();
    }
}
