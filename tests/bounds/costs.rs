//! The cost of a compaction, a new segment or a close follows the work, and not the size of the
//! store. Each test takes the same step in a small store and in a large one.

use std::path::Path;

use lanetrie::Options;

use crate::fixture::{Compacts, KIB, delete_all, item, manual, put_all, unsynced};
use crate::measure::{Work, wait_for_rest};
use crate::store::{Item, Store};

test_types!(stores: compacting_one_segment, the_close_that_follows_many_deletes);
test_types!([log, kv, objects, content]: adding_segments);
test_types!(all: closing_after_one_put);
test_types!([slots, kv, objects, content]: later_closes_after_many_deletes);

/// Four values of this length fill the smallest segment.
const QUARTER: u32 = 900;

fn compacting_one_segment<S: Compacts>(dir: &Path) {
    let cost_behind = |segments: u64| {
        let store = S::open_with(dir.join(segments.to_string()), manual(32 * KIB)).unwrap();
        let mut keys = 0;
        while store.stats().segments <= segments {
            put_all(&store, keys..keys + 200, 100);
            keys += 200;
        }
        // Each old segment gets a little garbage, so that a tombstone could hide a value in it.
        delete_all(&store, (0..keys).step_by(100), 100);
        Work::typical(|round| {
            let new_keys = keys + round * 50..keys + (round + 1) * 50;
            put_all(&store, new_keys.clone(), 400);
            delete_all(&store, new_keys, 400);
            Work::of(|| assert!(store.compact_part(0).freed_bytes > 4000))
        })
    };
    let small = cost_behind(25);
    cost_behind(200).assert_is_like(small);
}

fn adding_segments<S: Store>(dir: &Path) {
    let store = S::open_with(dir, manual(4 * KIB)).unwrap();
    // Many are added, so that a rare rewrite of the list of segments is spread over them.
    let small = Work::of(|| put_all(&store, 0..800, QUARTER));
    put_all(&store, 800..8000, QUARTER);
    Work::of(|| put_all(&store, 8000..8800, QUARTER)).assert_is_like(small);
}

/// The cost of closing the store in `dir` after one put. The keys from `next_key` on are new.
fn cost_of_close<S: Store>(dir: &Path, options: &Options, next_key: u64) -> Work {
    Work::typical(|round| {
        let store = S::open_with(dir, options.clone()).unwrap();
        store.put(item(next_key + round, Item::TINY)).unwrap();
        Work::of(|| store.close().unwrap())
    })
}

fn closing_after_one_put<S: Store>(dir: &Path) {
    let cost_with = |keys: u64| {
        let (dir, options) = (dir.join(keys.to_string()), manual(4 * KIB));
        let store = S::open_with(&dir, options.clone()).unwrap();
        put_all(&store, 0..keys, QUARTER);
        store.close().unwrap();
        cost_of_close::<S>(&dir, &options, keys)
    };
    let small = cost_with(100);
    cost_with(if S::FIXED_SIZE { 200_000 } else { 4000 }).assert_is_like(small);
}

const LARGE_KEYS: u64 = 500;
const SMALL_KEYS: u64 = 40_000;

/// A store whose trie is nearly empty, though its large values keep the garbage too small a share
/// for a compaction to be due.
fn after_deleting<S: Store>(dir: &Path, small_keys: u64) -> S {
    let store = S::open_with(dir, unsynced()).unwrap();
    put_all(&store, 0..LARGE_KEYS, 30_000);
    put_all(&store, LARGE_KEYS..LARGE_KEYS + small_keys, Item::TINY);
    delete_all(&store, LARGE_KEYS..LARGE_KEYS + small_keys, Item::TINY);
    store.flush().unwrap();
    wait_for_rest();
    assert_eq!(store.len(), LARGE_KEYS);
    store
}

fn the_close_that_follows_many_deletes<S: Store>(dir: &Path) {
    let cost_after = |deletes: u64| {
        let store = after_deleting::<S>(&dir.join(deletes.to_string()), deletes);
        Work::of(|| store.close().unwrap())
    };
    let small = cost_after(100);
    // Whether the close of a long session ends with a checkpoint depends on how fast it wrote.
    const CHECKPOINT_CALLS: u64 = 32;
    cost_after(SMALL_KEYS).assert_is_like(Work { calls: small.calls + CHECKPOINT_CALLS, ..small });
}

fn later_closes_after_many_deletes<S: Store>(dir: &Path) {
    let cost_after = |deletes: u64| {
        let dir = dir.join(deletes.to_string());
        after_deleting::<S>(&dir, deletes).close().unwrap();
        cost_of_close::<S>(&dir, &unsynced(), LARGE_KEYS)
    };
    let small = cost_after(100);
    cost_after(SMALL_KEYS).assert_is_like(small);
}

#[test]
fn writes_after_a_clear_that_damage_keeps_from_ending() {
    crate::process::isolated(|dir| {
        let options = || unsynced().segment_size(64 * KIB).compression(lanetrie::Compression::None);
        let store = lanetrie::KvStore::open_with(dir, options()).unwrap();
        store.put(b"damaged", b"a value to be found").unwrap();
        put_all(&store, 0..2_000, 100);
        store.close().unwrap();
        let path = dir.join("segment-000002");
        let mut bytes = std::fs::read(&path).unwrap();
        let at = bytes.windows(11).position(|it| it == b"to be found").unwrap();
        bytes[at] ^= 1;
        std::fs::write(path, bytes).unwrap();

        let store = lanetrie::KvStore::open_with(dir, options()).unwrap();
        store.clear().unwrap();
        assert!(matches!(store.compact(), Err(lanetrie::Error::Damaged(_))));
        let cost = |from: u64| {
            let keys = |round: u64| from + round * 100..from + (round + 1) * 100;
            Work::typical(|round| Work::of(|| put_all(&store, keys(round), Item::TINY)))
        };
        let early = cost(10_000);
        put_all(&store, 20_000..53_000, Item::TINY);
        cost(60_000).assert_is_like(early);
    });
}
