//! An iteration goes through the files in their order, and keeps its promises all the same.

use std::collections::HashMap;

use lanetrie::KvStore;

use crate::{noise, scratch, unsynced};

const KEYS: u64 = 12_000;

/// The keys are far more than the first parts of a scan hold, and with little memory, than any does.
#[test]
fn each_key_comes_once_with_its_present_value_whatever_the_loop_writes_or_compacts() {
    for (is_reader, memory) in
        [(false, 1 << 30), (true, 1 << 30), (false, 100_000), (true, 100_000)]
    {
        let (dir, options) = (scratch(), unsynced().segment_size(64 << 10).memory_limit(memory));
        let store = KvStore::open_with(&dir, options.clone()).unwrap();
        let value = |key: u64, version: u64| {
            noise(key ^ version << 32, if key.is_multiple_of(500) { 20_000 } else { 30 })
        };
        (0..KEYS).for_each(|key| store.put(&key.to_le_bytes(), &value(key, 0)).unwrap());
        let reader = KvStore::open_with(&dir, options.read_only(true)).unwrap();
        let (mut versions, mut rng) =
            (vec![Some(0); KEYS as usize], fastrand::Rng::with_seed(memory));
        let mut seen = HashMap::<u64, u32>::new();
        for (step, pair) in (0..).zip(if is_reader { &reader } else { &store }.iter()) {
            let (key, found) = pair.unwrap();
            let key = u64::from_le_bytes(key[..].try_into().unwrap());
            assert_eq!(found, value(key, versions[key as usize].expect("a deleted key came")));
            *seen.entry(key).or_default() += 1;
            // At first nothing is written, which takes another path.
            let other = rng.u64(..KEYS);
            match (step, versions[other as usize]) {
                (..5_000, _) | (_, None) => {}
                _ if step % 2_000 == 0 => _ = store.compact().unwrap(),
                _ if step % 7 == 0 => {
                    assert!(store.delete(&other.to_le_bytes()).unwrap());
                    versions[other as usize] = None;
                }
                _ => {
                    store.put(&other.to_le_bytes(), &value(other, step)).unwrap();
                    versions[other as usize] = Some(step);
                }
            }
        }
        assert!(seen.values().all(|count| *count == 1));
        assert!((0..KEYS).all(|key| seen.contains_key(&key) || versions[key as usize].is_none()));
    }
}

#[test]
fn an_iteration_ends_when_its_keyspace_is_cleared() {
    let dir = scratch();
    let store = KvStore::open_with(&dir, unsynced().garbage_share(1.0)).unwrap();
    (0..100_u8).for_each(|key| store.put(&[key], b"").unwrap());
    assert_eq!(store.iter().inspect(|_| store.clear().unwrap()).count(), 1);
}

/// A snapshot keeps the compacted files, so the iteration can still open them.
#[test]
#[cfg(target_os = "linux")]
fn a_reader_lets_go_of_old_segments_that_its_iteration_opened_late() {
    use std::time::{Duration, Instant};

    let (dir, options) = (scratch(), unsynced().segment_size(64 << 10).garbage_share(1.0));
    let store = KvStore::open_with(&dir, options.clone()).unwrap();
    let fill = || (0..KEYS).for_each(|key| store.put(&key.to_le_bytes(), &noise(key, 30)).unwrap());
    fill();
    let reader = KvStore::open_with(&dir, options.read_only(true)).unwrap();
    let mut pairs = reader.iter();
    assert_eq!(pairs.by_ref().take(100).count(), 100);
    let snapshot = store.snapshot().unwrap();
    fill();
    store.compact().unwrap();
    assert_eq!(pairs.map(Result::unwrap).count() as u64, KEYS - 100);
    drop(snapshot);
    let is_old = |line: &str| {
        line.contains(dir.path().join("segment").to_str().unwrap()) && line.ends_with("(deleted)")
    };
    let deadline = Instant::now() + Duration::from_secs(20);
    while std::fs::read_to_string("/proc/self/maps").unwrap().lines().any(is_old) {
        assert!(Instant::now() < deadline, "a removed segment is still mapped");
        assert!(reader.get(&0_u64.to_le_bytes()).unwrap().is_some());
        std::thread::sleep(Duration::from_millis(50));
    }
}
