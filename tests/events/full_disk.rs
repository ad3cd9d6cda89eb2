//! The disk fills. That is a state that a store can leave by itself, and it costs little to hold
//! back the space for that.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use lanetrie::Options;

use crate::process::killed_after;
use crate::store::{Item, Store};
use crate::volume::{Volume, assert_storage_full};

test_types!(stores:
    deleting_objects_frees_a_full_disk,
    deleting_blobs_frees_a_full_disk,
    deleting_tiny_values_frees_a_full_disk
);
test_types!([slots]: deletes_and_overwrites_work_on_a_full_disk, small_shards_stay_small, a_close_without_room_for_bitmaps_keeps_the_trie);
test_types!([index, slots, kv]: a_sweep_makes_no_holes_in_a_small_tmpfs);
test_types!([index, log]: closing_works_on_a_full_disk);
test_types!([index, log, kv, objects, content]: a_small_store_stays_small);

const OBJECT: u32 = 20_000;
const BLOB: u32 = 1_100_000;

#[derive(Clone, Copy, Debug, PartialEq)]
enum FilledBy {
    Store,
    OtherFile,
}

/// The handle that has to deal with the full disk.
#[derive(Clone, Copy, Debug)]
enum Handle {
    Same,
    Reopened,
    Recovered,
}

#[derive(Clone, Copy, Debug)]
struct Case {
    value_len: u32,
    filled_by: FilledBy,
    handle: Handle,
    compacts_by_itself: bool,
    /// With little memory, even a small trie has a young one.
    has_little_memory: bool,
}

impl Case {
    /// Each way to fill the disk with each kind of handle, and with alternating options.
    fn all(value_len: u32) -> Vec<Self> {
        let mut cases = Vec::new();
        for filled_by in [FilledBy::Store, FilledBy::OtherFile] {
            for handle in [Handle::Same, Handle::Reopened, Handle::Recovered] {
                let compacts_by_itself = cases.len() % 2 == 0;
                let has_little_memory =
                    cases.len() % 3 == usize::from(filled_by == FilledBy::Store);
                cases.push(Self {
                    value_len,
                    filled_by,
                    handle,
                    compacts_by_itself,
                    has_little_memory,
                });
            }
        }
        cases
    }

    fn item(self, key: u64) -> Item {
        Item { key, version: 0, len: self.value_len }
    }

    fn volume_size(self) -> u64 {
        if self.value_len == Item::TINY { 20 << 20 } else { 32 << 20 }
    }

    #[track_caller]
    fn open<S: Store>(self, volume: &Volume) -> S {
        let options = Options::new();
        let options = if self.compacts_by_itself { options } else { options.garbage_share(1.0) };
        let options = if self.has_little_memory { options.memory_limit(1 << 20) } else { options };
        S::open_with(volume.join("store"), options).unwrap()
    }

    /// Puts the keys from 0 on until the store refuses one, and returns how many it took.
    fn fill<S: Store>(self, volume: &Volume, store: &S) -> u64 {
        let keys_before_other_file = (self.volume_size() / 3 / self.value_len as u64).min(20_000);
        let mut count = 0;
        let refusal = loop {
            if self.filled_by == FilledBy::OtherFile && count == keys_before_other_file {
                volume.fill();
            }
            match store.put(self.item(count)) {
                Ok(()) => count += 1,
                Err(error) => break error,
            }
        };
        assert_storage_full(&refusal);
        if self.filled_by == FilledBy::Store {
            // Tiny values take less space than their frames and their part of the trie.
            let used = match self.value_len {
                Item::TINY => self.volume_size() - volume.free_bytes(),
                len => count * u64::from(len),
            };
            assert!(used >= self.volume_size() / 4 * 3, "it refused after only {used} bytes");
        }
        count
    }

    /// A store on a full volume, and the number of its keys.
    fn full<S: Store>(self, dir: &Path) -> Option<(Volume, S, u64)> {
        println!("case: {self:?}");
        let volume = Volume::tmpfs(&dir.join("volume"), self.volume_size())?;
        let count = if let Handle::Recovered = self.handle {
            killed_after(|| {
                let store = self.open::<S>(&volume);
                fs::write(dir.join("count"), self.fill(&volume, &store).to_string()).unwrap();
                store
            });
            fs::read_to_string(dir.join("count")).unwrap().parse().unwrap()
        } else {
            let store = self.open::<S>(&volume);
            let count = self.fill(&volume, &store);
            if let Handle::Same = self.handle {
                self.take_the_rest(&volume);
                return Some((volume, store, count));
            }
            store.close().expect("closing on a full disk");
            count
        };
        self.take_the_rest(&volume);
        let store = self.open::<S>(&volume);
        assert_eq!(store.len(), count);
        Some((volume, store, count))
    }

    /// The other file goes on growing, so it takes what a refused put or a close has left.
    fn take_the_rest(self, volume: &Volume) {
        if self.filled_by == FilledBy::OtherFile {
            volume.fill();
        }
    }

    /// Checks the closed store: `verify`, the length, and a sample of the keys below `end`.
    #[track_caller]
    fn assert_holds<S: Store>(self, volume: &Volume, end: u64, item: impl Fn(u64) -> Option<Item>) {
        let store = S::reader(&volume.join("store"));
        assert_eq!(store.len(), (0..end).filter_map(&item).count() as u64);
        for key in (0..end).step_by((end as usize / 200) | 1) {
            assert_eq!(store.get(self.item(key)).unwrap(), item(key));
        }
        let report = store.verify().unwrap();
        assert!(report.is_ok(), "{report}");
    }

    /// Deletes the keys that are multiples of `step`, and returns how many those were.
    fn delete<S: Store>(self, store: &S, count: u64, step: u64) -> u64 {
        for key in (0..count).step_by(step as usize) {
            match store.delete(self.item(key)) {
                Ok(found) => assert!(found, "the key {key} was absent"),
                Err(error) => panic!("deleting the key {key} of {count}: {error}"),
            }
        }
        count.div_ceil(step)
    }
}

fn deleting_frees_a_full_disk<S: Store>(dir: &Path, case: Case, step: u64) {
    let Some((volume, store, count)) = case.full::<S>(dir) else { return };
    println!("deleting the multiples of {step}");
    let free_before = volume.free_bytes();
    let deleted = case.delete(&store, count, step);
    store.compact().expect("compacting on a full disk");
    let freed = volume.free_bytes().saturating_sub(free_before);
    let deleted_bytes = deleted * u64::from(case.value_len);
    assert!(freed >= deleted_bytes / 2, "{freed} bytes came back for {deleted_bytes} deleted");

    let end = count + (deleted / 4).clamp(1, 1000);
    for key in count..end {
        store.put(case.item(key)).expect("putting once there is room again");
    }
    store.close().unwrap();
    let item = |key| (key >= count || key % step != 0).then(|| case.item(key));
    case.assert_holds::<S>(&volume, end, item);
}

fn deleting_objects_frees_a_full_disk<S: Store>(dir: &Path) {
    for case in Case::all(OBJECT) {
        deleting_frees_a_full_disk::<S>(dir, case, 1);
        let other_options = Case { compacts_by_itself: !case.compacts_by_itself, ..case };
        deleting_frees_a_full_disk::<S>(dir, other_options, 2);
    }
}

fn deleting_blobs_frees_a_full_disk<S: Store>(dir: &Path) {
    for (case, step) in Case::all(BLOB).into_iter().zip([1, 2, 2, 2, 1, 1]) {
        deleting_frees_a_full_disk::<S>(dir, case, step);
    }
}

fn deleting_tiny_values_frees_a_full_disk<S: Store>(dir: &Path) {
    // It takes long to fill a volume with these, so the store does that by itself in only two cases.
    for (filled_by, handle, compacts_by_itself, step) in [
        (FilledBy::Store, Handle::Same, false, 1),
        (FilledBy::Store, Handle::Recovered, true, 2),
        (FilledBy::OtherFile, Handle::Same, false, 2),
        (FilledBy::OtherFile, Handle::Reopened, true, 1),
    ] {
        let case = Case {
            value_len: Item::TINY,
            filled_by,
            handle,
            compacts_by_itself,
            has_little_memory: compacts_by_itself,
        };
        deleting_frees_a_full_disk::<S>(dir, case, step);
    }
}

fn deletes_and_overwrites_work_on_a_full_disk<S: Store>(dir: &Path) {
    for (case, step) in Case::all(Item::TINY).into_iter().zip([2, 1, 2, 1, 2, 2]) {
        let Some((volume, store, count)) = case.full::<S>(dir) else { return };
        // The overwrites come first, while no delete has freed a slot for them.
        for key in (0..count).step_by(3) {
            if let Err(error) = store.put(Item::tiny(key, 1)) {
                panic!("overwriting the key {key} of {count}: {error}");
            }
        }
        case.delete(&store, count, step);
        store.close().expect("closing on a full disk");
        let item = |key| (key % step != 0).then(|| Item::tiny(key, (key % 3 == 0).into()));
        case.assert_holds::<S>(&volume, count, item);
    }
}

/// Much of this trie is in a young one, whose space a rebuild could not use.
fn a_close_without_room_for_bitmaps_keeps_the_trie<S: Store>(dir: &Path) {
    let Some(volume) = Volume::tmpfs(&dir.join("volume"), 20 << 20) else { return };
    let open = || S::open_with(volume.join("store"), Options::new().memory_limit(2 << 20)).unwrap();
    let mut count = 0;
    for _ in 0..8 {
        let store = open();
        for key in count..count + 3_000 {
            store.put(Item::tiny(key, 0)).unwrap();
        }
        count += 3_000;
        volume.fill();
        store.close().expect("closing on a full disk");
        volume.fill();
        let store = open();
        assert_eq!(store.len(), count);
        assert!(store.verify().unwrap().is_ok());
        volume.make_room();
    }
}

fn closing_works_on_a_full_disk<S: Store>(dir: &Path) {
    let value_len = if S::FIXED_SIZE { Item::TINY } else { OBJECT };
    for case in Case::all(value_len) {
        let Some((volume, store, count)) = case.full::<S>(dir) else { return };
        store.close().expect("closing on a full disk");
        case.assert_holds::<S>(&volume, count, |key| Some(case.item(key)));
    }
}

fn a_small_store_stays_small<S: Store>(dir: &Path) {
    ten_keys_take_little_space::<S>(dir, Options::new());
}

/// By default each of eight shards begins with 256 KiB, which is not space that is held back.
fn small_shards_stay_small<S: Store>(dir: &Path) {
    ten_keys_take_little_space::<S>(dir, Options::new().growth_step(4096));
}

fn ten_keys_take_little_space<S: Store>(dir: &Path, options: Options) {
    let assert_small = || {
        let files = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().metadata().unwrap());
        let bytes: u64 = files.map(|file| file.blocks() * 512).sum();
        assert!(bytes < 400_000, "ten small keys take {bytes} bytes");
    };
    let store = S::open_with(dir, options).unwrap();
    for key in 0..10 {
        store.put(Item::tiny(key, 0)).unwrap();
    }
    store.flush().unwrap();
    assert_small();
    store.close().unwrap();
    assert_small();
}

/// A reader may still be in a young trie after its sweep, and on a full tmpfs a hole is a signal.
fn a_sweep_makes_no_holes_in_a_small_tmpfs<S: Store>(dir: &Path) {
    let Some(volume) = Volume::tmpfs(&dir.join("volume"), 32 << 20) else { return };
    let options = crate::store::small_files().memory_limit(1 << 20);
    let store = S::open_with(volume.join("store"), options).unwrap();
    for key in 0..20_000 {
        store.put(Item::tiny(key, 0)).unwrap();
    }
    store.close().unwrap();
    for name in ["young-a-000000", "young-b-000000"] {
        let file = fs::metadata(volume.join("store").join(name)).unwrap();
        assert!(file.blocks() * 512 >= file.len(), "{name} has holes");
    }
}

#[test]
#[cfg(feature = "log")]
fn a_trim_frees_a_full_disk() {
    let dir = tempfile::tempdir().unwrap();
    let Some(volume) = Volume::tmpfs(&dir.path().join("volume"), 16 << 20) else { return };
    let log = lanetrie::Log::open(volume.join("log")).unwrap();
    for _ in 0..3 {
        let mut appends = std::iter::repeat_with(|| log.append(&[7; 4_000]));
        assert_storage_full(&appends.find_map(Result::err).unwrap());
        assert!(log.len() - log.first() > 3_000);
        volume.fill();
        log.trim(log.len() - 100).unwrap();
        assert_eq!(log.iter_from(0).map(Result::unwrap).count(), 100);
    }
}
