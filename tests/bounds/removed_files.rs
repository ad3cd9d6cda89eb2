//! The space of a compacted segment comes back, whatever else goes on.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use lanetrie::KvStore;

use crate::fixture::{KIB, SetOnDrop, delete_all, fresh_size, item, manual, model_of, put_all};
use crate::measure::{at_most, bytes_on_disk, removed_but_held, wait_until};
use crate::store::Store;

test_types!(stores:
    the_writer_lets_go,
    a_reader_that_is_busy_with_one_key_lets_go,
    overlapping_checks_let_go,
    overlapping_backups_let_go
);
test_types!([kv]: a_reader_that_iterates_lets_go);

const SEGMENT_SIZE: u64 = 128 * KIB;
const KEYS: u64 = 1000;
const LEN: u32 = 2000;

fn loaded<S: Store>(dir: &Path) -> S {
    let store = S::open_with(dir, manual(SEGMENT_SIZE)).unwrap();
    put_all(&store, 0..KEYS, LEN);
    store
}

/// Has `handle` map all segments, removes most of them, and keeps `handle` busy with the first.
fn assert_lets_go<S: Store>(dir: &Path, writer: &S, handle: &S) {
    handle.assert_holds(&model_of(0..KEYS, LEN));
    let before = bytes_on_disk(dir);
    delete_all(writer, 100..KEYS, LEN);
    writer.compact().unwrap();
    assert!(bytes_on_disk(dir) < before / 2, "the compaction removed too little");
    wait_until(|| {
        for _ in 0..1000 {
            assert_eq!(handle.get(item(0, LEN)).unwrap(), Some(item(0, LEN)));
        }
        at_most("removed files that are still held", removed_but_held(dir), 0)
    });
    handle.assert_holds(&model_of(0..100, LEN));
}

fn the_writer_lets_go<S: Store>(dir: &Path) {
    let writer = loaded::<S>(dir);
    assert_lets_go(dir, &writer, &writer);
}

fn a_reader_that_is_busy_with_one_key_lets_go<S: Store>(dir: &Path) {
    assert_lets_go(dir, &loaded::<S>(dir), &S::reader(dir));
}

fn a_reader_that_iterates_lets_go<S: Store>(dir: &Path) {
    let (writer, reader) = (loaded::<S>(dir), KvStore::open_read_only(dir).unwrap());
    assert_eq!(reader.iter().map(Result::unwrap).count() as u64, KEYS);
    let mut items = reader.iter();
    items.next().unwrap().unwrap();
    put_all(&writer, 0..KEYS, LEN);
    writer.compact().unwrap();
    wait_until(|| {
        items.next().expect("the files were held to the end").unwrap();
        at_most("removed files that are still held", removed_but_held(dir), 0)
    });
}

/// Replaces all data several times, while so many threads repeat `call` that one is always under
/// way. Each thread has a folder of its own to give to `call`.
fn assert_files_go_beside<S: Store>(dir: &Path, call: fn(&S, &Path)) {
    const THREADS: u64 = 4;
    const ROUNDS: u64 = 4;
    let model = model_of(ROUNDS * KEYS..(ROUNDS + 1) * KEYS, LEN);
    let bound = 2 * fresh_size::<S>(dir, &manual(SEGMENT_SIZE), &model) + 2 * SEGMENT_SIZE;
    let path = dir.join("store");
    let store = &loaded::<S>(&path);
    let (is_done, started) = (&AtomicBool::new(false), &AtomicU64::new(0));
    thread::scope(|scope| {
        let _done = SetOnDrop(is_done);
        for number in 0..THREADS {
            scope.spawn(move || {
                let own = dir.join(number.to_string());
                started.fetch_add(1, SeqCst);
                while !is_done.load(SeqCst) {
                    call(store, &own);
                }
            });
        }
        wait_until(|| at_most("threads yet to start", THREADS - started.load(SeqCst), 0));
        for round in 0..ROUNDS {
            put_all(store, (round + 1) * KEYS..(round + 2) * KEYS, LEN);
            delete_all(store, round * KEYS..(round + 1) * KEYS, LEN);
            store.compact().unwrap();
        }
        wait_until(|| at_most("bytes on disk", bytes_on_disk(&path), bound));
    });
    store.assert_holds(&model);
}

fn overlapping_checks_let_go<S: Store>(dir: &Path) {
    assert_files_go_beside::<S>(dir, |store, _| {
        let report = store.verify().unwrap();
        assert!(report.is_ok(), "{report}");
    });
}

fn overlapping_backups_let_go<S: Store>(dir: &Path) {
    assert_files_go_beside::<S>(dir, |store, dest| _ = store.backup(dest).unwrap());
}
