//! Values that expire.

use std::time::{Duration, SystemTime};

use lanetrie::KvStore;
use lanetrie::raw::{iter_with_deadlines, put_until};

use crate::{assert_sound, folder_size, noise, scratch, unsynced, wait_until};

const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn an_expired_key_is_absent_in_every_way_and_counted_until_it_is_dropped() {
    let dir = scratch();
    let store = KvStore::open_with(&dir, unsynced().garbage_share(1.0)).unwrap();
    store.put(b"gone", b"an older value").unwrap();
    store.put_expiring(b"stays", b"here", Duration::MAX).unwrap();
    for key in [b"gone", b"swap", b"drop"] {
        store.put_expiring(key, b"stale", Duration::ZERO).unwrap();
    }
    for store in [&store, &KvStore::open_read_only(&dir).unwrap()] {
        assert_eq!(store.get_many(&["gone", "stays"]).unwrap()[0], None);
        assert!(!store.contains_key(b"gone").unwrap());
        assert_eq!((store.iter().count(), store.list().count(), store.len()), (1, 1, 4));
        assert_sound(store);
    }
    assert!(store.compare_and_swap(b"swap", None, Some(b"fresh")).unwrap());
    assert!(!store.delete(b"drop").unwrap());
    assert_eq!(store.len(), 3);
    store.compact().and_then(|_| store.close()).unwrap();

    assert_eq!(KvStore::repair(&dir).unwrap().lost, 0);
    let store = KvStore::open(&dir).unwrap();
    assert_eq!((store.len(), store.get(b"gone").unwrap()), (2, None));
    assert_eq!(store.get(b"swap").unwrap().unwrap(), b"fresh");
}

#[test]
fn deadlines_survive_compaction_reopening_backup_and_repair() {
    let (dir, backup) = (scratch(), scratch());
    let store = KvStore::open_with(&dir, unsynced().segment_size(8 << 10)).unwrap();
    let base = SystemTime::UNIX_EPOCH + HOUR * 24 * 365 * 200;
    let deadline =
        |key: u8| (!key.is_multiple_of(3)).then(|| base + Duration::from_millis(key.into()));
    let value = |key: u8| noise(key.into(), usize::from(key) * 20);
    for key in (0..200).chain(0..100) {
        store.put_expiring(&[key], b"replaced", HOUR).unwrap();
        match deadline(key) {
            Some(deadline) => {
                put_until(&store.keyspace("").unwrap(), &[key], &value(key), deadline).unwrap()
            }
            None => store.put(&[key], &value(key)).unwrap(),
        }
    }
    store.compact().and_then(|_| store.backup(&backup)).and_then(|_| store.close()).unwrap();
    assert_eq!(KvStore::repair(&dir).unwrap().lost, 0);
    for store in [&dir, &backup].map(|dir| KvStore::open(dir).unwrap()) {
        let all: Vec<_> =
            iter_with_deadlines(&store.keyspace("").unwrap()).map(Result::unwrap).collect();
        assert_eq!(all.len(), 200);
        assert!(all.iter().all(|((key, it), at)| *it == value(key[0]) && *at == deadline(key[0])));
        assert_sound(&store);
    }
}

#[test]
fn the_space_comes_back_with_no_further_call_also_after_reopening() {
    for reopens in [false, true] {
        let dir = scratch();
        let options = unsynced().segment_size(256 << 10);
        let share = if reopens { 1.0 } else { 0.3 };
        let mut store = KvStore::open_with(&dir, options.clone().garbage_share(share)).unwrap();
        store.put_expiring(b"later", b"stays", HOUR).unwrap();
        for key in 0..2_000_u64 {
            let len = if key % 100 == 0 { 100_000 } else { 2_000 };
            let after = Duration::from_millis(200 + key / 10);
            store.put_expiring(&key.to_le_bytes(), &noise(key, len), after).unwrap();
        }
        if reopens {
            store.close().unwrap();
            store = KvStore::open_with(&dir, options).unwrap();
        }
        wait_until("all had expired", || store.len() == 1 && folder_size(&dir) < 1 << 20);
        assert_eq!(store.get(b"later").unwrap().unwrap(), b"stays");
        assert_sound(&store);
    }
}

#[test]
fn a_snapshot_keeps_what_expires_after_it() {
    let dir = scratch();
    let store = KvStore::open(&dir).unwrap();
    let snapshot = loop {
        store.put_expiring(b"key", b"value", Duration::from_millis(50)).unwrap();
        let snapshot = store.snapshot().unwrap();
        if store.contains_key(b"key").unwrap() {
            break snapshot;
        }
    };
    wait_until("it was dropped", || store.is_empty());
    store.compact().unwrap();
    assert_eq!(snapshot.get(b"key").unwrap().unwrap(), b"value");
    assert_eq!(snapshot.iter().count(), 1);
}

#[test]
fn compact_leaves_nothing_expired_although_the_background_is_at_it_too() {
    for _ in 0..5 {
        let dir = scratch();
        let store = KvStore::open_with(&dir, unsynced().garbage_share(1.0)).unwrap();
        (0..20_000_u64)
            .for_each(|key| store.put_expiring(&key.to_le_bytes(), b"", Duration::ZERO).unwrap());
        store.close().unwrap();
        let store = KvStore::open_with(&dir, unsynced()).unwrap();
        wait_until("the background had begun", || store.len() < 20_000);
        store.compact().unwrap();
        assert_eq!(store.len(), 0);
    }
}

#[test]
fn a_restored_backup_drops_what_has_expired_once_it_is_written_to() {
    let (dir, backup) = (scratch(), scratch());
    let store = KvStore::open_with(&dir, unsynced().garbage_share(1.0)).unwrap();
    store.put_expiring(b"stale", b"", Duration::ZERO).unwrap();
    store.backup(&backup).unwrap();
    let restored = KvStore::open(&backup).unwrap();
    restored.compact().unwrap();
    assert_eq!(restored.len(), 1);
    restored.put(b"new", b"").unwrap();
    wait_until("it was dropped", || restored.len() == 1);
    assert!(restored.contains_key(b"new").unwrap());
}
