//! Owns an open store: syncs it as its [`Durability`] says, and closes it when dropped.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_utils::CachePadded;

use super::current::Successor;
use super::engine::Durable;
use crate::error::{Error, Result};
use crate::options::Durability;
use crate::sys::{self, Access, Process};

#[derive(Debug)]
pub(crate) struct Handle<S: Durable> {
    store: Arc<S>,
    /// The process that opened the store.
    process: Process,
    /// The process in which `store` surely sees all writes. For a reader there is none.
    writer: Process,
    successor: Successor<S>,
    durability: Durability,
    /// Writes since the last periodic sync.
    unsynced: Arc<CachePadded<AtomicU64>>,
    /// Dropping the sender stops the thread.
    timer: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
    closed: bool,
}

impl<S: Durable> Handle<S> {
    pub(crate) fn new(store: S, durability: Durability) -> Result<Self> {
        let (store, unsynced): (Arc<S>, _) = (Arc::new(store), Arc::default());
        let is_reader = store.folder().is_some_and(|folder| folder.access() == Access::Read);
        let (process, successor) = (Process::current(), Successor::none());
        let writer = if is_reader { Process::NONE } else { process };
        let mut handle = Self {
            store,
            process,
            writer,
            successor,
            durability,
            unsynced,
            timer: None,
            closed: false,
        };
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
        let path = self.store.folder().map_or("memory".as_ref(), |folder| folder.path());
        self.timer = Some((stop, sys::spawn(path, "lanetrie-sync", run)?));
        Ok(())
    }

    /// The engine for a read.
    #[inline(always)]
    pub(crate) fn reading(&self) -> Result<&S> {
        if self.writer.is_current() { Ok(&self.store) } else { self.successor.current(&self.store) }
    }

    /// The same for a call that cannot fail, and so has to make do with what it last saw.
    #[inline]
    pub(crate) fn reading_or_last(&self) -> &S {
        self.reading().unwrap_or_else(|_| self.successor.last(&self.store).0)
    }

    /// What `items` gives for the engine for a read, or the error in getting that.
    pub(crate) fn iterate<'a, T, I: Iterator<Item = Result<T>>, F: FnOnce(&'a S) -> I>(
        &'a self,
        items: F,
    ) -> impl Iterator<Item = Result<T>> + use<S, T, I, F> {
        let (items, error) = match self.reading() {
            Ok(engine) => (Some(items(engine)), None),
            Err(error) => (None, Some(Err(error))),
        };
        items.into_iter().flatten().chain(error)
    }

    /// The engine for a write. A forked child is turned away before it can wait for a lock that
    /// one of its parent's threads held.
    #[inline(always)]
    pub(crate) fn writing(&self) -> Result<&S> {
        if self.process.is_current() { Ok(&self.store) } else { self.inherited() }
    }

    /// A store in memory is the child's own.
    #[cold]
    fn inherited(&self) -> Result<&S> {
        match self.store.folder() {
            Some(folder) => Err(Error::Forked { path: folder.path().to_owned() }),
            None => Ok(&self.store),
        }
    }

    /// The engine as it was opened, for what never changes in it.
    pub(crate) fn opened(&self) -> &S {
        &self.store
    }

    pub(crate) fn flush(&self) -> Result<()> {
        match self.store.folder() {
            Some(folder) if folder.access() == Access::Read => Ok(()),
            Some(folder) => folder.dir().check_ours().and_then(|()| self.store.flush()),
            None => Ok(()),
        }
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
        if std::mem::replace(&mut self.closed, true) {
            return Ok(());
        }
        let writers_folder = self.store.folder().filter(|folder| folder.access() == Access::Write);
        if writers_folder.is_some() && !self.process.is_surely_current() {
            // The files and the threads are the parent's, so not even a destructor may run.
            std::mem::forget((self.store.clone(), self.timer.take()));
            return self.inherited().map(drop);
        }
        if let Some((stop, thread)) = self.timer.take() {
            drop(stop);
            let _ = thread.join();
        }
        self.store.close()?;
        writers_folder.map_or(Ok(()), |folder| folder.dir().check_ours())
    }
}

fn flush_counted(store: &impl Durable, unsynced: &AtomicU64) -> Result<()> {
    let count = unsynced.swap(0, Ordering::Acquire);
    if count > 0
        && let Err(error) = store.flush()
    {
        unsynced.fetch_add(count, Ordering::Release);
        return Err(error);
    }
    Ok(())
}

impl<S: Durable> Drop for Handle<S> {
    fn drop(&mut self) {
        // There is nobody to tell. A failed close leaves the store to be recovered.
        let _ = self.shut();
    }
}
