//! Leaves merge while the store is open, so the trie follows the keys that are left.

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use lanetrie::SlotStore;

use crate::fixture::{Deletes, SetOnDrop, delete_all, fresh_size, model_of, put_all, unsynced};
use crate::measure::{assert_at_most, at_most, bytes_on_disk, wait_until};
use crate::process::isolated;
use crate::store::{Item, Store};

test_types!([slots, kv, objects, content]: leaves_merge_without_a_compaction);
test_types!([slots, kv]: leaves_merge_beside_readers);
test_types!(stores: an_open_store_shrinks_to_what_is_left);

fn leaves_merge_without_a_compaction<S: Deletes>(dir: &Path) {
    let store = S::open_with(dir, unsynced().garbage_share(1.0)).unwrap();
    put_all(&store, 0..30_000, Item::TINY);
    let full = store.leaves();
    delete_all(&store, 500..30_000, Item::TINY);
    store.flush().unwrap();
    wait_until(|| at_most("leaves for a sixtieth of the keys", store.leaves(), full / 4));
    store.assert_holds(&model_of(0..500, Item::TINY));
}

fn an_open_store_shrinks_to_what_is_left<S: Store>(dir: &Path) {
    const KEYS: u64 = 200_000;
    const LEN: u32 = 1000;
    let model = model_of((0..KEYS).step_by(10), LEN);
    let fresh = fresh_size::<S>(dir, &unsynced(), &model);
    assert!(fresh >= 20_000_000, "the fixed costs would weigh too much");

    let store = S::open_with(dir, unsynced()).unwrap();
    put_all(&store, 0..KEYS, LEN);
    delete_all(&store, (0..KEYS).filter(|key| !key.is_multiple_of(10)), LEN);
    store.compact().unwrap();
    store.assert_holds(&model);
    let what = format!("bytes on disk, where a fresh store takes {fresh}");
    wait_until(|| at_most(&what, bytes_on_disk(dir), fresh * 115 / 100));
}

/// These keys are there throughout. All later ones are put in order, and deleted in order.
const LASTING: Range<u64> = 0..1000;

/// How far the writer has come, which tells a reader what the right answers are.
struct Progress {
    put_below: AtomicU64,
    deleted_below: AtomicU64,
    is_done: AtomicBool,
}

fn read_and_check(store: &impl Store, progress: &Progress, rng: &mut fastrand::Rng) {
    for _ in 0..2000 {
        let lasting = Item::tiny(rng.u64(LASTING), 0);
        assert_eq!(store.get(lasting).unwrap(), Some(lasting));

        let deleted_below = progress.deleted_below.load(SeqCst);
        let item = Item::tiny(rng.u64(LASTING.end - 1..progress.put_below.load(SeqCst)), 0);
        let found = store.get(item).unwrap();
        if (LASTING.end..deleted_below).contains(&item.key) {
            assert_eq!(found, None, "a deleted key came back");
        } else if item.key > progress.deleted_below.load(SeqCst) {
            assert_eq!(found, Some(item), "a key went before it was deleted");
        }
    }

    let deleted = LASTING.end..progress.deleted_below.load(SeqCst);
    let put_below = progress.put_below.load(SeqCst);
    let mut keys: Vec<_> = store.items().unwrap().iter().map(|item| item.key).collect();
    let untouched = progress.deleted_below.load(SeqCst) + 1..put_below;
    keys.sort_unstable();
    assert!(keys.is_sorted_by(|a, b| a < b), "an iteration gave a key twice");
    assert!(!keys.iter().any(|key| deleted.contains(key)), "an iteration gave a deleted key");
    for key in LASTING.chain(untouched) {
        assert!(keys.binary_search(&key).is_ok(), "an iteration missed key {key}");
    }
}

fn leaves_merge_beside_readers<S: Deletes>(dir: &Path) {
    const WAVE: u64 = 20_000;
    let writer = S::open_with(dir, unsynced()).unwrap();
    put_all(&writer, LASTING, Item::TINY);
    let reader = S::reader(dir);
    let progress = &Progress {
        put_below: LASTING.end.into(),
        deleted_below: LASTING.end.into(),
        is_done: false.into(),
    };
    thread::scope(|scope| {
        let _done = SetOnDrop(&progress.is_done);
        for (seed, handle) in [(1, &writer), (2, &reader)] {
            scope.spawn(move || {
                let mut rng = fastrand::Rng::with_seed(seed);
                while !progress.is_done.load(SeqCst) {
                    read_and_check(handle, progress, &mut rng);
                }
            });
        }
        // Each wave splits leaves into the pages that the merges of the last one freed.
        for wave in 0..4 {
            let keys = LASTING.end + wave * WAVE..LASTING.end + (wave + 1) * WAVE;
            for key in keys.clone() {
                writer.put(Item::tiny(key, 0)).unwrap();
                progress.put_below.store(key + 1, SeqCst);
            }
            let full = writer.leaves();
            for key in keys {
                assert!(writer.delete(Item::tiny(key, 0)).unwrap());
                progress.deleted_below.store(key + 1, SeqCst);
            }
            writer.compact().unwrap();
            writer.flush().unwrap();
            wait_until(|| at_most("leaves for a twentieth of the keys", writer.leaves(), full / 3));
        }
    });
    for handle in [&writer, &reader] {
        handle.assert_holds(&model_of(LASTING, Item::TINY));
    }
}

/// With entries this large a leaf holds only a few, so chance alone overfills one now and then. If
/// such splits are never undone, the trie grows although the number of keys does not.
#[test]
fn the_trie_of_a_slot_store_levels_off_under_turnover() {
    const KEYS: u64 = 2000;
    isolated(|dir| {
        let store = SlotStore::<u64, [u64; 63]>::open(dir).unwrap();
        let turn_over = |turns: Range<u64>| {
            for old in turns.start * KEYS..turns.end * KEYS {
                store.put(old + KEYS, [old + KEYS; 63]).unwrap();
                assert!(store.delete(&old).unwrap());
            }
            store.flush().unwrap();
            store.stats().unwrap()
        };
        for key in 0..KEYS {
            store.put(key, [key; 63]).unwrap();
        }
        let fresh = store.stats().unwrap();
        let (early, late) = (turn_over(0..15), turn_over(15..150));
        for key in 150 * KEYS..151 * KEYS {
            assert_eq!(store.get(&key).unwrap(), Some([key; 63]));
        }
        assert_eq!(late.len, KEYS);

        let leaves = [&fresh, &early, &late].map(|stats| stats.trie.leaves);
        println!("leaves when fresh, after 15 turnovers and after 150: {leaves:?}");
        assert_at_most("leaves", late.trie.leaves, early.trie.leaves * 115 / 100);
        assert_at_most("leaves", late.trie.leaves, 2 * fresh.trie.leaves);
        // Lanes grow by 2 MiB at a time.
        assert_at_most("bytes on disk", late.bytes_on_disk, early.bytes_on_disk + (2 << 20));
    });
}
