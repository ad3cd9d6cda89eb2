//! A store that is larger than its memory reads from disk only what a lookup needs, and still
//! reads ahead where it goes through a file in order.

use std::fs::{self, File};
use std::path::Path;

use rustix::fs::{Advice, fadvise};
use tempfile::TempDir;

use crate::fixture::{KIB, MIB, item, put_all, unsynced};
use crate::measure::{
    assert_at_most, bytes_on_disk, bytes_read_from_disk, wait_for_rest, waits_for_disk,
};
use crate::process::say_not_run;
use crate::store::Store;

test_types!(all: a_lookup_reads_a_few_pages);
test_types!(all: a_check_reads_ahead);
test_types!([index, log, slots]: an_iteration_reads_ahead);
test_types!([index, slots, kv, content]: new_keys_need_few_pages_from_disk);

const KEYS: u64 = 60_000;
const LEN: u32 = 200;
const PAGE: u64 = 4 * KIB;

/// A store with little memory, none of whose pages are cached. It lies on a real disk.
fn cold<S: Store>() -> Option<(S, TempDir)> {
    let dir = tempfile::tempdir().unwrap();
    let store = S::open_with(dir.path(), unsynced()).unwrap();
    put_all(&store, 0..KEYS, LEN);
    store.close().unwrap();
    for entry in fs::read_dir(&dir).unwrap() {
        let file = File::open(entry.unwrap().path()).unwrap();
        file.sync_all().unwrap();
        fadvise(file, 0, None, Advice::DontNeed).unwrap();
    }
    let before = bytes_read_from_disk();
    let store = S::open_with(dir.path(), unsynced().memory_limit(64 * KIB)).unwrap();
    if bytes_read_from_disk() == before || rustix::param::page_size() as u64 != PAGE {
        say_not_run("the temporary folder is not on a disk with pages of 4 KiB");
        return None;
    }
    Some((store, dir))
}

fn a_lookup_reads_a_few_pages<S: Store>(_: &Path) {
    const LOOKUPS: u64 = 30;
    if std::env::var_os("LANETRIE_RUNNER").is_some() {
        return say_not_run("qemu drops the advice that a mapping is read at random");
    }
    let Some((store, _dir)) = cold::<S>() else { return };
    // The first also opens the files.
    store.get(item(0, LEN)).unwrap().unwrap();
    let before = bytes_read_from_disk();
    for key in (1..KEYS).step_by((KEYS / LOOKUPS) as usize) {
        assert_eq!(store.get(item(key, LEN)).unwrap().unwrap().key, key);
    }
    let read = bytes_read_from_disk() - before;
    assert!(read >= LOOKUPS / 2 * PAGE, "only {read} bytes were read, so the store was not cold");
    assert_at_most("bytes read", read, LOOKUPS * 4 * PAGE);
}

fn assert_reads_ahead<S: Store>(read_all: fn(&S)) {
    let Some((store, dir)) = cold::<S>() else { return };
    let before = waits_for_disk();
    read_all(&store);
    let pages = bytes_on_disk(dir.path()) / PAGE;
    assert_at_most("pages that were read singly", waits_for_disk() - before, pages / 4);
}

fn a_check_reads_ahead<S: Store>(_: &Path) {
    assert_reads_ahead::<S>(|store| assert!(store.verify().unwrap().is_ok()));
}

fn an_iteration_reads_ahead<S: Store>(_: &Path) {
    assert_reads_ahead::<S>(|store| assert_eq!(store.items().unwrap().len() as u64, KEYS));
}

fn new_keys_need_few_pages_from_disk<S: Store>(_: &Path) {
    const ADDED: u64 = 4_000;
    let Some((store, dir)) = cold::<S>() else { return };
    drop(store);
    let store = S::open_with(dir.path(), unsynced().memory_limit(2 * MIB)).unwrap();
    // These make it worth building the filter.
    put_all(&store, KEYS..KEYS + 500, LEN);
    wait_for_rest();
    let before = waits_for_disk();
    put_all(&store, KEYS + 500..KEYS + 500 + ADDED, LEN);
    assert_at_most("pages that were read singly", waits_for_disk() - before, ADDED / 16);
}
