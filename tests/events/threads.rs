//! Calls at awkward moments: beside other threads' writes, and while a thread ends.

use std::cell::RefCell;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;

use lanetrie::{ObjectStore, Options};

use crate::files::begin_case;
use crate::process::isolated;
use crate::store::{Change, Item, Model, Store, small_files};

test_types!([slots, kv, objects, content]: len_stays_close_beside_puts_and_deletes);
test_types!(stores: a_reader_finds_no_damage_beside_compaction);
test_types!(all: a_destructor_of_a_thread_local_can_write_and_read);

/// Runs `work`, while a thread for each of `checks` calls it again and again.
fn beside(checks: &[&(dyn Fn() + Sync)], work: impl FnOnce() + Send) {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        for check in checks {
            scope.spawn(|| {
                check();
                while !done.load(Relaxed) {
                    check();
                }
            });
        }
        // In a thread of its own, so that the checks end even if it panics.
        let result = scope.spawn(work).join();
        done.store(true, Relaxed);
        result.unwrap();
    });
}

fn len_stays_close_beside_puts_and_deletes<S: Store>(dir: &Path) {
    const KEYS: u64 = 1000;
    const QUEUE: u64 = 16;
    let store = S::open_with(dir, small_files().segment_size(1 << 20)).unwrap();
    for key in 0..KEYS {
        store.put(Item::tiny(key, 0)).unwrap();
    }
    let reader = S::reader(dir);
    // Each delete follows a put. Each of the two threads can hold one key that is not in the
    // queue, and can have one write under way.
    let check = |handle: &S| {
        let len = handle.len();
        assert!((KEYS - 2..=KEYS + QUEUE + 4).contains(&len), "`len` gave {len}");
    };
    beside(&[&|| check(&store), &|| check(&reader)], || {
        let (queue, doomed) = mpsc::sync_channel(QUEUE as usize);
        thread::scope(|scope| {
            scope.spawn(|| {
                for key in doomed {
                    assert!(store.delete(Item::tiny(key, 0)).unwrap());
                }
            });
            for key in 0..30_000 {
                store.put(Item::tiny(KEYS + key, 0)).unwrap();
                queue.send(key).unwrap();
            }
            drop(queue);
        });
    });
    assert_eq!((store.len(), reader.len()), (KEYS, KEYS));
}

/// Has one compaction after another remove the newest segment. The key 0 stays throughout.
fn churn<S: Store>(store: &S, rounds: u64) {
    for key in 1..=rounds {
        store.put(Item::new(key, 0)).unwrap();
        assert!(store.delete(Item::new(key, 0)).unwrap());
        store.compact().unwrap();
    }
}

#[test]
fn next_id_works_on_a_reader_beside_compaction() {
    isolated(|dir| {
        let store = ObjectStore::writer(dir);
        Store::put(&store, Item::new(0, 0)).unwrap();
        let reader = ObjectStore::reader(dir);
        let check = || {
            let (earlier, later) = (reader.next_id().unwrap(), reader.next_id().unwrap());
            assert!(0 < earlier && earlier <= later, "`next_id` gave {earlier}, then {later}");
        };
        beside(&[&check, &check], || churn(&store, 2000));
        assert_eq!(reader.next_id().unwrap(), 2001);
    });
}

fn a_reader_finds_no_damage_beside_compaction<S: Store>(dir: &Path) {
    let (path, kept) = (dir.join("store"), Item::new(0, 0));
    let store = S::writer(&path);
    store.put(kept).unwrap();
    let reader = S::reader(&path);
    let read = || {
        assert_eq!(S::reader(&path).get(kept).unwrap(), Some(kept));
        assert!(reader.items().unwrap().contains(&kept));
        assert!(reader.bytes_on_disk().unwrap() > 0);
        let report = reader.verify().unwrap();
        assert!(report.is_ok(), "{report}");
    };
    let back_up = || {
        reader.backup(&dir.join("backup")).unwrap();
        assert_eq!(S::reader(&dir.join("backup")).get(kept).unwrap(), Some(kept));
    };
    beside(&[&read, &back_up], || churn(&store, 600));
}

struct OnDrop(Box<dyn Fn()>);

impl Drop for OnDrop {
    fn drop(&mut self) {
        (self.0)();
    }
}

fn a_destructor_of_a_thread_local_can_write_and_read<S: Store>(dir: &Path) {
    thread_local!(static AT_EXIT: RefCell<Option<OnDrop>> = const { RefCell::new(None) });
    let options = Options::new();
    #[cfg(feature = "zstd")]
    let options = options.compression(lanetrie::Compression::Zstd { level: 1 });
    let items = [0, 1].map(|key| Item { key, version: Item::COMPRESSIBLE, len: 2000 });

    // Platforms differ in the order in which they drop thread-locals, so ours is made both before
    // and after those of the store.
    for ours_first in [true, false] {
        begin_case(dir, ours_first);
        let store = Arc::new(S::open_with(dir, options.clone()).unwrap());
        let shared = store.clone();
        let put_and_get = move |item| {
            shared.put(item).unwrap();
            assert_eq!(shared.get(item).unwrap(), Some(item));
        };
        let run = move || {
            if ours_first {
                AT_EXIT.set(None);
            }
            put_and_get(items[0]);
            AT_EXIT.set(Some(OnDrop(Box::new(move || put_and_get(items[1])))));
        };
        thread::spawn(run).join().unwrap();
        let mut model = Model::default();
        for item in items {
            model.apply(Change::Put(item));
        }
        store.assert_holds(&model);
    }
}
