//! Stores with `max_bytes`.

use std::collections::{BTreeMap, HashMap};
use std::thread;

use lanetrie::{Batch, ContentStore, Error, KvStore, Options};

use crate::{assert_sound, folder_size, noise, scratch, shrunk_size, unsynced};

const MIB: u64 = 1 << 20;

fn of_size(bytes: u64) -> Options {
    unsynced().max_bytes(bytes)
}

fn put(store: &KvStore, key: u64, len: usize) {
    store.put(&key.to_le_bytes(), &noise(key, len)).unwrap();
}

fn has(store: &KvStore, key: u64, len: usize) -> bool {
    store.get(&key.to_le_bytes()).unwrap().inspect(|it| assert_eq!(*it, noise(key, len))).is_some()
}

#[test]
fn the_folder_stays_within_its_size_and_is_put_to_use() {
    for (limit, len) in [(MIB, 1_000), (4 * MIB, 10), (8 * MIB, 4_000), (16 * MIB, 700_000)] {
        let dir = scratch();
        let store = KvStore::open_with(&dir, of_size(limit)).unwrap();
        let count = 3 * limit / (len as u64 + 80);
        let largest = thread::scope(|scope| {
            let writers = [0, 1].map(|first| {
                let store = &store;
                scope.spawn(move || (first..count).step_by(2).for_each(|key| put(store, key, len)))
            });
            let mut largest = 0;
            while !writers.iter().all(|writer| writer.is_finished()) {
                largest = largest.max(folder_size(&dir));
                thread::yield_now();
            }
            largest
        });
        let (case, last) = (format!("{len} bytes in {limit}"), folder_size(&dir));
        println!("{case}: at most {largest}, and at last {last}");
        assert!(largest.max(last) <= limit + limit / 10, "{case}: {largest}");
        assert!(last > limit / 10 * 7, "{case}: {last}");
        assert_eq!((0..count).filter(|key| has(&store, *key, len)).count() as u64, store.len());
        assert_sound(&store);
    }
}

#[test]
fn what_was_read_lately_stays() {
    let dir = scratch();
    let store = KvStore::open_with(&dir, of_size(4 * MIB)).unwrap();
    // Half of the cache, and the oldest half.
    let hot = 0..1_000;
    hot.clone().for_each(|key| put(&store, key, 2_000));
    for key in 1_000..8_000 {
        put(&store, key, 2_000);
        if key % 250 == 0 {
            assert!(hot.clone().all(|key| has(&store, key, 2_000)), "after {key}");
        }
    }
    assert!(!has(&store, 1_000, 2_000) && has(&store, 7_999, 2_000));
}

#[test]
fn the_hit_rate_on_a_skewed_trace_is_within_three_points_of_exact_lru() {
    const LIMIT: u64 = 8 * MIB;
    let (dir, mut rng) = (scratch(), fastrand::Rng::with_seed(1));
    let store = KvStore::open_with(&dir, of_size(LIMIT)).unwrap();
    let len = |key: u64| 1_000 + (key * 7_919 % 4_000) as usize;
    let (mut last_use, mut by_use, mut bytes) = (HashMap::new(), BTreeMap::new(), 0);
    let (requests, mut hits, mut lru_hits) = (60_000, 0, 0);
    for time in 0..requests {
        // Zipf's law over 50,000 keys.
        let key = 50_000_f64.powf(rng.f64()) as u64;
        if store.contains_key(&key.to_le_bytes()).unwrap() {
            hits += 1;
        } else {
            put(&store, key, len(key));
        }
        match last_use.insert(key, time) {
            Some(before) => lru_hits += i32::from(by_use.remove(&before).is_some()),
            None => bytes += len(key),
        }
        by_use.insert(time, key);
        while bytes as u64 > LIMIT {
            let (_, oldest) = by_use.pop_first().unwrap();
            last_use.remove(&oldest);
            bytes -= len(oldest);
        }
    }
    println!("{hits} hits in {requests}, and {lru_hits} with exact LRU");
    assert!(lru_hits < requests * 8 / 10 && hits > lru_hits - requests * 3 / 100);
}

#[test]
fn a_write_larger_than_the_cache_is_refused_and_evicts_nothing() {
    let (dir, other, large) = (scratch(), scratch(), noise(0, 2 * MIB as usize + 1));
    let store = KvStore::open_with(&dir, of_size(2 * MIB)).unwrap();
    let content = ContentStore::open_with(&other, of_size(2 * MIB)).unwrap();
    put(&store, 1, 1_000);
    content.put(&b"small"[..]).unwrap();
    let mut batch = Batch::new();
    large.chunks(1_000).for_each(|piece| batch.put(piece, piece));
    for refused in [
        store.put(b"large", &large),
        store.apply(&batch),
        store.write_batch().unwrap().put(b"large", &large),
        content.put(&large[..]).map(drop),
        content.put_batch(&large.chunks(1_000).collect::<Vec<_>>()).map(drop),
    ] {
        let Err(error @ Error::TooLarge { .. }) = refused else { panic!("{refused:?}") };
        assert!(error.to_string().contains("max_bytes"), "{error}");
    }
    assert_eq!((store.len(), content.len()), (1, 1));
    let digest = content.put(&large[..large.len() * 9 / 10]).unwrap();
    assert!(content.contains(&digest).unwrap() && folder_size(&other) <= 2 * MIB * 11 / 10);
}

#[test]
fn content_that_is_put_again_counts_as_read() {
    let dir = scratch();
    let store = ContentStore::open_with(&dir, of_size(2 * MIB)).unwrap();
    store.put(&b"wanted"[..]).unwrap();
    for seed in 0..300 {
        store.put(&noise(seed, 30_000)[..]).unwrap();
        assert!(!store.insert(&b"wanted"[..]).unwrap().1 && folder_size(&dir) <= 2 * MIB * 11 / 10);
    }
    assert!(store.len() < 100);
    assert_sound(&store);
}

#[test]
fn only_a_handle_with_a_size_evicts() {
    let (dir, backup) = (scratch(), scratch());
    KvStore::open_with(&dir, of_size(MIB)).unwrap().put(b"first", b"").unwrap();
    let store = KvStore::open_with(&dir, unsynced()).unwrap();
    (0..2_000).for_each(|key| put(&store, key, 4_000));
    store.close().unwrap();
    let reader = KvStore::open_with(&dir, of_size(MIB).read_only(true)).unwrap();
    reader.backup(&backup).unwrap();
    assert_eq!((reader.len(), KvStore::open(&backup).unwrap().len()), (2_001, 2_001));

    let store = KvStore::open_with(&dir, of_size(6 * MIB)).unwrap();
    assert!(shrunk_size(&dir) <= 6 * MIB, "{}", shrunk_size(&dir));
    // Outside Linux the old segment also counts with the space that it had reserved ahead.
    let least = if cfg!(target_os = "linux") { 1_000 } else { 800 };
    assert!(store.len() > least && has(&store, 1_999, 4_000), "{}", store.len());
    assert_eq!(reader.len(), store.len());
}

#[test]
fn what_a_snapshot_keeps_does_not_count_against_the_cache() {
    let dir = scratch();
    let store = KvStore::open_with(&dir, of_size(MIB)).unwrap();
    (0..200).for_each(|key| put(&store, key, 8_000));
    let (snapshot, len) = (store.snapshot().unwrap(), store.len());
    (200..1_000).for_each(|key| put(&store, key, 8_000));
    assert!(store.len() > len * 3 / 4, "{} of {len}", store.len());
    assert_eq!(snapshot.iter().map(Result::unwrap).count() as u64, len);
}

#[test]
fn keys_count_towards_a_batch_and_a_large_batch_is_evicted_piece_by_piece() {
    let dir = scratch();
    let store = KvStore::open_with(&dir, of_size(4 * MIB)).unwrap();
    let batch = |keys: std::ops::Range<u64>, len| {
        let mut batch = Batch::new();
        keys.for_each(|key| batch.put(&key.to_le_bytes(), &noise(key, len)));
        batch
    };
    assert!(matches!(store.apply(&batch(0..100_000, 0)), Err(Error::TooLarge { .. })));
    store.apply(&batch(0..1_500, 2_000)).unwrap();
    assert!(store.stats().unwrap().segments > 20);
    (1_500..2_500).for_each(|key| put(&store, key, 2_000));
    assert!(store.len() > 1_600 && has(&store, 1_499, 2_000) && !has(&store, 0, 2_000));
}

#[test]
fn a_store_of_tiny_records_is_cut_down_to_size_and_no_further() {
    for was_a_cache in [false, true] {
        let dir = scratch();
        let options = if was_a_cache { of_size(16 * MIB) } else { unsynced() };
        let store = KvStore::open_with(&dir, options).unwrap();
        (0..100_000).for_each(|key| put(&store, key, 8));
        store.close().unwrap();
        let store = KvStore::open_with(&dir, of_size(2 * MIB)).unwrap();
        let (mut size, len) = (folder_size(&dir), store.len());
        if !cfg!(target_os = "linux") {
            // The trie's files stay as large as they were.
            let files = std::fs::read_dir(&dir).unwrap().map(Result::unwrap);
            let tries = files.filter(|it| {
                ["lane-", "young-"]
                    .iter()
                    .any(|name| it.file_name().to_string_lossy().starts_with(name))
            });
            size -= tries.map(|it| it.metadata().unwrap().len()).sum::<u64>();
        }
        assert!(size <= 2 * MIB * 11 / 10 && len > 5_000, "{len} keys in {size} bytes");
    }
}

#[test]
fn the_smallest_and_the_largest_size_work() {
    let (dir, other) = (scratch(), scratch());
    let store = KvStore::open_with(&dir, of_size(0)).unwrap();
    (0..2_000).for_each(|key| put(&store, key, 1_000));
    put(&store, 0, 896 << 10);
    assert!(
        has(&store, 0, 896 << 10) && folder_size(&dir) <= MIB * 11 / 10,
        "{}",
        folder_size(&dir)
    );
    let store = ContentStore::open_with(&other, of_size(u64::MAX)).unwrap();
    assert!(store.contains(&store.put(&b"small"[..]).unwrap()).unwrap());
}
