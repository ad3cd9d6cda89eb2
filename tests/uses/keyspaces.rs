//! Keyspaces, and `clear`.

use std::collections::BTreeMap;
use std::thread;
use std::time::Duration;

use lanetrie::{Batch, Error, Keyspace, KvStore, Result, Value};

use crate::{assert_sound, folder_size, noise, scratch, unsynced, wait_until};

fn collected(pairs: impl Iterator<Item = Result<(Value, Value)>>) -> BTreeMap<Vec<u8>, Vec<u8>> {
    pairs.map(Result::unwrap).map(|(key, value)| (key.into(), value.into())).collect()
}

fn fill(space: &Keyspace, count: u64, len: usize) {
    for key in 0..count {
        space.put(&key.to_le_bytes(), &noise(key, len)).unwrap();
    }
}

#[test]
fn each_has_its_own_keys_also_in_a_reader_a_backup_and_after_a_repair() {
    let (dir, backup) = (scratch(), scratch());
    let store = KvStore::open_with(&dir, unsynced().segment_size(16 << 10)).unwrap();
    let (reader, names) = (KvStore::open_read_only(&dir).unwrap(), ["", "a", "ü ber\n"]);
    assert!(matches!(reader.keyspace("a"), Err(Error::NoKeyspace { name, .. }) if name == "a"));
    for (index, name) in (1..).zip(names) {
        let space = store.keyspace(name).unwrap();
        fill(&space, 100 * index, 50);
        space.put(b"name", name.as_bytes()).unwrap();
        space.put_expiring(b"expired", b"", Duration::ZERO).unwrap();
        assert!(space.delete(&0_u64.to_le_bytes()).unwrap());
    }
    store.keyspace("empty").and_then(|_| store.compact()).unwrap();
    let check = |store: &KvStore| {
        assert_eq!(store.keyspaces().unwrap(), ["a", "empty", "ü ber\n"]);
        for (index, name) in (1..).zip(names) {
            let space = store.keyspace(name).unwrap();
            assert_eq!(space.get(b"name").unwrap().unwrap(), name);
            let counts = [space.len(), space.iter().count() as u64, space.list().count() as u64];
            assert_eq!(counts, [100 * index; 3]);
        }
        assert_eq!((store.len(), store.iter().count()), (100, 100));
        let report = store.verify().unwrap();
        assert!(report.is_ok() && report.checked == 600, "{report}");
    };
    check(&store);
    check(&reader);
    reader.backup(&backup).and_then(|_| store.close()).unwrap();
    assert_eq!(KvStore::repair(&dir).unwrap().kept, 600);
    check(&KvStore::open(&dir).unwrap());
    check(&KvStore::open_read_only(&backup).unwrap());
}

#[test]
fn a_removed_one_is_an_error_that_changes_nothing_until_it_is_created_again() {
    let dir = scratch();
    let store = KvStore::open(&dir).unwrap();
    let space = store.keyspace("space").unwrap();
    fill(&space, 5, 5);
    let mut batch = Batch::new();
    batch.put(b"key", b"value");
    batch.put_in(&space, b"key", b"value");
    assert_eq!(
        ["space", "space", ""].map(|it| store.remove_keyspace(it).unwrap()),
        [true, false, false]
    );
    let errors =
        [store.apply(&batch), space.put(b"", b""), space.get(b"").map(drop), space.clear()];
    assert!(errors.iter().all(|it| matches!(it, Err(Error::NoKeyspace { .. }))), "{errors:?}");
    assert_eq!((store.len(), space.len(), store.keyspaces().unwrap().len()), (0, 0, 0));

    assert!(store.keyspace("space").unwrap().is_empty());
    store.apply(&batch).unwrap();
    assert_eq!((store.len(), space.len()), (1, 1));
    assert!(matches!(store.keyspace(&"n".repeat(256)), Err(Error::TooLarge { .. })));
}

#[test]
fn it_keeps_a_dropped_store_open_but_not_a_closed_one() {
    let dir = scratch();
    let space = KvStore::open(&dir).unwrap().keyspace("space").unwrap();
    space.put(b"key", b"first").unwrap();
    assert!(matches!(KvStore::open(&dir), Err(Error::Locked { .. })));
    drop(space);

    let store = KvStore::open_with(&dir, unsynced()).unwrap();
    assert!(store.recovery().is_none());
    let space = store.keyspace("space").unwrap();
    let last = thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let failed =
                (0_u64..).find_map(|n| Some(n).zip(space.put(&n.to_le_bytes(), b"").err()));
            failed.filter(|(_, error)| matches!(error, Error::Closed { .. })).unwrap().0
        });
        wait_until("there were puts", || space.len() > 100);
        store.close().unwrap();
        writer.join().unwrap()
    });
    let store = KvStore::open(&dir).unwrap();
    assert!(store.recovery().is_none());
    assert_eq!(store.keyspace("space").unwrap().len(), last + 1);
    assert!(matches!(space.get(b"key"), Err(Error::Closed { .. })));
    assert!(matches!(space.iter().collect::<Vec<_>>()[..], [Err(Error::Closed { .. })]));
    drop(space);
    assert!(matches!(KvStore::open(&dir), Err(Error::Locked { .. })));

    let (space, mut store) = (store.keyspace("space").unwrap(), Some(store));
    let closing = space.update(b"key", |_| store.take().unwrap().close().ok().map(|()| Vec::new()));
    assert!(matches!(closing, Err(Error::Closed { .. })));
}

#[test]
fn cleared_records_do_not_pile_up_in_one_session_or_in_many() {
    for reopens in [false, true] {
        let (dir, options) = (scratch(), unsynced().segment_size(1 << 20));
        let mut store = KvStore::open_with(&dir, options.clone()).unwrap();
        for round in 0..12 {
            let batch = store.write_batch().unwrap();
            (0..20_000_u64).for_each(|key| batch.put(&key.to_le_bytes(), &noise(key, 40)).unwrap());
            batch.commit().and_then(|()| store.clear()).unwrap();
            if reopens {
                store.close().unwrap();
                store = KvStore::open_with(&dir, options.clone()).unwrap();
            }
            // One round is 1.3 MB of records.
            let live = store.stats().unwrap().live_bytes;
            assert!(live < 8 << 20, "{live} bytes in round {round}");
        }
    }
}

#[test]
fn a_cache_drops_what_was_cleared_before_it_evicts() {
    let dir = scratch();
    let store = KvStore::open_with(&dir, unsynced().max_bytes(4 << 20)).unwrap();
    let [kept, passing] = ["kept", "passing"].map(|name| store.keyspace(name).unwrap());
    fill(&kept, 250, 1_000);
    for _ in 0..12 {
        fill(&passing, 750, 1_000);
        passing.clear().unwrap();
    }
    assert_eq!(kept.len(), 250);
    let refused = (0..4_096).find_map(|name| store.keyspace(&format!("{name:0200}")).err());
    assert!(matches!(refused, Some(Error::TooLarge { .. })) && folder_size(&dir) < 4_600_000);
}

#[test]
fn the_space_of_a_clear_comes_back_with_no_further_call_also_after_reopening() {
    for (name, reopens) in [("", false), ("", true), ("named", false), ("named", true)] {
        let dir = scratch();
        let options = unsynced().segment_size(256 << 10);
        let mut store = KvStore::open_with(
            &dir,
            options.clone().garbage_share(if reopens { 1.0 } else { 0.3 }),
        )
        .unwrap();
        fill(&store.keyspace(name).unwrap(), 10_000, 1_000);
        fill(&store.keyspace("kept").unwrap(), 100, 1_000);
        store.keyspace(name).unwrap().clear().unwrap();
        if reopens {
            // The clear itself has touched no record.
            assert!(store.stats().unwrap().live_bytes > 10_000_000);
            store.close().unwrap();
            store = KvStore::open_with(&dir, options).unwrap();
        }
        wait_until("the space was freed", || {
            assert_eq!((store.len(), store.keyspace(name).unwrap().len()), (0, 0));
            folder_size(&dir) < 2 << 20
        });
        assert_eq!(collected(store.keyspace("kept").unwrap().iter()).len(), 100);
        assert_eq!(store.stats().unwrap().compaction_error, None);
        assert_sound(&store);
    }
}

#[test]
fn endless_clears_stay_small_without_background_work() {
    let dir = scratch();
    let store = KvStore::open_with(&dir, unsynced().garbage_share(1.0)).unwrap();
    for _ in 0..1_100 {
        store.put(b"key", &[7; 40]).and_then(|()| store.clear()).unwrap();
    }
    assert!(store.stats().unwrap().live_bytes < 20_000);
    assert_sound(&store);
}

#[test]
fn a_clear_does_not_take_what_an_open_batch_will_write() {
    let dir = scratch();
    let store = KvStore::open(&dir).unwrap();
    store.put(b"old", b"").and_then(|()| store.clear()).unwrap();
    let batch = store.write_batch().unwrap();
    batch.put(b"new", b"").unwrap();
    assert!(matches!(store.clear(), Err(Error::BatchOpen)));
    batch.commit().unwrap();
    assert_eq!(collected(store.iter()).into_keys().collect::<Vec<_>>(), [b"new"]);
}

#[test]
fn a_snapshot_keeps_each_keyspace_through_clears_and_compaction() {
    let dir = scratch();
    let store = KvStore::open_with(&dir, unsynced().segment_size(16 << 10)).unwrap();
    let spaces = ["", "cleared", "removed"].map(|name| store.keyspace(name).unwrap());
    (1..).zip(&spaces).for_each(|(count, space)| fill(space, count * 100, 100));
    let (before, snapshot) =
        (spaces.each_ref().map(|it| collected(it.iter())), store.snapshot().unwrap());
    store
        .clear()
        .and_then(|()| spaces[1].clear())
        .and_then(|()| store.remove_keyspace("removed"))
        .unwrap();
    let later = store.keyspace("later").unwrap();
    [&spaces[0], &spaces[1], &later].into_iter().for_each(|space| fill(space, 10, 7));
    store.compact().unwrap();
    for (space, before) in spaces.iter().zip(&before) {
        assert_eq!(collected(snapshot.iter_in(space)), *before);
        assert_eq!(snapshot.len_in(space).unwrap(), before.len() as u64);
        assert_eq!(snapshot.get_in(space, &[0; 8]).unwrap().unwrap(), noise(0, 100));
    }
    assert_eq!((snapshot.len_in(&later).unwrap(), snapshot.iter_in(&later).count()), (0, 0));
    assert!(!snapshot.contains_key_in(&later, &[0; 8]).unwrap());
}

/// A put that went to a space after its purge would stay for good, and `verify` would find it.
#[test]
fn writes_beside_clears_land_before_or_after_each() {
    let dir = scratch();
    let store = KvStore::open_with(&dir, unsynced()).unwrap();
    let space = store.keyspace("space").unwrap();
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for key in 0..20_000_u64 {
                let mut batch = Batch::new();
                batch.put_in(&space, &key.to_le_bytes(), b"batch");
                store.apply(&batch).and_then(|()| space.put(&key.to_be_bytes(), b"put")).unwrap();
            }
        });
        while !writer.is_finished() {
            space.clear().and_then(|()| store.compact_part(0)).unwrap();
        }
    });
    store.compact().unwrap();
    assert_eq!(space.len(), space.iter().count() as u64);
    assert_sound(&store);
}

#[test]
fn a_cache_evicts_from_all_and_keeps_their_names_and_counts() {
    let dir = scratch();
    let store = KvStore::open_with(&dir, unsynced().max_bytes(2 << 20)).unwrap();
    let spaces = ["", "early", "late"].map(|name| store.keyspace(name).unwrap());
    fill(&spaces[1], 500, 1_000);
    for round in 0..12_u64 {
        let mut batch = Batch::new();
        for key in round * 500..(round + 1) * 500 {
            batch.put_in(&spaces[key as usize % 2 * 2], &key.to_le_bytes(), &noise(key, 1_000));
        }
        store.apply(&batch).unwrap();
        assert!(folder_size(&dir) < (2 << 20) / 10 * 11);
    }
    assert_eq!(store.keyspaces().unwrap(), ["early", "late"]);
    assert_eq!(spaces.each_ref().map(Keyspace::is_empty), [false, true, false]);
    assert!(spaces.iter().all(|space| space.len() == space.iter().count() as u64));
    assert_sound(&store);
}
