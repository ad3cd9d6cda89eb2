//! Seeded random use of a store, mirrored in a model.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use super::model::Model;
use super::{Address, Item, Subject, read_files, write_files};
use crate::{Backup, Durability, Result};

#[derive(Clone)]
pub(super) struct Bookmark {
    pub(super) model: Model,
    targets: Vec<(u64, Address)>,
    deleted: Vec<u64>,
}

pub(super) struct Workload<S> {
    pub(super) store: Option<S>,
    /// Never locked during a call of the store, so that hooks can read it.
    pub(super) model: Arc<Mutex<Model>>,
    pub(super) rng: Rng,
    dir: PathBuf,
    every_write: bool,
    /// Whether the store is given next to no memory. Unless this is set, each open chooses anew.
    pub(super) is_cramped: Option<bool>,
    /// Keys that may be written again.
    targets: Vec<(u64, Address)>,
    /// Keys that may be put again.
    deleted: Vec<u64>,
    counter: u64,
}

impl<S: Subject> Workload<S> {
    pub(super) fn new(dir: &Path, seed: u64) -> Self {
        crate::sys::seam::hooks::seed(seed);
        let (rng, dir, model) = (Rng::with_seed(seed), dir.to_owned(), Arc::default());
        Self {
            store: None,
            model,
            rng,
            dir,
            every_write: false,
            is_cramped: None,
            targets: Vec::new(),
            deleted: Vec::new(),
            counter: 0,
        }
    }

    /// Opens the store, if it is not open, with settings of its own each time.
    pub(super) fn open(&mut self) -> Result<&S> {
        if self.store.is_none() {
            self.every_write = self.rng.u8(..4) == 0;
            let durability =
                if self.every_write { Durability::EveryWrite } else { Durability::OnFlush };
            // Without room for pending inserts, each flush of an index is a checkpoint.
            let pending = if self.rng.bool() { 0 } else { 1 << 20 };
            let garbage = [0.05, 0.3, 1.0][self.rng.usize(..3)];
            let is_cramped = self.is_cramped.unwrap_or(self.rng.bool());
            let options = if is_cramped { S::cramped_options() } else { S::options() };
            let options =
                options.durability(durability).pending_limit(pending).garbage_share(garbage);
            self.store = Some(S::open_with(&self.dir, options)?);
        }
        Ok(self.store.as_ref().unwrap())
    }

    pub(super) fn close(&mut self) -> Result<()> {
        let Some(store) = self.store.take() else { return Ok(()) };
        store.close().map(|()| self.model.lock().synced())
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        self.open()?.flush().map(|()| self.model.lock().synced())
    }

    /// Backs up to `dest`, through the writer or through a reader.
    pub(super) fn backup(&mut self, dest: &Path) -> Result<Backup> {
        self.open()?;
        if self.rng.bool() {
            self.open()?.backup(dest)
        } else {
            S::open_read_only(&self.dir)?.backup(dest)
        }
    }

    /// What is needed to go on from a backup that has just been made.
    pub(super) fn bookmark(&self) -> Bookmark {
        let mut model = self.model.lock().clone();
        model.synced();
        Bookmark { model, targets: self.targets.clone(), deleted: self.deleted.clone() }
    }

    /// Puts a copy of `backup` in the store's place.
    pub(super) fn restore(&mut self, backup: &Path, bookmark: Bookmark) {
        self.store = None;
        write_files(&self.dir, &read_files(backup));
        *self.model.lock() = bookmark.model;
        (self.targets, self.deleted) = (bookmark.targets, bookmark.deleted);
    }

    pub(super) fn run(&mut self, steps: usize) {
        (0..steps).for_each(|_| self.step().unwrap());
    }

    pub(super) fn check(&mut self) {
        let model = self.model.lock().clone();
        model.check(self.open().unwrap());
    }

    pub(super) fn step(&mut self) -> Result<()> {
        self.open()?;
        let target = self.rng.choice(0..self.targets.len());
        match (self.rng.u8(..100), target) {
            (0..3, _) => self.close(),
            (3..15, _) => self.flush(),
            (15..19, _) => self.open()?.compact(),
            (19..32, _) => self.put_batch(),
            (32..47, Some(target)) if S::DELETES => self.delete(target),
            (47..70, Some(target)) if S::OVERWRITES => {
                self.counter += 1;
                self.put(Item { key: self.targets[target].0, version: self.counter }).map(drop)
            }
            (70..80, _) if !self.deleted.is_empty() => {
                let key = self.deleted.swap_remove(self.rng.usize(..self.deleted.len()));
                self.counter += 1;
                let item = Item { key, version: if S::OVERWRITES { self.counter } else { 0 } };
                self.put(item).map(|address| self.targets.push((key, address)))
            }
            _ => self.put_fresh(),
        }
    }

    pub(super) fn put_fresh(&mut self) -> Result<()> {
        let item = self.fresh();
        self.put(item).map(|address| self.targets.push((item.key, address)))
    }

    /// The second young trie is made for the first sweep.
    pub(super) fn has_been_swept(&self) -> bool {
        self.dir.join("young-b-000000").exists()
    }

    fn fresh(&mut self) -> Item {
        self.counter += 1;
        Item::first(self.counter)
    }

    fn done(&self, written: impl IntoIterator<Item = (u64, Address)>) {
        let mut model = self.model.lock();
        written.into_iter().for_each(|(key, address)| model.done(key, address));
        if self.every_write {
            model.synced();
        }
    }

    fn put(&mut self, item: Item) -> Result<Address> {
        self.model.lock().begin(item.key, Some(item.version));
        self.open()?.put(item).inspect(|address| self.done([(item.key, *address)]))
    }

    pub(super) fn put_batch(&mut self) -> Result<()> {
        let items: Vec<_> = (0..self.rng.usize(1..24)).map(|_| self.fresh()).collect();
        self.model.lock().begin_batch(&items, S::ATOMIC);
        let addresses = self.open()?.put_batch(&items)?;
        self.done(items.iter().map(|item| item.key).zip(addresses));
        Ok(())
    }

    fn delete(&mut self, target: usize) -> Result<()> {
        let (key, address) = self.targets.swap_remove(target);
        self.model.lock().begin(key, None);
        assert!(self.open()?.delete(address)?, "key {key} was not there to delete");
        self.done([(key, address)]);
        self.deleted.extend(S::KEEPS_ADDRESSES.then_some(key));
        Ok(())
    }
}
