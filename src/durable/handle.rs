//! Owns an open store: syncs it as its [`Durability`] says, and closes it when dropped.

use std::sync::Arc;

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
    closed: bool,
}

impl<S: Durable> Handle<S> {
    pub(crate) fn new(store: S, durability: Durability) -> Result<Self> {
        let store = Arc::new(store);
        let is_reader = store.folder().is_some_and(|folder| folder.access() == Access::Read);
        let (process, successor) = (Process::current(), Successor::none());
        let writer = if is_reader { Process::NONE } else { process };
        let mut handle =
            Self { store, process, writer, successor, durability, timer: None, closed: false };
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
        match (self.durability, &self.timer) {
            (Durability::OnFlush, _) => Ok(()),
            (Durability::Periodic { writes, .. }, Some(timer)) => {
                timer.wrote(&*self.store, count, writes)
            }
            _ => self.store.flush(),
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
        if let Some(timer) = self.timer.take() {
            timer.stop();
        }
        self.store.close()?;
        writers_folder.map_or(Ok(()), |folder| folder.dir().check_ours())
    }
}

impl<S: Durable> Drop for Handle<S> {
    fn drop(&mut self) {
        // There is nobody to tell. A failed close leaves the store to be recovered.
        let _ = self.shut();
    }
}
