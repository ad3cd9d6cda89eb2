//! A `KvStore` with keyspaces in the rig.

use std::path::Path;

use super::rig::failing::kill;
use super::rig::{Address, Item, Subject, read_files, scratch, suite, wraps, write_files};
use crate::{Batch, Error, Keyspace, KvStore, Result, Value};

struct Spaced(KvStore);

fn len(item: Item) -> usize {
    16 + (item.key.wrapping_add(item.version) * 37 % 700) as usize
}

/// Some keys have a keyspace to themselves, and are deleted by clearing or removing that.
fn is_alone(key: Address) -> bool {
    key % 8 == 5 && key < 200
}

fn name(key: Address) -> String {
    if is_alone(key) { key.to_string() } else { ["", "red", "blue"][key as usize % 3].into() }
}

/// Three keys of different keyspaces have the same bytes.
fn bytes(key: Address) -> [u8; 8] {
    (key / 3).to_le_bytes()
}

impl Spaced {
    fn all(&self) -> Result<Vec<Keyspace>> {
        let names = self.0.keyspaces()?.into_iter().chain([String::new()]);
        names.map(|name| self.0.keyspace(&name)).collect()
    }

    /// It creates none.
    fn existing(&self, key: Address) -> Result<Option<Keyspace>> {
        let exists = name(key).is_empty() || self.0.keyspaces()?.contains(&name(key));
        exists.then(|| self.0.keyspace(&name(key))).transpose()
    }
}

impl Subject for Spaced {
    const OVERWRITES: bool = true;
    const DELETES: bool = true;
    const ATOMIC: bool = true;

    wraps!(KvStore);

    fn len(&self) -> u64 {
        self.all().unwrap().iter().map(Keyspace::len).sum()
    }

    fn put(&self, item: Item) -> Result<Address> {
        self.0.keyspace(&name(item.key))?.put(&bytes(item.key), &item.bytes(len(item)))?;
        Ok(item.key)
    }

    fn put_batch(&self, items: &[Item]) -> Result<Vec<Address>> {
        let mut batch = Batch::new();
        for item in items {
            let space = self.0.keyspace(&name(item.key))?;
            batch.delete_in(&space, &bytes(item.key));
            batch.put_in(&space, &bytes(item.key), &item.bytes(len(*item)));
        }
        self.0.apply(&batch).map(|()| items.iter().map(|item| item.key).collect())
    }

    fn get(&self, key: Address) -> Result<Option<Item>> {
        let Some(space) = self.existing(key)? else { return Ok(None) };
        Ok(space.get(&bytes(key))?.map(|value| Item::parse(&value, len)))
    }

    fn items(&self) -> impl Iterator<Item = Result<(Address, Item)>> {
        let parse = |(key, value): (Value, Value)| {
            let item = Item::parse(&value, len);
            assert_eq!(key, bytes(item.key));
            (item.key, item)
        };
        let pairs = match self.all() {
            Ok(all) => all.iter().flat_map(Keyspace::iter).collect(),
            Err(error) => vec![Err(error)],
        };
        pairs.into_iter().map(move |pair| pair.map(parse))
    }

    fn delete(&self, key: Address) -> Result<bool> {
        let Some(space) = self.existing(key)? else { return Ok(false) };
        if !is_alone(key) {
            return space.delete(&bytes(key));
        }
        let was_there = space.contains_key(&bytes(key))?;
        if key % 16 == 5 { space.clear() } else { self.0.remove_keyspace(space.name()).map(drop) }?;
        Ok(was_there)
    }

    fn compact(&self) -> Result<()> {
        if self.len().is_multiple_of(3) { self.0.compact() } else { self.0.compact_part(0) }
            .map(drop)
    }
}

// The others check nothing that keyspaces change.
suite!(Spaced:
    power::power_loss_keeps_all_that_was_synced
    power::power_loss_during_a_backup_leaves_the_last_one
    failing::each_call_may_fail
    failing::each_call_of_a_recovery_may_fail
    failing::a_full_disk_is_an_error_until_there_is_room
    child::a_killed_writer_loses_nothing
    damage::flipped_bits_never_give_a_wrong_answer
    damage::cut_and_missing_files_never_give_a_wrong_answer
    usage::random_use_matches_a_map
    usage::a_backup_beside_writers_holds_all_that_came_before
);

/// Flips a byte in the last `count` places that hold `text`.
fn spoil(dir: &Path, text: &[u8], count: usize) {
    let mut files = read_files(dir);
    let segment = files.get_mut(Path::new("segment-000002")).unwrap();
    for _ in 0..count {
        let at = segment.windows(text.len()).rposition(|window| window == text).unwrap();
        segment[at] ^= 1;
    }
    write_files(dir, &files);
}

#[test]
fn one_damaged_copy_of_the_names_costs_nothing_and_two_cost_no_key() {
    for (copies, is_closed) in [(1, true), (1, false), (2, true), (2, false)] {
        let dir = scratch();
        let store = KvStore::open(&dir).unwrap();
        store.put(b"key", b"unnamed").unwrap();
        store.keyspace("invoices").unwrap().put(b"key", b"named").unwrap();
        if is_closed {
            drop(store)
        } else {
            kill(dir.path(), store)
        }
        spoil(dir.path(), b"invoices", copies);

        let store = KvStore::open(&dir).unwrap();
        match store.keyspace("invoices") {
            Ok(space) if copies == 1 => assert_eq!(space.get(b"key").unwrap().unwrap(), b"named"),
            other => assert!(copies == 2 && matches!(other, Err(Error::Damaged(_))), "{other:?}"),
        }
        assert!(!store.verify().unwrap().is_ok());
        drop(store);

        assert_eq!(KvStore::repair(&dir).unwrap().kept, 2);
        let (store, name) =
            (KvStore::open(&dir).unwrap(), ["invoices", "lost+found-2"][copies - 1]);
        assert_eq!(store.keyspaces().unwrap(), [name]);
        let space = store.keyspace(name).unwrap();
        assert_eq!((store.len(), space.len()), (1, 1));
        assert_eq!(space.get(b"key").unwrap().unwrap(), b"named");
        assert_eq!(store.get(b"key").unwrap().unwrap(), b"unnamed");
        assert!(store.verify().unwrap().is_ok());
    }
}

#[test]
fn a_repair_counts_what_is_left_of_a_keyspace() {
    let dir = scratch();
    let store = KvStore::open(&dir).unwrap();
    let space = store.keyspace("space").unwrap();
    space.put(b"a", b"sound").and_then(|()| space.put(b"b", b"spoilt")).unwrap();
    store.close().unwrap();
    spoil(dir.path(), b"spoilt", 1);
    assert_eq!(KvStore::repair(&dir).unwrap().lost, 1);
    let store = KvStore::open(&dir).unwrap();
    assert_eq!((store.len(), store.keyspace("space").unwrap().len()), (0, 1));
    assert!(store.verify().unwrap().is_ok());
}
