//! `KvStore` without faults.
#![cfg(feature = "stores")]

use std::collections::HashMap;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::thread;

use fastrand::Rng;
use lanetrie::{Compression, Durability, Error, KvStore, Options};
use tempfile::{TempDir, tempdir};

fn quick() -> Options {
    Options::new().durability(Durability::OnFlush).segment_size(1 << 16)
}

fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempdir()).unwrap()
}

fn random(len: usize, rng: &mut Rng) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

/// Runs `check` until `done` is set and once more after that, so it runs however late it starts.
fn repeat_until(done: &AtomicBool, mut check: impl FnMut()) {
    while !done.load(Relaxed) {
        check();
    }
    check();
}

fn contents(store: &KvStore) -> HashMap<Vec<u8>, Vec<u8>> {
    let pairs: Vec<_> = store.iter().map(Result::unwrap).collect();
    assert_eq!(pairs.len() as u64, store.len());
    let map: HashMap<_, _> =
        pairs.iter().map(|(key, value)| (key.to_vec(), value.to_vec())).collect();
    assert_eq!(map.len(), pairs.len(), "a key came twice");
    map
}

/// Random writes, batches, compactions, backups and reopenings, with automatic compaction on.
fn matches_a_hash_map(seed: u64, keys: impl Fn(&TempDir) -> Vec<Vec<u8>>) {
    let (dir, backup, mut rng) = (scratch(), scratch(), Rng::with_seed(seed));
    let (mut store, mut map) = (KvStore::open_with(&dir, quick()).unwrap(), HashMap::new());
    let keys = keys(&dir);
    let change = |rng: &mut Rng| {
        let len = if rng.u8(..100) == 0 { 40_000 } else { rng.usize(..300) };
        let value = if rng.bool() { random(len, rng) } else { vec![rng.u8(..); len] };
        (rng.choice(&keys).unwrap().clone(), (rng.u8(..3) > 0).then_some(value))
    };
    for _ in 0..4_000 {
        match (rng.u32(..1000), change(&mut rng)) {
            (0..5, _) => {
                store.close().unwrap();
                if rng.bool() {
                    std::fs::remove_file(dir.path().join("lane-000000")).unwrap();
                }
                store = KvStore::open_with(&dir, quick()).unwrap();
                assert_eq!(contents(&store), map);
            }
            (5..8, _) => _ = store.compact().unwrap(),
            (8..25, _) => _ = store.compact_part(0).unwrap(),
            (25..28, _) => {
                store.backup(&backup).unwrap();
                assert_eq!(contents(&KvStore::open_read_only(&backup).unwrap()), map);
            }
            (28..60, _) => {
                let count = if rng.bool() { 10 } else { 400 };
                let changes: Vec<_> = (0..rng.usize(..count)).map(|_| change(&mut rng)).collect();
                let batch = store.write_batch().unwrap();
                for (key, value) in &changes {
                    value
                        .as_ref()
                        .map_or_else(|| batch.delete(key), |it| batch.put(key, it))
                        .unwrap();
                }
                if rng.u8(..5) > 0 {
                    batch.commit().unwrap();
                    for (key, value) in changes {
                        map.remove(&key);
                        map.extend(value.map(|value| (key, value)));
                    }
                }
            }
            (60..400, (key, _)) => {
                assert_eq!(store.get(&key).unwrap().as_deref(), map.get(&key).map(Vec::as_slice));
            }
            (_, (key, Some(value))) => {
                store.put(&key, &value).unwrap();
                map.insert(key, value);
            }
            (_, (key, None)) => assert_eq!(store.delete(&key).unwrap(), map.remove(&key).is_some()),
        }
    }
    assert_eq!(contents(&store), map);
    let report = store.verify().unwrap();
    assert!(report.is_ok() && report.checked == map.len() as u64, "{report}");
    assert_eq!(store.stats().unwrap().compaction_error, None);
}

#[test]
fn random_use_matches_a_hash_map() {
    for seed in 0..6 {
        matches_a_hash_map(seed, |_| (0..600).map(|n| vec![n as u8; n % 41]).collect());
    }
}

#[test]
fn keys_with_equal_hashes_are_all_kept() {
    for seed in 0..3 {
        matches_a_hash_map(seed, |dir| {
            // Whoever reads the seeds can make two lanes of the hash cancel out.
            let header = std::fs::read(dir.path().join("HEADER")).unwrap();
            let [a, b, c, d]: [u64; 4] = bytemuck::pod_read_unaligned(&header[40..72]);
            let key = |n: u64| bytemuck::cast_slice(&[n ^ a, n ^ b]).to_vec();
            let hash = |n| seahash::hash_seeded(&key(n), a, b, c, d);
            assert_eq!(hash(1), hash(2));
            (0..40).map(key).collect()
        });
    }
}

#[test]
fn any_bytes_up_to_the_limits() {
    let dir = scratch();
    let store = KvStore::open(&dir).unwrap();
    let (long, large) = (vec![7; KvStore::MAX_KEY], random(5 << 20, &mut Rng::with_seed(1)));
    let pairs: [(&[u8], &[u8]); 4] = [(b"", b""), (&[0], &[0; 9]), (&long, b"v"), (b"k", &large)];
    pairs.iter().for_each(|(key, value)| store.put(key, value).unwrap());
    pairs.iter().for_each(|(key, value)| assert!(store.get(key).unwrap().unwrap() == *value));
    let mut sizes: Vec<_> = store.list().map(|listed| listed.unwrap().1).collect();
    sizes.sort_unstable();
    assert_eq!(sizes, [0, 1, 9, 5 << 20]);

    let (too_long, too_large) = (vec![0; KvStore::MAX_KEY + 1], vec![0; KvStore::MAX_VALUE + 1]);
    assert!(matches!(store.put(&too_long, b""), Err(Error::TooLarge { what: "a key", .. })));
    assert!(matches!(store.put(b"", &too_large), Err(Error::TooLarge { what: "a value", .. })));
    assert_eq!((store.get(&too_long).unwrap(), store.len()), (None, 4));
}

#[test]
fn one_batch_at_a_time_and_plain_writes_beside_it() {
    let dir = scratch();
    let store = KvStore::open(&dir).unwrap();
    let batch = store.write_batch().unwrap();
    batch.put(b"key", b"batch").unwrap();
    assert!(matches!(store.write_batch(), Err(Error::BatchOpen)));
    store.put(b"key", b"plain").unwrap();
    assert_eq!(store.get(b"key").unwrap().unwrap(), b"plain");
    batch.commit().unwrap();
    assert_eq!(store.get(b"key").unwrap().unwrap(), b"batch");
    store.write_batch().unwrap().commit().unwrap();
    assert_eq!(contents(&store), [(b"key".to_vec(), b"batch".to_vec())].into());
}

/// Each batch gives all keys the next version, but for a third that it deletes.
fn readers_see_whole_batches(keys: u32, rounds: u32) {
    let (dir, done) = (scratch(), AtomicBool::new(false));
    let store = KvStore::open_with(&dir, quick()).unwrap();
    let follower = KvStore::open_read_only(&dir).unwrap();
    // The newest versions whose commits have begun, and have returned.
    let (begun, committed) = (AtomicU32::new(0), AtomicU32::new(0));
    let write = |version: u32| {
        let batch = store.write_batch().unwrap();
        let fill = |first: u32| {
            for key in (first..keys).step_by(3) {
                batch.put(&key.to_le_bytes(), b"overwritten in the batch").unwrap();
                match key % 3 == version % 3 {
                    true => batch.delete(&key.to_le_bytes()).unwrap(),
                    false => batch.put(&key.to_le_bytes(), &version.to_le_bytes()).unwrap(),
                }
            }
        };
        // Joined one by one, as ThreadSanitizer does not see the end of a scope.
        thread::scope(|scope| {
            let fillers = [0, 1, 2].map(|first| scope.spawn(move || fill(first)));
            fillers.into_iter().for_each(|filler| filler.join().unwrap());
        });
        begun.store(version, SeqCst);
        batch.commit().unwrap();
        committed.store(version, SeqCst);
    };
    let read = |store: &KvStore, seed| {
        let (mut rng, mut newest) = (Rng::with_seed(seed), 0);
        repeat_until(&done, || {
            let key = rng.u32(..keys);
            let oldest = committed.load(SeqCst).max(newest);
            let found = store.get(&key.to_le_bytes()).unwrap();
            let possible = oldest..=begun.load(SeqCst);
            let found = found.map(|value| u32::from_le_bytes(value[..].try_into().unwrap()));
            let after = |version: u32| (key % 3 != version % 3).then_some(version);
            let Some(version) = possible.clone().find(|version| after(*version) == found) else {
                panic!("key {key} is {found:?}, which fits none of the versions {possible:?}");
            };
            newest = version;
            assert_eq!(store.len(), u64::from(keys / 3 * 2));
        });
    };
    write(0);
    thread::scope(|scope| {
        scope.spawn(|| read(&store, 1));
        scope.spawn(|| read(&follower, 2));
        let written = scope.spawn(|| (1..rounds).for_each(write)).join();
        done.store(true, Relaxed);
        written.unwrap();
    });
}

#[test]
fn readers_see_small_batches_whole() {
    readers_see_whole_batches(30, 1_500);
}

#[test]
fn readers_see_large_batches_whole() {
    readers_see_whole_batches(6_000, 40);
}

#[test]
fn size_levels_off_under_churn_while_readers_and_held_values_stay_right() {
    let (dir, backup, done) = (scratch(), scratch(), AtomicBool::new(false));
    let store = KvStore::open_with(&dir, quick()).unwrap();
    let value = |key: u64| random(if key == 0 { 50_000 } else { 500 }, &mut Rng::with_seed(key));
    let write = |key: u64| store.put(&key.to_le_bytes(), &value(key)).unwrap();
    (0..2_000).for_each(write);
    let (held, loaded) =
        (store.get(&1_u64.to_le_bytes()).unwrap().unwrap(), store.stats().unwrap());
    let follower = KvStore::open_read_only(&dir).unwrap();
    let check = |store: &KvStore| {
        let mut keys = Vec::new();
        for (key, found) in store.iter().map(Result::unwrap) {
            let key = bytemuck::pod_read_unaligned(&key);
            assert!(found == value(key), "key {key} has another value");
            keys.push(key);
        }
        keys.sort_unstable();
        assert!(keys.into_iter().eq(0..2_000), "a key is missing, or came twice");
        assert_eq!(store.verify().unwrap().problems, []);
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            repeat_until(&done, || {
                check(&follower);
                follower.backup(&backup).unwrap();
                check(&KvStore::open_read_only(&backup).unwrap());
            });
        });
        let written = scope.spawn(|| {
            let mut rng = Rng::with_seed(1);
            for _ in 0..20 {
                (0..2_000).for_each(|_| write(rng.u64(..2_000)));
                let stats = store.stats().unwrap();
                assert!(stats.bytes_on_disk < loaded.bytes_on_disk * 5 / 2, "{stats:?}");
                check(&store);
            }
        });
        let written = written.join();
        done.store(true, Relaxed);
        written.unwrap();
    });
    assert!(store.delete(&1_u64.to_le_bytes()).unwrap());
    store.compact().unwrap();
    assert_eq!(store.stats().unwrap().garbage_bytes, 0);
    drop(store);
    assert_eq!(held, value(1));
}

fn stored_size(compression: Compression, value: impl Fn(u32) -> String) -> u64 {
    let (dir, backup) = (scratch(), scratch());
    let store = KvStore::open_with(&dir, quick().compression(compression)).unwrap();
    let follower = KvStore::open_read_only(&dir).unwrap();
    (0..10_000_u32).for_each(|n| store.put(&n.to_le_bytes(), value(n).as_bytes()).unwrap());
    store.backup(&backup).and_then(|_| store.close()).unwrap();
    let store = KvStore::open(&dir).unwrap();
    for store in [&store, &follower, &KvStore::open(&backup).unwrap()] {
        (0..10_000_u32)
            .for_each(|n| assert_eq!(store.get(&n.to_le_bytes()).unwrap().unwrap(), value(n)));
    }
    store.stats().unwrap().live_bytes
}

#[test]
fn repetitive_values_shrink() {
    let value = |n| format!("line {n}\n").repeat(50);
    assert!(stored_size(Compression::Lz4, value) * 4 < stored_size(Compression::None, value));
}

#[test]
#[cfg(feature = "zstd")]
fn small_similar_values_shrink_with_a_dictionary() {
    let value = |n| {
        format!(
            r#"{{"id":{n},"kind":"object file","compiler":"cc -O2 -Wall","state":"finished","cached":true}}"#
        )
    };
    let zstd = stored_size(Compression::Zstd { level: 3 }, value);
    assert!(zstd * 3 < stored_size(Compression::Lz4, value) * 2);
}

#[test]
fn tombstones_do_not_pile_up_in_a_queue() {
    let dir = scratch();
    let store = KvStore::open_with(&dir, quick()).unwrap();
    for key in 0..200_000_u64 {
        store.put(&key.to_le_bytes(), b"").unwrap();
        assert_eq!(store.delete(&key.wrapping_sub(5_000).to_le_bytes()).unwrap(), key >= 5_000);
    }
    assert_eq!(store.len(), 5_000);
    let stats = store.stats().unwrap();
    assert!(stats.live_bytes + stats.garbage_bytes < 5_000 * 26 * 4, "{stats:?}");
}

#[test]
fn a_removed_segment_goes_with_its_last_mapping() {
    let dir = scratch();
    let store = KvStore::open_with(&dir, quick().garbage_share(1.0)).unwrap();
    let old = random(1_000, &mut Rng::with_seed(1));
    store.put(b"key", &old).unwrap();
    let held = store.get(b"key").unwrap().unwrap();
    store.put(b"key", b"new").unwrap();
    assert!(store.compact().unwrap().freed_bytes >= 1_000 && held == old);
    drop(held);
    let names = std::fs::read_dir(&dir).unwrap().map(|it| it.unwrap().file_name());
    let mut names = names.map(|name| name.into_string().unwrap());
    assert_eq!(names.find(|name| name == "segment-000002" || name.contains("removed")), None);
}
