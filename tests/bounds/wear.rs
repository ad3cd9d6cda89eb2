//! A few writes to a large store reach the disk as a few pages, and a recovery costs what they did.

use std::fs::{self, File};
use std::path::Path;

use lanetrie::Options;

use crate::fixture::{Compacts, KIB, item, manual, model_of, put_all, unsynced};
use crate::measure::{Work, assert_at_most, bytes_written_to_disk, wait_until};
use crate::process::{killed_after, say_not_run};
use crate::store::{Item, Model, Store};

test_types!([index, slots, kv, objects, content]: a_short_session_writes_little);
test_types!([index, kv]: a_trickle_after_a_load_writes_little, a_recovery_costs_what_came_last);
test_types!(stores: a_recovery_follows_the_compactions_since_its_checkpoint);

const LARGE: u64 = 250_000;
const PAGE: u64 = 4 * KIB;
const LEN: u32 = Item::TINY;

/// The bytes that reach the disk if all changed pages are written back after `step`.
fn written_by(dir: &Path, step: impl FnOnce()) -> u64 {
    let before = bytes_written_to_disk();
    step();
    for file in fs::read_dir(dir).unwrap().flat_map(|entry| File::open(entry?.path())) {
        file.sync_data().unwrap();
    }
    bytes_written_to_disk() - before
}

/// A store that has just been loaded, if its folder is on a disk.
fn loaded<S: Store>(dir: &Path) -> Option<S> {
    let store = S::open_with(dir, unsynced()).unwrap();
    if written_by(dir, || put_all(&store, 0..LARGE, LEN)) == 0
        || rustix::param::page_size() as u64 != PAGE
    {
        say_not_run("the temporary folder is not on a disk with pages of 4 KiB");
        return None;
    }
    Some(store)
}

fn a_short_session_writes_little<S: Store>(_: &Path) {
    let dir = tempfile::tempdir().unwrap();
    let Some(store) = loaded::<S>(dir.path()) else { return };
    store.close().unwrap();
    for first in [LARGE, LARGE + 300] {
        let written = written_by(dir.path(), || {
            let store = S::open_with(&dir, unsynced()).unwrap();
            put_all(&store, first..first + 300, LEN);
            store.close().unwrap();
        });
        assert_at_most("bytes written", written, 300 * PAGE);
    }
}

fn a_trickle_after_a_load_writes_little<S: Store>(_: &Path) {
    let dir = tempfile::tempdir().unwrap();
    let Some(store) = loaded::<S>(dir.path()) else { return };
    // It takes the store a moment to notice that the load is over.
    let mut next = LARGE;
    wait_until(|| {
        std::thread::sleep(std::time::Duration::from_millis(200));
        let written = written_by(dir.path(), || {
            put_all(&store, next..next + 50, LEN);
            store.flush().unwrap();
        });
        next += 50;
        crate::measure::at_most("bytes written", written, 30 * PAGE)
    });
}

/// Has a process that is killed add keys to the closed store, and gives the cost of its recovery.
fn recovery_after<S: Store>(dir: &Path, options: &Options, write: impl FnOnce(&S)) -> (S, Work) {
    killed_after(|| {
        let store = S::open_with(dir, options.clone()).unwrap();
        write(&store);
        store
    });
    let mut store = None;
    let work = Work::of(|| store = S::open_with(dir, options.clone()).ok());
    assert!(store.as_ref().unwrap().recovery().is_some());
    (store.unwrap(), work)
}

fn a_recovery_costs_what_came_last<S: Store>(dir: &Path) {
    let cost_with = |keys: u64| {
        let dir = dir.join(keys.to_string());
        // What is reserved behind the last record grows with the segment, and is read too.
        let options = manual(1 << 20);
        put_all(&S::open_with(&dir, options.clone()).unwrap(), 0..keys, LEN);
        let (store, work) =
            recovery_after(&dir, &options, |store: &S| put_all(store, keys..keys + 20, LEN));
        assert_eq!(store.len(), keys + 20);
        assert!((keys - 20..keys + 20).all(|key| store.get(item(key, LEN)).unwrap().is_some()));
        work
    };
    let small = cost_with(LARGE / 3);
    cost_with(2 * LARGE).assert_is_like(small);
}

fn a_recovery_follows_the_compactions_since_its_checkpoint<S: Compacts>(dir: &Path) {
    const KEYS: u64 = 10_000;
    // This trie counts as large, and has room in its young one for all that follows.
    let options = manual(8 * KIB).memory_limit(2 << 20);
    put_all(&S::open_with(dir, options.clone()).unwrap(), 0..KEYS, LEN);
    let checkpoint = fs::read(dir.join("CHECKPOINT")).unwrap();
    let mut model = Model { next_key: KEYS, ..model_of(0..KEYS, LEN) };
    // Each round leaves more compacted. In the last the values go, and then their tombstones.
    for (version, compactions) in [(1, 0), (2, 1), (3, 3), (4, usize::MAX)] {
        let changes = model.plan::<S>(version, 100);
        let (store, _) = recovery_after(dir, &options, |store: &S| {
            changes.iter().for_each(|change| store.apply(*change).unwrap());
            for _ in (0..compactions).take_while(|_| store.stats().garbage_bytes > 0) {
                store.compact_part(0);
            }
            fs::write(dir.join("garbage"), store.stats().garbage_bytes.to_string()).unwrap();
        });
        changes.into_iter().for_each(|change| model.apply(change));
        store.assert_holds(&model);
        let garbage = fs::read_to_string(dir.join("garbage")).unwrap();
        assert_eq!(store.stats().garbage_bytes.to_string(), garbage);
        store.close().unwrap();
        // A store that had to rebuild its trie would now have made another.
        assert!(fs::read(dir.join("CHECKPOINT")).unwrap() == checkpoint, "in round {version}");
    }
}
