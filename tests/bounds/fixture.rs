//! Loading stores, and the methods that only some of the types have.

use std::any::Any;
use std::fs;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use lanetrie::{
    Compaction, ContentStore, Digest, Durability, KvStore, Log, ObjectStore, Options, StoreStats,
};

use crate::measure::bytes_on_disk;
use crate::store::{Change, Item, Model, SlotStore, Store};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;

/// The default options, but without the syncs, which would only slow a test down.
pub fn unsynced() -> Options {
    Options::new().durability(Durability::OnFlush)
}

/// Options under which a store is compacted only when a test asks for it.
pub fn manual(segment_size: u64) -> Options {
    unsynced().segment_size(segment_size).garbage_share(1.0)
}

pub fn item(key: u64, len: u32) -> Item {
    Item { key, version: 0, len }
}

pub fn put_all(store: &impl Store, keys: Range<u64>, len: u32) {
    for key in keys {
        store.put(item(key, len)).unwrap();
    }
}

pub fn delete_all(store: &impl Store, keys: impl Iterator<Item = u64>, len: u32) {
    for key in keys {
        assert!(store.delete(item(key, len)).unwrap(), "key {key} was not there");
    }
}

pub fn model_of(keys: impl Iterator<Item = u64>, len: u32) -> Model {
    Model { live: keys.map(|key| (key, item(key, len))).collect(), ..Model::default() }
}

/// The measure of live data: what an open store takes that was only ever given the live items.
pub fn fresh_size<S: Store>(dir: &Path, options: &Options, model: &Model) -> u64 {
    let dir = dir.join("fresh");
    let store = S::open_with(&dir, options.clone()).unwrap();
    for &item in model.live.values() {
        store.put(item).unwrap();
    }
    store.flush().unwrap();
    let size = bytes_on_disk(&dir);
    store.close().unwrap();
    fs::remove_dir_all(dir).unwrap();
    size
}

/// Sets its flag when it is dropped, so that the other threads end even if an assertion fails.
pub struct SetOnDrop<'a>(pub &'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
    }
}

/// A type that deletes, and so has leaves to merge.
pub trait Deletes: Store {
    fn leaves(&self) -> u64;
}

impl Deletes for SlotStore {
    fn leaves(&self) -> u64 {
        self.stats().unwrap().trie.leaves
    }
}

impl<S: Compacts> Deletes for S {
    fn leaves(&self) -> u64 {
        self.stats().trie.leaves
    }
}

pub trait Compacts: Store {
    fn stats(&self) -> StoreStats;
    fn compact_part(&self, bytes: u64) -> Compaction;

    /// Makes the changes as one batch, if the type has batches that can also delete.
    fn commit(&self, changes: &[Change]) {
        for &change in changes {
            self.apply(change).unwrap();
        }
    }
}

macro_rules! compaction_methods {
    () => {
        fn stats(&self) -> StoreStats {
            self.stats().unwrap()
        }
        fn compact_part(&self, bytes: u64) -> Compaction {
            self.compact_part(bytes).unwrap()
        }
    };
}

impl Compacts for KvStore {
    compaction_methods!();

    fn commit(&self, changes: &[Change]) {
        let batch = self.write_batch().unwrap();
        for change in changes {
            match change {
                Change::Put(item) => batch.put(&item.key.to_le_bytes(), &item.bytes()).unwrap(),
                Change::Delete(item) => batch.delete(&item.key.to_le_bytes()).unwrap(),
            }
        }
        batch.commit().unwrap();
    }
}

impl Compacts for ObjectStore {
    compaction_methods!();
}

impl Compacts for ContentStore {
    compaction_methods!();
}

/// A type whose reads lend out a part of a segment's mapping.
pub trait Lends: Store {
    /// Keeps the value of `item` borrowed for as long as the result lives.
    fn hold(&self, item: Item) -> Box<dyn Any>;
}

impl Lends for Log {
    fn hold(&self, item: Item) -> Box<dyn Any> {
        Box::new(self.get(item.key).unwrap().unwrap())
    }
}

impl Lends for KvStore {
    fn hold(&self, item: Item) -> Box<dyn Any> {
        Box::new(self.get(&item.key.to_le_bytes()).unwrap().unwrap())
    }
}

impl Lends for ObjectStore {
    fn hold(&self, item: Item) -> Box<dyn Any> {
        Box::new(self.get(item.key).unwrap().unwrap())
    }
}

impl Lends for ContentStore {
    fn hold(&self, item: Item) -> Box<dyn Any> {
        Box::new(self.get(&Digest::of(&item.bytes())).unwrap().unwrap())
    }
}
