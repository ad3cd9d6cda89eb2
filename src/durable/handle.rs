//! Owns an open store: syncs it as its [`Durability`] says, and closes it when dropped.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::RwLock;

use super::current::Successor;
use super::engine::Durable;
use super::timer::Timer;
use crate::error::{Error, Result};
use crate::options::Durability;
use crate::sys::{Access, Process};

#[derive(Debug)]
pub(crate) struct Handle<S: Durable> {
    store: Arc<S>,
    /// The process that opened the store.
    process: Process,
    /// The process in which `store` surely sees all writes. For a reader there is none.
    writer: Process,
    successor: Successor<S>,
    durability: Durability,
    timer: Option<Timer>,
    closed: AtomicBool,
    /// Others have this handle too, and may outlive its close.
    is_shared: AtomicBool,
    /// Their writes hold it for reading.
    shared_writes: RwLock<()>,
}

/// The `items`, or else their error as the only one.
pub(crate) fn or_error<T, I: Iterator<Item = Result<T>>>(items: Result<I>) -> OrError<I> {
    OrError(items.map_err(Some))
}

/// `flatten` and `chain` would copy each item several times, which takes as long as reading it.
pub(crate) struct OrError<I>(Result<I, Option<Error>>);

impl<T, I: Iterator<Item = Result<T>>> Iterator for OrError<I> {
    type Item = Result<T>;

    #[inline(always)]
    fn next(&mut self) -> Option<Result<T>> {
        match &mut self.0 {
            Ok(items) => items.next(),
            Err(error) => error.take().map(Err),
        }
    }
}

impl<S: Durable> Handle<S> {
    pub(crate) fn new(store: S, durability: Durability) -> Result<Self> {
        let store = Arc::new(store);
        let is_reader = store.folder().is_some_and(|folder| folder.access() == Access::Read);
        let (process, successor) = (Process::current(), Successor::none());
        let writer = if is_reader { Process::NONE } else { process };
        let mut handle = Self {
            store,
            process,
            writer,
            successor,
            durability,
            timer: None,
            closed: false.into(),
            is_shared: false.into(),
            shared_writes: RwLock::new(()),
        };
        if let Durability::Periodic { interval, .. } = durability {
            handle.timer = Some(Timer::start(&handle.store, interval)?);
        }
        Ok(handle)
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
        or_error(self.reading().map(items))
    }

    /// This handle for another owner, who calls [`Self::keep_open`] and [`Self::check_open`].
    pub(crate) fn share(self: &Arc<Self>) -> Arc<Self> {
        self.is_shared.store(true, Ordering::Relaxed);
        self.clone()
    }

    /// Fails once the close has begun. A read that has seen a later writer's work fails here too, as
    /// its own loads were acquires.
    #[inline]
    pub(crate) fn check_open(&self) -> Result<()> {
        if self.closed.load(Ordering::Acquire) { Err(self.closed_error()) } else { Ok(()) }
    }

    #[cold]
    fn closed_error(&self) -> Error {
        Error::Closed { path: self.store.folder().map(|it| it.path().into()).unwrap_or_default() }
    }

    /// Has a close wait until the result is dropped.
    pub(crate) fn keep_open(&self) -> Result<impl Sized + use<'_, S>> {
        self.writing()?;
        // Only a close takes the lock for writing.
        let guard = self.shared_writes.try_read().ok_or_else(|| self.closed_error())?;
        self.check_open().map(|()| guard)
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
        match (self.durability, &self.timer) {
            (Durability::OnFlush, _) => Ok(()),
            (Durability::Periodic { writes, .. }, Some(timer)) => {
                timer.wrote(&*self.store, count, writes)
            }
            _ => self.store.flush(),
        }
    }

    /// Closes the store, once.
    pub(crate) fn shut(&self) -> Result<()> {
        if self.closed.swap(true, Ordering::AcqRel) {
            return Ok(());
        }
        let writers_folder = self.store.folder().filter(|folder| folder.access() == Access::Write);
        if writers_folder.is_some() && !self.process.is_surely_current() {
            // The files and the threads are the parent's, so not even a destructor may run.
            std::mem::forget((self.store.clone(), self.timer.clone()));
            return self.inherited().map(drop);
        }
        let shared_folder = writers_folder.filter(|_| self.is_shared.load(Ordering::Relaxed));
        let _no_write = shared_folder.map(|_| self.shared_writes.write());
        if let Some(timer) = &self.timer {
            timer.stop();
        }
        let closed = self.store.close();
        let closed =
            closed.and_then(|()| writers_folder.map_or(Ok(()), |it| it.dir().check_ours()));
        if let Some(folder) = shared_folder {
            folder.unlock();
        }
        closed
    }
}

impl<S: Durable> Drop for Handle<S> {
    fn drop(&mut self) {
        // There is nobody to tell. A failed close leaves the store to be recovered.
        let _ = self.shut();
    }
}
