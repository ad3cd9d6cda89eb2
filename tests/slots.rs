//! `SlotStore` without faults.
#![cfg(feature = "slots")]

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;

use fastrand::Rng;
use lanetrie::{Durability, Error, Options, SlotStore};
use tempfile::{TempDir, tempdir};

fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempdir()).unwrap()
}

fn matches_a_hash_map<const K: usize, const V: usize>(seed: u64, keys: u64) {
    let (dir, mut rng, mut map) = (scratch(), Rng::with_seed(seed), HashMap::new());
    let open = |rng: &mut Rng| {
        let options = Options::new().shards(rng.u32(1..6)).growth_step(rng.u64(..20_000));
        SlotStore::<[u8; K], [u8; V]>::open_with(&dir, options).unwrap()
    };
    let mut store = open(&mut rng);
    for _ in 0..30_000 {
        let (mut key, mut value) = ([0; K], [0; V]);
        Rng::with_seed(rng.u64(..keys)).fill(&mut key);
        rng.fill(&mut value);
        match rng.u32(..1000) {
            0 => {
                store.close().unwrap();
                if rng.bool() {
                    std::fs::remove_file(dir.path().join("bitmap-000000")).unwrap();
                }
                store = open(&mut rng);
            }
            1..200 => assert_eq!(store.get(&key).unwrap(), map.get(&key).copied()),
            200..400 => assert_eq!(store.delete(&key).unwrap(), map.remove(&key).is_some()),
            400..500 => {
                let (old, new) = (map.remove(&key), rng.bool().then_some(value));
                let change = |found| (assert_eq!(found, old), new).1;
                assert_eq!(store.update(key, change).unwrap(), new);
                map.extend(new.map(|value| (key, value)));
            }
            _ => _ = (store.put(key, value).unwrap(), map.insert(key, value)),
        }
        assert_eq!(store.len(), map.len() as u64);
    }
    let pairs: Vec<_> = store.iter().map(Result::unwrap).collect();
    assert!(pairs.len() == map.len() && HashMap::from_iter(pairs) == map);
    let report = store.verify().unwrap();
    assert!(report.is_ok() && report.checked == store.len(), "{report}");
}

#[test]
fn random_use_matches_a_hash_map() {
    matches_a_hash_map::<8, 32>(1, 5_000);
    matches_a_hash_map::<8, 32>(2, 10);
    matches_a_hash_map::<3, 0>(3, 1_000);
    matches_a_hash_map::<0, 5>(4, 1);
    matches_a_hash_map::<12, 500>(5, 500);
}

#[test]
fn hot_keys_are_never_torn_or_older_and_no_increment_is_lost() {
    const KEYS: u64 = 4;
    let (dir, done) = (scratch(), AtomicBool::new(false));
    let store = SlotStore::<u64, [u64; 12]>::open(&dir).unwrap();
    let follower = SlotStore::<u64, [u64; 12]>::open_read_only(&dir).unwrap();
    // The highest count that any thread has seen.
    let seen = [const { AtomicU64::new(0) }; KEYS as usize];
    let note = |key: u64, value: [u64; 12], floor: u64| {
        assert!(value == [value[0]; 12] && value[0] >= floor, "{value:?} after {floor}");
        seen[key as usize].fetch_max(value[0], Ordering::AcqRel);
    };
    let write = || {
        for key in (0..20_000).map(|n| n % KEYS) {
            let new = store.update(key, |old| Some([old.map_or(0, |old| old[0]) + 1; 12]));
            note(key, new.unwrap().unwrap(), 1);
        }
    };
    let read = |id: u64| {
        let store = if id.is_multiple_of(2) { &store } else { &follower };
        // The last pass comes after the writers, so even a late reader has values to check.
        let mut is_last = false;
        while !is_last {
            is_last = done.load(Ordering::Acquire);
            for key in 0..KEYS {
                let floor = seen[key as usize].load(Ordering::Acquire);
                note(key, store.get(&key).unwrap().unwrap_or_default(), floor);
                match id {
                    0 => assert!(
                        floor == 0
                            || store.iter().filter(|it| it.as_ref().unwrap().0 == key).count() == 1
                    ),
                    1 => assert_eq!(store.verify().unwrap().problems, []),
                    _ => {}
                }
            }
        }
    };
    thread::scope(|scope| {
        (0..8).for_each(|id| drop(scope.spawn(move || read(id))));
        let written = [(); 8].map(|()| scope.spawn(write)).map(|writer| writer.join());
        done.store(true, Ordering::Release);
        written.into_iter().for_each(Result::unwrap);
    });
    (0..KEYS).for_each(|key| assert_eq!(store.get(&key).unwrap(), Some([8 * 20_000 / KEYS; 12])));
}

#[test]
fn files_do_not_grow_under_churn() {
    const KEYS: u64 = 100_000;
    let (dir, mut rng) = (scratch(), Rng::with_seed(1));
    let options = Options::new().durability(Durability::OnFlush).growth_step(1 << 14);
    let store = SlotStore::<u64, [u8; 32]>::open_with(&dir, options).unwrap();
    (0..KEYS).for_each(|key| store.put(key, [0; 32]).unwrap());
    let loaded = store.stats().unwrap();
    (0..5 * KEYS).for_each(|_| store.put(rng.u64(..KEYS), [1; 32]).unwrap());
    // A queue: the keys themselves keep changing.
    for key in 0..5 * KEYS {
        assert!(store.delete(&key).unwrap());
        store.put(key + KEYS, [2; 32]).unwrap();
    }
    let stats = store.stats().unwrap();
    assert_eq!((loaded.len, stats.len), (KEYS, KEYS));
    assert!(stats.slots < loaded.slots * 13 / 10, "{stats:?} after {loaded:?}");
    assert!(stats.trie.leaves < loaded.trie.leaves * 3 / 2, "{stats:?} after {loaded:?}");
}

#[test]
fn an_update_may_use_the_store() {
    let dir = scratch();
    let store = SlotStore::<u8, u8>::open_with(&dir, Options::new().shards(1)).unwrap();
    let mut calls = 0;
    let change = |old: Option<u8>| {
        calls += 1;
        store.put(1, 5).unwrap();
        old.map(|old| old * 2)
    };
    assert_eq!((store.update(1, change).unwrap(), calls), (Some(10), 2));
    assert_eq!(store.get(&1).unwrap(), Some(10));
}

#[test]
fn a_backup_follows_deletes_and_is_refused_once_it_was_written() {
    let (dir, dest) = (scratch(), scratch());
    let store = SlotStore::<u8, u8>::open(&dir).unwrap();
    (0..10).for_each(|key| store.put(key, 0).unwrap());
    assert_eq!(store.backup(&dest).unwrap().copied_bytes, 20);
    store.delete(&1).and_then(|_| store.put(2, 9)).unwrap();
    assert_eq!(store.backup(&dest).unwrap().copied_bytes, 2);
    let copy = SlotStore::<u8, u8>::open(&dest).unwrap();
    assert_eq!([1, 2, 3].map(|key| copy.get(&key).unwrap()), [None, Some(9), Some(0)]);
    copy.put(50, 50).and_then(|()| copy.close()).unwrap();
    assert!(matches!(store.backup(&dest), Err(Error::Diverged { .. })));
    assert_eq!(SlotStore::<u8, u8>::open(&dest).unwrap().get(&50).unwrap(), Some(50));
}

#[test]
fn a_merge_does_not_turn_a_damaged_pointer_into_missing_keys() {
    let dir = tempfile::tempdir().unwrap();
    let open = || lanetrie::SlotStore::<u64, u64>::open(&dir).unwrap();
    let store = open();
    (0..2_000).for_each(|key| store.put(key, key).unwrap());
    store.close().unwrap();
    // The root's cells for the first leaf get the page of the second.
    let path = dir.path().join("lane-000000");
    let mut lane = std::fs::read(&path).unwrap();
    let cells = lane[2 * 4096..3 * 4096].as_chunks_mut::<8>().0;
    let first = cells[0];
    let second = *cells.iter().find(|cell| **cell != first).unwrap();
    for cell in cells.iter_mut().filter(|cell| **cell == first) {
        cell[..4].copy_from_slice(&second[..4]);
    }
    std::fs::write(path, lane).unwrap();

    let store = open();
    let (hidden, found): (Vec<_>, Vec<_>) = (0..2_000).partition(|key| store.get(key).is_err());
    assert!(!hidden.is_empty() && found.iter().all(|key| store.delete(key).unwrap()));
    assert!(hidden.iter().all(|key| store.get(key).is_err()));
}
