//! The three stores in the rig, and the faults that only they have.

use std::fs;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use super::rig::failing::{kill, watch};
use super::rig::{Address, Item, Subject, read_files, scratch, suite, wraps, write_files};
use crate::sys::seam::Op;
use crate::{Batch, ContentStore, Digest, Error, KvStore, ObjectStore, Reader, Result};

/// Now and then a blob of several pieces.
fn len(item: Item) -> usize {
    let number = item.key.wrapping_add(item.version);
    if number % 23 == 22 { 9_000 } else { 16 + (number * 37 % 700) as usize }
}

fn bytes(item: &Item) -> Vec<u8> {
    item.bytes(len(*item))
}

fn parse(reader: Option<Reader>) -> Result<Option<Item>> {
    let Some(mut reader) = reader else { return Ok(None) };
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).map_err(|error| error.downcast::<Error>().unwrap())?;
    Ok(Some(Item::parse(&bytes, len)))
}

/// A `retain` reads the whole store, so only a small one is asked to.
fn retains(store: &impl Subject) -> bool {
    store.len() < 100
}

struct Pairs(KvStore);

impl Subject for Pairs {
    const OVERWRITES: bool = true;
    const DELETES: bool = true;
    const ATOMIC: bool = true;

    wraps!(KvStore);

    fn put(&self, item: Item) -> Result<Address> {
        let (key, value) = (item.key.to_le_bytes(), bytes(&item));
        match item.key.wrapping_add(item.version) % 5 {
            2 => self.0.put_expiring(&key, &value, Duration::MAX)?,
            3 => assert_eq!(self.0.update(&key, |_| Some(value.clone()))?, Some(value)),
            4 => {
                while !self.0.compare_and_swap(&key, self.0.get(&key)?.as_deref(), Some(&value))? {}
            }
            _ => self.0.put(&key, &value)?,
        }
        Ok(item.key)
    }

    fn put_batch(&self, items: &[Item]) -> Result<Vec<Address>> {
        if items.len().is_multiple_of(2) {
            let mut batch = Batch::new();
            for item in items {
                batch.delete(&item.key.to_le_bytes());
                batch.put(&item.key.to_le_bytes(), &bytes(item));
            }
            return self.0.apply(&batch).map(|()| items.iter().map(|item| item.key).collect());
        }
        let batch = loop {
            match self.0.write_batch() {
                Err(Error::BatchOpen) => std::thread::yield_now(),
                batch => break batch?,
            }
        };
        for item in items {
            batch.delete(&item.key.to_le_bytes())?;
            batch.put(&item.key.to_le_bytes(), &bytes(item))?;
        }
        batch.commit().map(|()| items.iter().map(|item| item.key).collect())
    }

    fn get(&self, key: Address) -> Result<Option<Item>> {
        let bytes = key.to_le_bytes();
        let value =
            if key % 4 == 3 { self.0.get_many(&[bytes])?.remove(0) } else { self.0.get(&bytes)? };
        Ok(value.map(|value| Item::parse(&value, len)))
    }

    fn items(&self) -> impl Iterator<Item = Result<(Address, Item)>> {
        let parse = |(key, value): (crate::Value, crate::Value)| {
            (bytemuck::pod_read_unaligned(&key), Item::parse(&value, len))
        };
        self.0.iter().map(move |pair| pair.map(parse))
    }

    fn delete(&self, key: Address) -> Result<bool> {
        let bytes = key.to_le_bytes();
        match key % 7 {
            5 if retains(self) => Ok(self.0.retain(|other, _| other != bytes)? == 1),
            6 => match self.0.get(&bytes)? {
                Some(value) => self.0.compare_and_swap(&bytes, Some(&value), None),
                None => Ok(false),
            },
            _ => self.0.delete(&bytes),
        }
    }

    /// In parts too, so that tombstones have to outlive a compaction.
    fn compact(&self) -> Result<()> {
        if self.len().is_multiple_of(3) { self.0.compact() } else { self.0.compact_part(0) }
            .map(drop)
    }
}

struct Objects(ObjectStore);

impl Subject for Objects {
    const KEEPS_ADDRESSES: bool = false;
    const DELETES: bool = true;
    const ATOMIC: bool = true;

    wraps!(ObjectStore);

    fn put(&self, item: Item) -> Result<Address> {
        self.0.put(&bytes(&item)[..])
    }

    fn put_batch(&self, items: &[Item]) -> Result<Vec<Address>> {
        Ok(self.0.put_batch(&items.iter().map(bytes).collect::<Vec<_>>())?.collect())
    }

    fn get(&self, id: Address) -> Result<Option<Item>> {
        parse(self.0.get(id)?)
    }

    fn items(&self) -> impl Iterator<Item = Result<(Address, Item)>> {
        self.0.list().map(|listed| {
            let (id, size) = listed?;
            let item = self.get(id)?.unwrap();
            assert_eq!(size, len(item) as u64);
            Ok((id, item))
        })
    }

    fn delete(&self, id: Address) -> Result<bool> {
        match id % 7 {
            5 if retains(self) => Ok(self.0.retain(|other| *other != id)? == 1),
            6 => Ok(self.0.delete_batch(&[id, u64::MAX, id])? == 1),
            _ => self.0.delete(id),
        }
    }

    fn compact(&self) -> Result<()> {
        self.0.compact_part(self.len() % 2 * 20_000).map(drop)
    }
}

struct Contents(ContentStore);

fn digest(key: Address) -> Digest {
    Digest::of(&bytes(&Item::first(key)))
}

impl Subject for Contents {
    const DELETES: bool = true;
    const ATOMIC: bool = true;

    wraps!(ContentStore);

    fn put(&self, item: Item) -> Result<Address> {
        assert_eq!(self.0.put(&bytes(&item)[..])?, digest(item.key));
        Ok(item.key)
    }

    fn put_batch(&self, items: &[Item]) -> Result<Vec<Address>> {
        self.0.put_batch(&items.iter().map(bytes).collect::<Vec<_>>())?;
        Ok(items.iter().map(|item| item.key).collect())
    }

    fn get(&self, key: Address) -> Result<Option<Item>> {
        parse(self.0.get(&digest(key))?)
    }

    fn items(&self) -> impl Iterator<Item = Result<(Address, Item)>> {
        let item = |(digest, _)| Ok(parse(self.0.get(&digest)?)?.unwrap());
        self.0.list().map(move |listed| listed.and_then(item).map(|item| (item.key, item)))
    }

    fn delete(&self, key: Address) -> Result<bool> {
        let digest = digest(key);
        match key % 7 {
            5 if retains(self) => Ok(self.0.retain(|other| *other != digest)? == 1),
            6 => Ok(self.0.delete_batch(&[digest, Digest::of(b"absent"), digest])? == 1),
            _ => self.0.delete(&digest),
        }
    }

    fn compact(&self) -> Result<()> {
        self.0.compact().map(drop)
    }
}

mod kv {
    use super::*;
    suite!(Pairs);
}

mod objects {
    use super::*;
    suite!(Objects);
}

mod content {
    use super::*;
    suite!(Contents);
}

#[test]
#[cfg(target_os = "linux")]
fn a_thousand_segments_need_few_descriptors_and_mappings() {
    super::rig::child::a_thousand_segments_need_few_descriptors_and_mappings::<Pairs>();
}

fn names(dir: &Path) -> Vec<std::path::PathBuf> {
    read_files(dir).into_keys().filter(|name| !name.to_str().unwrap().starts_with("lane")).collect()
}

#[test]
fn a_dropped_or_crashed_batch_leaves_nothing() {
    let dir = scratch();
    let store = Pairs::open(dir.path()).unwrap();
    let (items, before) = (store.fill(0..10), names(dir.path()));
    let batch = store.0.write_batch().unwrap();
    (0..200).map(Item::first).for_each(|it| {
        batch.put(&it.key.to_le_bytes(), &[1; 5_000][..len(it).min(5_000)]).unwrap()
    });
    let crashed = read_files(dir.path());
    assert!(names(dir.path()).len() > before.len() + 5);
    drop(batch);
    assert_eq!(names(dir.path()), before);
    drop(store);

    write_files(dir.path(), &crashed);
    let store = Pairs::open(dir.path()).unwrap();
    assert_eq!((names(dir.path()), store.len()), (before, 10));
    store.assert_has(&items);
}

#[test]
fn a_small_commit_is_one_write_and_one_sync() {
    let (dir, (sender, calls)) = (scratch(), std::sync::mpsc::channel());
    let store = KvStore::open(&dir).unwrap();
    store.put(b"first", b"makes the segment").unwrap();
    let _installed = watch(dir.path(), move |op, _| sender.send(op).map_err(std::io::Error::other));
    let batch = store.write_batch().unwrap();
    batch
        .put(b"a", b"1")
        .and_then(|()| batch.put(b"b", b"2"))
        .and_then(|()| batch.commit())
        .unwrap();
    assert_eq!(calls.try_iter().collect::<Vec<_>>(), [Op::Write, Op::Sync]);
    kill(dir.path(), store);
}

/// Flips a byte of `text` wherever it is, and returns in how many files that was.
fn spoil(dir: &Path, text: &[u8]) -> usize {
    let mut files = read_files(dir);
    let flip = |content: &mut Vec<u8>| {
        content.windows(text.len()).position(|window| window == text).map(|at| content[at] ^= 1)
    };
    let count = files.values_mut().filter_map(flip).count();
    write_files(dir, &files);
    count
}

#[test]
fn a_damaged_value_is_an_error_and_never_its_older_version() {
    for (closed, sealed) in [(true, true), (true, false), (false, true), (false, false)] {
        let dir = scratch();
        let store = Pairs::open(dir.path()).unwrap();
        store.0.put(b"key", b"old value").unwrap();
        let mut items = store.fill(0..100);
        store.0.put(b"key", b"new value").unwrap();
        items.extend(store.fill(100..if sealed { 200 } else { 101 }));
        if closed {
            drop(store)
        } else {
            kill(dir.path(), store)
        }
        assert_eq!(spoil(dir.path(), b"new value"), 1);

        let store = Pairs::open(dir.path()).unwrap();
        assert!(matches!(store.0.get(b"key"), Err(Error::Damaged(_))));
        assert!(!store.verify().unwrap().is_ok());
        store.assert_has(&items);
        drop(store);

        assert_eq!(KvStore::repair(&dir).unwrap().lost, 1);
        fs::remove_file(dir.path().join("lane-000000")).unwrap();
        let store = Pairs::open(dir.path()).unwrap();
        assert_eq!(store.0.get(b"key").unwrap(), None);
        store.assert_has(&items);
        store.assert_sound();
    }
}

#[test]
fn repair_takes_the_order_of_segments_from_the_spare() {
    let dir = scratch();
    let store = Pairs::open(dir.path()).unwrap();
    // The batch's segments have lower numbers than those that it comes after.
    let batch = store.0.write_batch().unwrap();
    let newer: Vec<_> = (0..100).map(|key| (key, Item { key, version: 1 })).collect();
    newer.iter().for_each(|(key, item)| batch.put(&key.to_le_bytes(), &bytes(item)).unwrap());
    store.fill(0..100);
    batch.commit().and_then(|()| store.close()).unwrap();
    fs::remove_file(dir.path().join("CURRENT")).unwrap();
    assert!(Pairs::open(dir.path()).err().unwrap().to_string().contains("CURRENT is missing"));
    assert_eq!(KvStore::repair(&dir).unwrap().lost, 0);
    Pairs::open(dir.path()).unwrap().assert_has(&newer);
}

#[test]
fn no_id_is_given_twice() {
    for crash in [false, true] {
        let dir = scratch();
        let store = Objects::open(dir.path()).unwrap();
        store.fill(0..100).iter().for_each(|(id, _)| assert!(store.delete(*id).unwrap()));
        assert_eq!(ObjectStore::open_read_only(&dir).unwrap().next_id().unwrap(), 100);
        store.0.compact().unwrap();
        assert_eq!(store.0.stats().unwrap().segments, 0);
        if crash {
            kill(dir.path(), store)
        } else {
            drop(store)
        }
        assert_eq!(Objects::open(dir.path()).unwrap().put(Item::first(0)).unwrap(), 100);
    }
}

#[test]
fn an_adoption_may_stop_at_any_call() {
    let (source, backup, dir) = (scratch(), scratch(), scratch());
    let store = Objects::open(source.path()).unwrap();
    let mut items = store.fill(0..60);
    items.retain(|(id, _)| id % 3 == 1 || !store.delete(*id).unwrap());
    store.backup(backup.path()).unwrap();
    ObjectStore::open(&backup).unwrap().compact().unwrap();
    assert!(store.delete(items.remove(0).0).unwrap());
    items.extend(store.fill(60..70));
    drop(store);
    for nth in 0.. {
        write_files(dir.path(), &read_files(source.path()));
        let store = Objects::open(dir.path()).unwrap();
        let calls = std::sync::atomic::AtomicU64::new(0);
        let dying = watch(dir.path(), move |_, _| {
            match calls.fetch_add(1, std::sync::atomic::Ordering::Relaxed) < nth {
                true => Ok(()),
                false => Err(std::io::ErrorKind::Other.into()),
            }
        });
        let adopted = store.0.adopt(&backup).and_then(|_| store.close());
        drop(dying);
        let store = Objects::open(dir.path()).unwrap();
        store.assert_has(&items);
        store.assert_sound();
        assert_eq!(store.len(), items.len() as u64);
        if adopted.is_ok() {
            return assert!(nth > 20);
        }
    }
}

fn edit_segments(dir: &Path, change: impl Fn(&mut Vec<u8>)) {
    let mut files = read_files(dir);
    let segments =
        files.iter_mut().filter(|(name, _)| name.to_str().unwrap().starts_with("segment"));
    segments.for_each(|(_, content)| change(content));
    write_files(dir, &files);
}

#[test]
fn repair_of_a_zeroed_first_sector_or_a_flipped_table_keeps_the_rest() {
    let zero: fn(&mut Vec<u8>) = |segment| segment[..512].fill(0);
    let flip: fn(&mut Vec<u8>) = |segment| {
        let table: u64 = bytemuck::pod_read_unaligned(&segment[112..120]);
        segment[table as usize + 30] ^= u8::from(table > 0);
    };
    for (change, fewest) in [(zero, 185), (flip, 200)] {
        let dir = scratch();
        Pairs::open(dir.path()).unwrap().fill(0..200);
        edit_segments(dir.path(), change);
        assert!(KvStore::repair(&dir).unwrap().kept >= fewest);
        Pairs::open(dir.path()).unwrap().assert_sound();
    }
}

#[test]
fn a_flipped_key_is_not_taken_for_its_neighbour() {
    let dir = scratch();
    let store = KvStore::open(&dir).unwrap();
    [b"4", b"5", b"6"].iter().for_each(|key| store.put(*key, b" is the key").unwrap());
    kill(dir.path(), store);
    assert_eq!(spoil(dir.path(), b"5 is the key"), 1);
    let store = KvStore::open(&dir).unwrap();
    assert!(store.get(b"4").unwrap().is_some() && store.get(b"5").is_err());
}

#[test]
fn compaction_stops_at_a_damaged_tombstone_and_goes_on_elsewhere() {
    let dir = scratch();
    let store = Pairs::open(dir.path()).unwrap();
    store.0.put(b"deleted", b"").unwrap();
    store.fill(0..100);
    store.0.delete(b"deleted").and_then(|_| store.close()).unwrap();
    edit_segments(dir.path(), |segment| {
        let tombstone = segment.windows(9).position(|window| window == b"\0\x07deleted");
        tombstone.inspect(|at| segment[at + 10] ^= 1);
    });

    let store = Pairs::open_with(dir.path(), Pairs::options().garbage_share(0.3)).unwrap();
    (0..3_000).for_each(|_| store.0.put(b"hot", &Item::first(0).bytes(1_000)).unwrap());
    let stats = store.0.stats().unwrap();
    assert!(stats.compaction_error.is_some() && stats.garbage_bytes < 500_000, "{stats:?}");
    assert!(!store.verify().unwrap().is_ok());
    kill(dir.path(), store);
    assert!(!matches!(KvStore::open(&dir).unwrap().get(b"deleted"), Ok(Some(_))));
}

/// On a tmpfs reading a hole allocates it, and is a signal if there is no room.
#[test]
fn an_idle_reader_touches_no_page_that_was_given_back() {
    let dir = scratch();
    let store = KvStore::open(&dir).unwrap();
    let write = |keys: std::ops::Range<u32>, delete: bool| {
        let batch = store.write_batch().unwrap();
        for key in keys.map(u32::to_le_bytes) {
            if delete { batch.delete(&key) } else { batch.put(&key, b"") }.unwrap();
        }
        batch.commit().unwrap();
    };
    write(0..60_000, false);
    let readers = [(); 2].map(|()| KvStore::open_read_only(&dir).unwrap());
    assert!(readers.iter().all(|reader| reader.contains_key(&[0; 4]).unwrap()));
    write(1..60_000, true);
    store.compact().and_then(|_| store.close()).unwrap();
    let size = || KvStore::open_read_only(&dir).unwrap().stats().unwrap().bytes_on_disk;
    let before = size();
    assert!(readers[0].contains_key(&[0; 4]).unwrap() && readers[1].list().count() == 1);
    assert_eq!(size(), before);
}
