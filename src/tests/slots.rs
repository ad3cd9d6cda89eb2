//! `SlotStore` in the rig, and the faults that only it has.

use std::fs;
use std::path::Path;

use super::rig::failing::{kill, watch};
use super::rig::{Address, Item, Subject, read_files, scratch, suite, wraps, write_files};
use crate::sys::seam::Op;
use crate::{Error, Result, SlotStore};

/// Most slots span two sectors.
const VALUE: usize = 300;

struct Slots(SlotStore<u64, [u8; VALUE]>);

impl Subject for Slots {
    const OVERWRITES: bool = true;
    const DELETES: bool = true;

    wraps!(SlotStore<u64, [u8; VALUE]>);

    fn put(&self, item: Item) -> Result<Address> {
        self.0.put(item.key, item.bytes(VALUE).try_into().unwrap()).map(|()| item.key)
    }

    fn put_batch(&self, items: &[Item]) -> Result<Vec<Address>> {
        items.iter().map(|item| self.put(*item)).collect()
    }

    fn get(&self, key: Address) -> Result<Option<Item>> {
        Ok(self.0.get(&key)?.map(|value| Item::parse(&value, |_| VALUE)))
    }

    fn items(&self) -> impl Iterator<Item = Result<(Address, Item)>> {
        self.0.iter().map(|pair| pair.map(|(key, value)| (key, Item::parse(&value, |_| VALUE))))
    }

    fn delete(&self, key: Address) -> Result<bool> {
        self.0.delete(&key)
    }
}

suite!(Slots);

const SHARD: &str = "shard-000000";

#[test]
fn a_clean_open_writes_nothing_and_the_flag_is_cleared_before_the_first_write() {
    let dir = scratch();
    Slots::open(dir.path()).unwrap().fill(0..100);
    let (before, (sender, synced)) = (read_files(dir.path()), std::sync::mpsc::channel());
    let store = Slots::open(dir.path()).unwrap();
    assert!(store.recovery().is_none() && read_files(dir.path()) == before);
    let _installed = watch(dir.path(), move |op, path| {
        let _ = (op == Op::Sync).then(|| sender.send((path.to_owned(), fs::read(path).unwrap())));
        Ok(())
    });
    store.fill(100..101);
    let (path, content) = synced.try_iter().last().unwrap();
    let old = &before[Path::new(path.file_name().unwrap())];
    assert_eq!((old[104], content[104]), (1, 0));
    assert!(old[4096..] == content[4096..]);
}

#[test]
fn a_lost_bitmap_or_trie_is_rebuilt() {
    for name in ["bitmap-000001", "lane-000000"] {
        let dir = scratch();
        let items = Slots::open(dir.path()).unwrap().fill(0..100);
        fs::remove_file(dir.path().join(name)).unwrap();
        let store = Slots::open(dir.path()).unwrap();
        assert_eq!(store.recovery().unwrap().kept, 100);
        store.assert_has(&[items, store.fill(100..200)].concat());
        store.assert_sound();
    }
}

#[test]
fn a_damaged_slot_beside_a_lost_bitmap_is_still_repaired_from_the_trie() {
    let dir = scratch();
    let items = Slots::open(dir.path()).unwrap().fill(0..100);
    let mut shard = fs::read(dir.path().join(SHARD)).unwrap();
    shard[4096 + 20] ^= 1;
    fs::write(dir.path().join(SHARD), shard).unwrap();
    fs::remove_file(dir.path().join(SHARD.replace("shard", "bitmap"))).unwrap();
    assert!(matches!(Slots::open(dir.path()), Err(crate::Error::Damaged(_))));
    assert_eq!(Slots::repair(dir.path()).unwrap().lost, 0);
    Slots::open(dir.path()).unwrap().assert_has(&items);
}

#[test]
fn a_cut_shard_is_refused_with_both_counts_and_repaired_from_the_trie() {
    let dir = scratch();
    let items = Slots::open(dir.path()).unwrap().fill(0..100);
    let mut files = read_files(dir.path());
    let shard = files.get_mut(Path::new(SHARD)).unwrap();
    let slots = (shard.len() - 4096) / 320;
    shard.truncate(4096 + 320 * 3);
    write_files(dir.path(), &files);
    let error = Slots::open(dir.path()).err().unwrap().to_string();
    assert!(
        error.ends_with(&format!("{SHARD} has slot count 3, but {slots} was expected")),
        "{error}"
    );
    assert_eq!(Slots::repair(dir.path()).unwrap().lost, 0);
    Slots::open(dir.path()).unwrap().assert_has(&items);
}

#[test]
fn a_damaged_slot_of_a_closed_shard_is_never_dropped_in_silence() {
    let dir = scratch();
    Slots::open(dir.path()).unwrap().fill(0..100);
    let mut files = read_files(dir.path());
    files.get_mut(Path::new(SHARD)).unwrap()[4096 + 320 + 50] ^= 1;
    write_files(dir.path(), &files);
    let store = Slots::open(dir.path()).unwrap();
    let problems = store.verify().unwrap().problems;
    assert!(matches!(&problems[..], [damage] if damage.offset == 4096 + 320));
    kill(dir.path(), store);

    fs::remove_file(dir.path().join("lane-000000")).unwrap();
    for _ in 0..2 {
        assert!(
            matches!(Slots::open(dir.path()), Err(Error::Damaged(damage)) if damage == problems[0])
        );
    }
    let recovery = Slots::repair(dir.path()).unwrap();
    assert_eq!((recovery.kept, recovery.lost), (99, 1));
}
