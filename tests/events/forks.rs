//! A process forks while it has a store open, and the child inherits the handle.

use std::io::{Read, Write, pipe};
use std::path::Path;

use lanetrie::{Error, KvStore, Options, Result};

use crate::files::{Files, begin_case};
use crate::process::{fork, isolated, killed_after};
use crate::store::{Change, Item, Model, Store, create, small_files};

test_types!(all:
    a_drop_in_the_child_changes_no_file,
    the_parent_keeps_its_lock_and_its_later_writes,
    the_child_cannot_write,
    the_child_reads_what_the_parent_wrote_since,
    a_child_does_not_keep_the_lock_of_a_killed_parent
);

#[track_caller]
fn assert_refused<T>(result: Result<T>) {
    let Err(error) = result else { panic!("the call succeeded in a forked child") };
    assert!(error.to_string().contains("fork"), "the error does not name the cause: {error}");
}

fn a_drop_in_the_child_changes_no_file<S: Store>(dir: &Path) {
    let (store, mut model) = (S::writer(dir), Model::default());
    store.write(&mut model, 0, 200);
    let (before, mut store) = (Files::of(dir), Some(store));
    fork(|| drop(store.take())).assert_succeeds();
    before.assert_same(dir);
    store.unwrap().close().unwrap();
    S::reader(dir).assert_holds(&model);
}

fn the_parent_keeps_its_lock_and_its_later_writes<S: Store>(dir: &Path) {
    // The default options start threads, which the child does not have.
    killed_after(|| {
        let (store, mut model) = (S::open_with(dir, Options::new()).unwrap(), Model::default());
        store.write(&mut model, 0, 100);
        let mut store = Some(store);
        fork(|| drop(store.take())).assert_succeeds();
        let second = S::open_with(dir, Options::new());
        assert!(matches!(second, Err(Error::Locked { .. })), "a second writer got in");

        let store = store.unwrap();
        store.write(&mut model, 1, 20);
        store.flush().unwrap();
        S::reader(dir).assert_holds(&model);
        store
    });
    let store = S::writer(dir);
    assert!(store.recovery().is_some(), "the store counted as clean");
    store.assert_holds(&Model::default().after::<S>(0, 100).after::<S>(1, 20));
}

fn the_child_cannot_write<S: Store>(dir: &Path) {
    for (options, new_keys) in [(small_files(), 20), (small_files(), 0), (Options::new(), 20)] {
        begin_case(dir, (&options, new_keys));
        let mut model = create::<S>(dir, 0, 200);
        let store = S::open_with(dir, options).unwrap();
        store.write(&mut model, 1, new_keys);
        let mut store = Some(store);
        fork(|| {
            let store = store.take().unwrap();
            assert_refused(store.put(Item::new(model.next_key, 2)));
            assert_refused(store.put(Item { key: model.next_key, version: 2, len: 2 << 20 }));
            for change in model.plan::<S>(2, 10) {
                assert_refused(store.apply(change));
            }
            if S::COMPACTS {
                assert_refused(store.compact());
            }
            assert_refused(store.flush());
            assert_refused(store.close());
        })
        .assert_succeeds();

        let store = store.unwrap();
        store.write(&mut model, 3, 20);
        store.close().unwrap();
        S::reader(dir).assert_holds(&model);
    }
}

#[test]
fn the_child_cannot_use_an_open_batch() {
    isolated(|dir| {
        // The larger batch has files of its own by the time of the fork.
        for (keys, commits) in [(5, true), (500, true), (500, false)] {
            begin_case(dir, (keys, commits));
            let (store, mut model) = (KvStore::writer(dir), Model::default());
            let batch = store.write_batch().unwrap();
            for item in (0..keys).map(|key| Item::new(key, 0)) {
                batch.put(&item.key.to_le_bytes(), &item.bytes()).unwrap();
                model.apply(Change::Put(item));
            }
            let (before, mut batch) = (Files::of(dir), Some(batch));
            fork(|| {
                let batch = batch.take().unwrap();
                if commits {
                    assert_refused(batch.put(b"key", b"value"));
                    assert_refused(batch.delete(b"key"));
                    assert_refused(batch.commit());
                }
            })
            .assert_succeeds();
            before.assert_same(dir);
            batch.unwrap().commit().unwrap();
            store.assert_holds(&model);
        }
    });
}

fn the_child_reads_what_the_parent_wrote_since<S: Store>(dir: &Path) {
    let (store, mut model) = (S::writer(dir), Model::default());
    store.write(&mut model, 0, 200);
    let reader = S::reader(dir);
    let (mut wait, mut wake) = pipe().unwrap();
    let child = fork(|| {
        wait.read_exact(&mut [0]).unwrap();
        let model = model.after::<S>(1, 10_000);
        reader.assert_holds(&model);
        store.assert_holds(&model);
    });
    store.write(&mut model, 1, 10_000);
    store.compact().unwrap();
    store.flush().unwrap();
    wake.write_all(&[0]).unwrap();
    child.assert_succeeds();
}

fn a_child_does_not_keep_the_lock_of_a_killed_parent<S: Store>(dir: &Path) {
    let (mut wait_for_end, end) = pipe().unwrap();
    let mut end = Some(end);
    killed_after(|| {
        // The child lives until the pipe's last writing end, which is the test's, is closed.
        drop(end.take());
        let store = S::writer(dir);
        store.write(&mut Model::default(), 0, 100);
        let (mut wait_for_start, mut start) = pipe().unwrap();
        let child = fork(|| {
            start.write_all(&[0]).unwrap();
            assert_eq!(wait_for_end.read(&mut [0]).unwrap(), 0);
        });
        wait_for_start.read_exact(&mut [0]).unwrap();
        (store, child)
    });
    let reader = S::open_with(dir, Options::new().read_only(true));
    assert!(matches!(reader, Err(Error::NeedsRecovery { .. })), "the writer seems to be alive");
    S::writer(dir).assert_holds(&Model::default().after::<S>(0, 100));
}
