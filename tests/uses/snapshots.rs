//! A `KvStore` as it was.

use std::collections::BTreeMap;
use std::thread;

use lanetrie::{Batch, Error, KvStore, Snapshot};

use crate::{assert_sound, folder_size, noise, scratch, shrunk_size, unsynced};

type Map = BTreeMap<Vec<u8>, Vec<u8>>;

const KEYS: u16 = 400;

#[track_caller]
fn assert_shows(snapshot: &Snapshot, map: &Map) {
    let pairs =
        snapshot.iter().map(Result::unwrap).map(|(key, value)| (key.to_vec(), value.to_vec()));
    let mut pairs: Vec<_> = pairs.collect();
    pairs.sort();
    assert!(pairs.iter().map(|(key, value)| (key, value)).eq(map));
    assert_eq!(snapshot.len(), map.len() as u64);
    for key in (0..KEYS).map(|key| key.to_le_bytes().to_vec()) {
        assert_eq!(snapshot.get(&key).unwrap().as_deref(), map.get(&key).map(Vec::as_slice));
    }
}

#[test]
fn snapshots_stay_as_they_were_through_all_kinds_of_writes() {
    for seed in 0..4 {
        let (dir, mut rng) = (scratch(), fastrand::Rng::with_seed(seed));
        let memory = if seed % 2 == 0 { 2_000 } else { 1 << 30 };
        let options = unsynced().segment_size(8 << 10).memory_limit(memory);
        let store = KvStore::open_with(&dir, options).unwrap();
        let (mut map, mut open) = (Map::new(), Vec::new());
        for _ in 0..150 {
            let changes: Vec<_> = (0..rng.usize(1..60))
                .map(|_| {
                    let len = if rng.u8(..40) == 0 { 5_000 } else { rng.usize(..200) };
                    let value = (rng.u8(..3) > 0).then(|| noise(rng.u64(..), len));
                    (rng.u16(..KEYS).to_le_bytes().to_vec(), value)
                })
                .collect();
            let (kind, large, mut small) =
                (rng.u8(..3), store.write_batch().unwrap(), Batch::new());
            let before = map.clone();
            for (key, value) in &changes {
                match (kind, value) {
                    (0, Some(value)) => store.put(key, value).unwrap(),
                    (0, None) => _ = store.delete(key).unwrap(),
                    (1, Some(value)) => small.put(key, value),
                    (1, None) => small.delete(key),
                    (_, Some(value)) => large.put(key, value).unwrap(),
                    (_, None) => large.delete(key).unwrap(),
                }
                match value {
                    Some(value) => map.insert(key.clone(), value.clone()),
                    None => map.remove(key),
                };
            }
            // The large batch has made its segments by now, and they must not count.
            if rng.u8(..5) == 0 {
                open.push((
                    store.snapshot().unwrap(),
                    if kind == 0 { map.clone() } else { before },
                ));
            }
            store.apply(&small).and_then(|()| large.commit()).unwrap();
            match rng.u8(..12) {
                0 => _ = store.compact().unwrap(),
                1 if !open.is_empty() => _ = open.swap_remove(rng.usize(..open.len())),
                2 => open.iter().for_each(|(snapshot, map)| assert_shows(snapshot, map)),
                _ => {}
            }
        }
        assert!(!open.is_empty());
        open.iter().for_each(|(snapshot, map)| assert_shows(snapshot, map));
        assert_sound(&store);
    }
}

#[test]
fn an_iteration_gives_each_key_once_while_all_are_deleted() {
    let dir = scratch();
    let store = KvStore::open_with(&dir, unsynced().segment_size(64 << 10)).unwrap();
    (0..20_000_u64).for_each(|key| store.put(&key.to_le_bytes(), &noise(key, 100)).unwrap());
    let (snapshot, full) = (store.snapshot().unwrap(), folder_size(&dir));
    let mut keys = Vec::new();
    for (step, pair) in (0_u64..).zip(snapshot.iter()) {
        let (key, value) = pair.unwrap();
        keys.push(u64::from_le_bytes(key[..].try_into().unwrap()));
        assert_eq!(value, noise(keys[keys.len() - 1], 100));
        store
            .delete(&(2 * step).to_le_bytes())
            .and(store.delete(&(2 * step + 1).to_le_bytes()))
            .unwrap();
        if step % 3_000 == 0 {
            store.compact().unwrap();
        }
    }
    keys.sort_unstable();
    assert!(keys.into_iter().eq(0..20_000) && store.is_empty());
    drop(snapshot);
    store.compact().unwrap();
    assert!(shrunk_size(&dir) < full / 5, "{} of {full}", shrunk_size(&dir));
}

#[test]
fn transfers_between_accounts_always_add_up() {
    let dir = scratch();
    let store = KvStore::open_with(&dir, unsynced().segment_size(8 << 10)).unwrap();
    let amount = |bytes: &[u8]| i64::from_le_bytes(bytes.try_into().unwrap());
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let (mut rng, mut balances) = (fastrand::Rng::with_seed(1), [0_i64; 200]);
            for _ in 0..20_000 {
                let mut batch = Batch::new();
                for change in [1, -1] {
                    let account = rng.u8(..200);
                    balances[usize::from(account)] += change;
                    match balances[usize::from(account)] {
                        0 => batch.delete(&[account]),
                        balance => batch.put(&[account], &balance.to_le_bytes()),
                    }
                }
                store.apply(&batch).unwrap();
            }
        });
        while !writer.is_finished() {
            let snapshot = store.snapshot().unwrap();
            let all: Vec<_> = snapshot.iter().map(|pair| amount(&pair.unwrap().1)).collect();
            assert_eq!((all.iter().sum::<i64>(), all.len() as u64), (0, snapshot.len()));
            let each = (0..200).filter_map(|account| snapshot.get(&[account]).unwrap());
            assert_eq!(each.map(|it| amount(&it)).sum::<i64>(), 0);
        }
    });
}

#[test]
fn a_read_only_handle_is_told_that_it_cannot_have_one() {
    let dir = scratch();
    KvStore::open(&dir).unwrap().put(b"key", b"value").unwrap();
    assert!(matches!(KvStore::open_read_only(&dir).unwrap().snapshot(), Err(Error::ReadOnly)));
}
