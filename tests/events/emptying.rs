//! A store on a full disk can be emptied: from threads, in batches, across kills, and wherever it
//! came from.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use lanetrie::{Durability, KvStore, ObjectStore, Options, Result, SlotStore};

use crate::files::Files;
use crate::process::{fork, isolated};
use crate::volume::{Volume, assert_storage_full};

const VOLUME_SIZE: u64 = 24 << 20;

type Key = Vec<u8>;

/// Bytes that do not shrink when they are compressed.
fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn open(volume: &Volume) -> KvStore {
    let options = Options::new().durability(Durability::OnFlush);
    KvStore::open_with(volume.join("store"), options).unwrap()
}

/// Puts small values until one is refused. The keys come back shuffled, so that deleting them thins
/// all segments evenly, and none is cheap to compact.
fn fill(store: &KvStore) -> Vec<Key> {
    let mut keys = Vec::new();
    let refusal = loop {
        let seed = keys.len() as u64;
        let key = noise(seed, 32);
        match store.put(&key, &noise(!seed, 100)) {
            Ok(()) => keys.push(key),
            Err(error) => break error,
        }
    };
    assert_storage_full(&refusal);
    Rng::with_seed(1).shuffle(&mut keys);
    keys
}

/// Deletes those of `keys` that are still there, one by one.
fn delete(store: &KvStore, keys: &[Key]) -> Result<()> {
    keys.iter().try_for_each(|key| store.delete(key).map(drop))
}

/// Checks that the store has no keys, and that it can give most of its `room` back.
#[track_caller]
fn assert_emptied(store: KvStore, volume: &Volume, room: u64) {
    assert_eq!(store.len(), 0);
    store.compact().unwrap();
    let report = store.verify().unwrap();
    assert!(report.is_ok(), "{report}");
    store.close().unwrap();
    let free = volume.free_bytes();
    assert!(free > room / 2, "only {free} bytes are free");
}

#[test]
fn deletes_from_two_threads_leave_a_store_that_can_be_emptied() {
    isolated(|dir| {
        let Some(volume) = Volume::tmpfs(dir, VOLUME_SIZE) else { return };
        let store = KvStore::open(volume.join("store")).unwrap();
        let keys = fill(&store);
        thread::scope(|scope| {
            for half in keys.chunks(keys.len().div_ceil(2)) {
                // One thread may take the room that the other has made.
                scope.spawn(|| delete(&store, half).inspect_err(assert_storage_full));
            }
        });
        store.close().unwrap();

        let store = KvStore::open(volume.join("store")).unwrap();
        delete(&store, &keys).unwrap();
        assert_emptied(store, &volume, VOLUME_SIZE);
    });
}

#[test]
fn kills_during_deletes_leave_a_store_that_can_be_emptied() {
    isolated(|dir| {
        let Some(volume) = Volume::tmpfs(dir, VOLUME_SIZE) else { return };
        let (keys, mut rng) = (fill(&open(&volume)), Rng::with_seed(1));
        for _ in 0..15 {
            let deleter = fork(|| delete(&open(&volume), &keys).unwrap());
            // Any moment will do, also one in the recovery from the last kill.
            thread::sleep(Duration::from_millis(rng.u64(..200)));
            deleter.kill();
        }
        let store = open(&volume);
        delete(&store, &keys).unwrap();
        assert_emptied(store, &volume, VOLUME_SIZE);
    });
}

/// A batch needs room for all its deletes at once. One that is refused must not use up the room
/// that single deletes need.
fn delete_in_batches(dir: &Path, size: usize) {
    let Some(volume) = Volume::tmpfs(dir, VOLUME_SIZE) else { return };
    let store = open(&volume);
    let keys = fill(&store);
    let mut left = keys.len();
    for chunk in keys.chunks(size) {
        let batch = store.write_batch().unwrap();
        match chunk.iter().try_for_each(|key| batch.delete(key)).and_then(|()| batch.commit()) {
            Ok(()) => left -= chunk.len(),
            Err(error) => {
                assert_storage_full(&error);
                break;
            }
        }
    }
    assert_eq!(store.len(), left as u64);
    delete(&store, &keys[keys.len() - left..]).unwrap();
    assert_emptied(store, &volume, VOLUME_SIZE);
}

#[test]
fn batches_of_5000_deletes_leave_a_store_that_can_be_emptied() {
    isolated(|dir| delete_in_batches(dir, 5000));
}

#[test]
fn batches_of_20000_deletes_leave_a_store_that_can_be_emptied() {
    isolated(|dir| delete_in_batches(dir, 20_000));
}

#[test]
fn a_clear_frees_a_full_disk_with_no_further_call() {
    isolated(|dir| {
        let Some(volume) = Volume::tmpfs(dir, 4 << 20) else { return };
        let (room, store) = (volume.free_bytes(), open(&volume));
        assert_storage_full(
            &(0_u32..).find_map(|it| store.put(&it.to_le_bytes(), b"").err()).unwrap(),
        );
        store.clear().unwrap();
        while volume.free_bytes() < room / 2 {
            thread::sleep(Duration::from_millis(20));
        }
        assert_emptied(store, &volume, room);
    });
}

#[test]
fn deletes_work_once_an_idle_reader_is_gone() {
    isolated(|dir| {
        let Some(volume) = Volume::tmpfs(dir, VOLUME_SIZE / 2) else { return };
        let store = open(&volume);
        let keys = fill(&store);
        // The reader maps the segments, so removing them frees no space.
        let reader = KvStore::open_read_only(volume.join("store")).unwrap();
        for key in &keys[..1000] {
            assert!(reader.get(key).unwrap().is_some());
        }
        if let Err(error) = delete(&store, &keys) {
            assert_storage_full(&error);
        }
        drop(reader);
        delete(&store, &keys).unwrap();
        assert_emptied(store, &volume, VOLUME_SIZE / 2);
    });
}

/// A backup holds no space back until it is opened for writing.
#[test]
fn a_restored_backup_can_be_emptied() {
    isolated(|dir| {
        let Some(volume) = Volume::tmpfs(&dir.join("volume"), VOLUME_SIZE) else { return };
        let source = KvStore::open(dir.join("source")).unwrap();
        let keys: Vec<_> = (0..750).map(|seed| noise(seed, 8)).collect();
        for key in &keys {
            source.put(key, &noise(0, 20_000)).unwrap();
        }
        source.backup(volume.join("store")).unwrap();

        let store = open(&volume);
        let room = VOLUME_SIZE - volume.free_bytes();
        volume.fill();
        delete(&store, &keys).unwrap();
        assert_emptied(store, &volume, room);
    });
}

/// Release 0.1.0 held no space back.
#[test]
fn a_store_of_format_1_can_delete_and_close() {
    isolated(|dir| {
        let Some(volume) = Volume::tmpfs(dir, 4 << 20) else { return };
        Files::released("objects").restore(&volume.join("store"));
        let store = ObjectStore::open(volume.join("store")).unwrap();
        volume.fill();
        assert!(store.delete(0).unwrap());
        store.close().unwrap();
    });
}

/// Tiny records leave the trie as large as the segments, and so no room for it to grow.
#[test]
fn retain_clear_and_expiry_each_empty_a_disk_full_of_tiny_records() {
    isolated(|dir| {
        for (way, name) in
            [("retain", ""), ("retain", "a"), ("clear", ""), ("clear", "a"), ("expiry", "")]
        {
            println!("{way} in {name:?}");
            let Some(volume) = Volume::tmpfs(dir, 6 << 20) else { return };
            let store = open(&volume);
            let keyspace = store.keyspace(name).unwrap();
            let (life, deadline) =
                (Duration::from_secs(2), Instant::now() + Duration::from_secs(2));
            let put = |key: &u64| match (key.to_le_bytes(), noise(*key, 12)) {
                (key, value) if way == "expiry" => keyspace.put_expiring(&key, &value, life),
                (key, value) => keyspace.put(&key, &value),
            };
            let keys = (0..)
                .take_while(|key| {
                    put(key).inspect_err(assert_storage_full).is_ok()
                        && (way != "expiry" || Instant::now() < deadline)
                })
                .count();
            match way {
                "retain" => assert_eq!(keyspace.retain(|_, _| false).unwrap(), keys as u64),
                "clear" => keyspace.clear().unwrap(),
                _ => thread::sleep(life),
            }
            store.compact().unwrap();
            assert_eq!(keyspace.len(), 0);
            assert!(volume.free_bytes() > 3 << 20);
            store.close().unwrap();
        }
    });
}

#[test]
fn threads_can_overwrite_and_delete_all_slots() {
    isolated(|dir| {
        let Some(volume) = Volume::tmpfs(dir, 12 << 20) else { return };
        let store = SlotStore::<u64, u64>::open(volume.join("store")).unwrap();
        let put = |key: &u64| store.put(*key, 0).inspect_err(assert_storage_full).is_ok();
        let mut keys: Vec<_> = (0..).take_while(put).collect();
        volume.fill();
        Rng::with_seed(1).shuffle(&mut keys);
        thread::scope(|scope| {
            for quarter in keys.chunks(keys.len().div_ceil(4)) {
                scope.spawn(|| {
                    quarter.iter().for_each(|key| store.put(*key, 1).unwrap());
                    quarter.iter().for_each(|key| assert!(store.delete(key).unwrap()));
                });
            }
        });
        assert_eq!(store.len(), 0);
        store.close().unwrap();
    });
}
