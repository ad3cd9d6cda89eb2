//! Small values that resemble each other shrink with the default options.

use std::fs;

use lanetrie::KvStore;

use crate::{assert_sound, noise, scratch, unsynced};

const KEYS: u32 = 10_000;

fn json(key: u32) -> Vec<u8> {
    let state = ["active", "pending", "closed"][key as usize % 3];
    format!(
        r#"{{"id":{key},"status":"{state}","balance":{},"note":"none so far"}}"#,
        key * 37 % 991
    )
    .into()
}

fn assert_whole(store: &KvStore) {
    assert!((0..KEYS).all(|key| store.get(&key.to_le_bytes()).unwrap().unwrap() == json(key)));
    let sizes = store.list().map(Result::unwrap).filter(|(key, _)| key.len() == 4);
    assert!(
        sizes.into_iter().all(|(key, size)| size
            == json(u32::from_le_bytes(key[..].try_into().unwrap())).len() as u64)
    );
    assert_eq!(store.get(b"unlike the others").unwrap().unwrap(), noise(1, 100));
    assert_sound(store);
}

#[test]
fn they_come_back_from_a_reader_a_backup_and_a_store_that_has_lost_its_lists() {
    let (dir, backup) = (scratch(), scratch());
    let store = KvStore::open_with(&dir, unsynced().segment_size(128 << 10)).unwrap();
    let reader = KvStore::open_read_only(&dir).unwrap();
    for _ in 0..2 {
        (0..KEYS).for_each(|key| store.put(&key.to_le_bytes(), &json(key)).unwrap());
    }
    store.put(b"unlike the others", &noise(1, 100)).and_then(|()| store.compact()).unwrap();
    let plain: u64 = (0..KEYS).map(|key| json(key).len() as u64).sum();
    assert!(store.stats().unwrap().live_bytes < plain / 3 + 22 * u64::from(KEYS));
    assert_whole(&reader);
    reader.backup(&backup).and_then(|_| store.close()).unwrap();
    assert_whole(&KvStore::open(&backup).unwrap());

    for name in ["CURRENT", "CURRENT-SPARE"] {
        fs::remove_file(dir.path().join(name)).unwrap();
    }
    assert_eq!(KvStore::repair(&dir).unwrap().lost, 0);
    assert_whole(&KvStore::open(&dir).unwrap());
}
