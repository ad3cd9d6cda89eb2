//! What a backup sends, in bytes and in requests.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use lanetrie::remote::Remote;
use lanetrie::remote::object_store::memory::InMemory;
use lanetrie::{Durability, Index, Options, SlotStore};

use super::{restored, serve};
use crate::process::isolated;
use crate::store::{Change, Item, Model, Store};

test_types!(all: a_small_change_sends_little);
test_types!([objects]: a_large_object_goes_in_parts_and_small_ones_together);

fn open<S: Store>(dir: &Path) -> S {
    S::open_with(dir.join("source"), Options::new().durability(Durability::OnFlush)).unwrap()
}

fn a_small_change_sends_little<S: Store>(dir: &Path) {
    // Pairs are cut into ranges from 131,072 on.
    let keys = if S::FIXED_SIZE { 130_000 } else { 50_000 };
    let (store, mut model) = (open::<S>(dir), Model::default());
    let mut put = |item| {
        store.put(item).unwrap();
        model.apply(Change::Put(item));
    };
    let item = |key, version| Item { key, version, len: 100 };
    (0..keys).for_each(|key| put(item(key, 0)));
    let remote = Remote::new(Arc::new(InMemory::new()), "").unwrap().keep(1);
    let backup = || remote.backup(&store).unwrap().copied_bytes;
    let whole = backup();
    assert!(whole > keys * 60 && whole < keys * 160, "{whole}");
    assert_eq!(backup(), 0);
    let mut sent = Vec::new();
    for round in 0..4 {
        for step in 0..keys / 100 {
            put(if S::OVERWRITES {
                item(step * 100 + round, 1)
            } else {
                item(keys + round * keys / 100 + step, 0)
            });
        }
        sent.push(backup() * 100 / whole);
    }
    // In one round, an index outgrows its only range, and that is stored anew.
    sent.sort_unstable();
    assert!(sent[if S::MERGES_BACKUPS { 2 } else { 3 }] <= 5, "{sent:?}");
    restored::<S>(&remote, dir).assert_holds(&model);
}

fn a_large_object_goes_in_parts_and_small_ones_together<S: Store>(dir: &Path) {
    let ((server, remote), store, mut model) = (serve(dir), open::<S>(dir), Model::default());
    let large = Item { key: 30_000, version: 0, len: 41 << 20 };
    for item in (0..30_000).map(|key| Item::tiny(key, 0)).chain([large]) {
        store.put(item).unwrap();
        model.apply(Change::Put(item));
    }
    let requests = Arc::new(AtomicU64::new(0));
    let counted = requests.clone();
    server.on_request(move |_, _| {
        counted.fetch_add(1, SeqCst);
        None
    });
    remote.backup(&store).unwrap();
    assert!(requests.load(SeqCst) < 30, "{requests:?}");
    assert!(server.objects("").iter().all(|path| path.metadata().unwrap().len() <= 4 << 20));
    restored::<S>(&remote, dir).assert_holds(&model);
}

type Large = [[u64; 21]; 3];

#[test]
fn the_backup_of_a_slot_store_shrinks_with_it() {
    isolated(|dir| {
        let store = SlotStore::<u64, Large>::open_with(
            dir.join("source"),
            Options::new().durability(Durability::OnFlush),
        )
        .unwrap();
        let remote = Remote::new(Arc::new(InMemory::new()), "").unwrap().keep(1);
        (0..2_000).for_each(|key| store.put(key, [[key; 21]; 3]).unwrap());
        remote.backup(&store).unwrap();
        (10..2_000).for_each(|key| assert!(store.delete(&key).unwrap()));
        remote.backup(&store).unwrap();
        assert!(remote.backups().unwrap()[0].bytes < 6_000);
        remote.restore(dir.join("copy")).unwrap();
        assert_eq!(SlotStore::<u64, Large>::open(dir.join("copy")).unwrap().len(), 10);
    });
}

#[test]
fn copies_of_an_index_add_up_in_one_backup() {
    isolated(|dir| {
        let remote = Remote::new(Arc::new(InMemory::new()), "").unwrap();
        let open = |name: &str| Index::<u64, Large>::open(dir.join(name)).unwrap();
        remote.backup(&open("source")).unwrap();
        for copy in 0..4 {
            remote.restore_number(1, dir.join(copy.to_string())).unwrap();
            let index = open(&copy.to_string());
            (copy * 12_000..(copy + 1) * 12_000)
                .for_each(|key| _ = index.insert(key, [[key; 21]; 3]).unwrap());
            remote.backup(&index).unwrap();
        }
        assert!(remote.backup(&open("3")).unwrap().copied_bytes < 10_000);
        remote.restore(dir.join("all")).unwrap();
        let all = open("all");
        assert!((0..48_000).all(|key| all.get(&key).unwrap() == Some([[key; 21]; 3])));
    });
}
