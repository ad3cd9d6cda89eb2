//! `ObjectStore` and `ContentStore` without faults.
#![cfg(feature = "stores")]

use std::io::{self, Read, Seek, SeekFrom};
use std::sync::{Barrier, mpsc};
use std::{fs, thread};

use fastrand::Rng;
use lanetrie::{ContentStore, Digest, Error, ObjectStore, Options, Reader};
use tempfile::{TempDir, tempdir};

fn options() -> Options {
    Options::new().segment_size(1 << 16).garbage_share(1.0)
}

/// Stretches that compress and stretches that do not.
fn object(seed: u64, len: usize) -> Vec<u8> {
    let (mut bytes, mut rng) = (vec![0; len], Rng::with_seed(seed));
    bytes.chunks_mut(300_000).step_by(2).for_each(|stretch| rng.fill(stretch));
    bytes
}

fn read(reader: Option<Reader>) -> Vec<u8> {
    let mut bytes = Vec::new();
    reader.unwrap().read_to_end(&mut bytes).unwrap();
    bytes
}

fn blobs(dir: &TempDir) -> usize {
    let names = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().file_name());
    names.filter(|name| name.to_string_lossy().starts_with("blob-")).count()
}

#[test]
fn objects_of_every_size_read_and_seek_like_a_cursor() {
    let (dir, mut rng) = (tempdir().unwrap(), Rng::with_seed(1));
    let store = ObjectStore::open(&dir).unwrap();
    let mib = 1 << 20;
    for (id, len) in (0..).zip([0, 1, 1000, mib - 1, mib, mib + 1, 2 * mib, 3 * mib + 17]) {
        let bytes = object(id, len);
        assert_eq!(store.put(&bytes[..]).unwrap(), id);
        assert_eq!(store.list().map(Result::unwrap).collect::<Vec<_>>(), [(id, len as u64)]);
        let (mut reader, mut cursor) = (store.get(id).unwrap().unwrap(), io::Cursor::new(&bytes));
        assert_eq!(reader.len(), len as u64);
        assert!(store.delete(id).unwrap());
        store.compact().unwrap();
        assert_eq!(blobs(&dir), 0);
        assert!(read(Some(reader.clone())) == bytes);
        for _ in 0..50 {
            let offset = rng.i64(-(len as i64) - 5..len as i64 + 5);
            let to = [
                SeekFrom::Start(offset.unsigned_abs()),
                SeekFrom::End(offset),
                SeekFrom::Current(offset),
            ];
            let (to, mut parts) = (rng.choice(to).unwrap(), [Vec::new(), Vec::new()]);
            let kind = |error: io::Error| error.kind();
            assert_eq!(reader.seek(to).map_err(kind), cursor.seek(to).map_err(kind));
            reader.by_ref().take(300_000).read_to_end(&mut parts[0]).unwrap();
            cursor.by_ref().take(300_000).read_to_end(&mut parts[1]).unwrap();
            assert!(parts[0] == parts[1]);
        }
    }
}

/// Ends by running a function.
struct Then<F>(F);

impl<F: FnMut() -> io::Result<usize>> Read for Then<F> {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.0()
    }
}

#[test]
fn a_source_that_fails_leaves_nothing() {
    let dir = tempdir().unwrap();
    let store = ObjectStore::open(&dir).unwrap();
    for len in [100, 3 << 20] {
        let source = io::repeat(1).take(len).chain(Then(|| Err(io::Error::other("hung up"))));
        let error = store.put(source).unwrap_err();
        assert!(matches!(error, Error::Source { .. }));
        assert_eq!(error.to_string(), "cannot read the data to store: hung up");
    }
    assert_eq!((store.len(), blobs(&dir), store.put(io::empty()).unwrap()), (0, 0, 0));
}

#[test]
fn a_slow_put_holds_nobody_up() {
    let (dir, backup) = (tempdir().unwrap(), tempdir().unwrap());
    let store = &ObjectStore::open(&dir).unwrap();
    let ((stalled, is_stalled), (go_on, may_go_on)) = (mpsc::channel(), mpsc::channel::<()>());
    let stall = Then(move || Ok(stalled.send(()).map(|()| may_go_on.recv()).map_or(0, |_| 0)));
    thread::scope(|scope| {
        let slow = scope.spawn(|| store.put(io::repeat(1).take(3 << 20).chain(stall)).unwrap());
        is_stalled.recv().unwrap();
        assert_eq!(store.put(io::repeat(2).take(2 << 20)).unwrap(), 0);
        store.compact().and_then(|_| store.backup(&backup)).unwrap();
        drop(go_on);
        assert_eq!(slow.join().unwrap(), 1);
    });
    assert!(read(store.get(1).unwrap()) == vec![1; 3 << 20]);
    let copy = ObjectStore::open_read_only(&backup).unwrap();
    assert_eq!(copy.len(), 1);
    assert!(read(copy.get(0).unwrap()) == vec![2; 2 << 20]);
}

#[test]
fn equal_content_is_stored_once_when_threads_race() {
    let dir = tempdir().unwrap();
    let (store, start) = (ContentStore::open_with(&dir, options()).unwrap(), Barrier::new(8));
    let objects: Vec<_> =
        (0..40).map(|n| object(n, if n % 10 == 0 { 99_000 } else { 500 })).collect();
    let put = || {
        for object in &objects {
            start.wait();
            assert_eq!(store.put(&object[..]).unwrap(), Digest::of(object));
        }
    };
    thread::scope(|scope| (0..8).for_each(|_| drop(scope.spawn(put))));
    let new = object(99, 99_000);
    let batch = [&objects[0], &new, &new];
    assert_eq!(store.put_batch(&batch).unwrap(), batch.map(|object| Digest::of(object)));
    assert_eq!((store.len(), blobs(&dir), store.stats().unwrap().garbage_bytes), (41, 5, 0));
    let report = store.verify().unwrap();
    assert!(report.is_ok() && report.checked == 41, "{report}");
}

#[test]
fn a_digest_is_what_b3sum_prints() {
    let empty = "af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262";
    let dir = tempdir().unwrap();
    let digest = ContentStore::open(&dir).unwrap().put(io::empty()).unwrap();
    assert_eq!((digest.to_string(), empty.to_uppercase().parse()), (empty.into(), Ok(digest)));
    assert!(
        empty[1..].parse::<Digest>().is_err() && empty.replace('a', "g").parse::<Digest>().is_err()
    );
}

/// A store of 300 objects, of which the two thirds that `is_kept` refuses are deleted.
fn thinned(dir: &TempDir) -> ObjectStore {
    let store = ObjectStore::open_with(dir, options()).unwrap();
    assert_eq!(store.put_batch(&(0..100).map(sized).collect::<Vec<_>>()).unwrap(), 0..100);
    for id in 100..300 {
        assert_eq!(store.put(&sized(id)[..]).unwrap(), id);
    }
    (0..300).filter(|id| !is_kept(*id)).for_each(|id| assert!(store.delete(id).unwrap()));
    store
}

fn sized(id: u64) -> Vec<u8> {
    object(id, if id.is_multiple_of(20) { 40_000 } else { 2_000 })
}

fn is_kept(id: u64) -> bool {
    id.is_multiple_of(3)
}

#[test]
fn a_backup_copies_only_what_is_new() {
    let (dir, backup) = (tempdir().unwrap(), tempdir().unwrap());
    let store = thinned(&dir);
    assert!(store.backup(&backup).unwrap().copied_bytes > 1_000_000);
    assert_eq!(store.put(&sized(1)[..]).unwrap(), 300);
    assert!((2_000..2_500).contains(&store.backup(&backup).unwrap().copied_bytes));

    // The blobs that stay are not copied again, and those that go, go in the backup too.
    let part = store.compact_part(50_000).unwrap();
    let garbage = store.stats().unwrap().garbage_bytes;
    assert!(part.freed_bytes > 0 && garbage > 0);
    assert!(store.compact().unwrap().freed_bytes >= garbage);
    assert!(store.backup(&backup).unwrap().copied_bytes < 220_000);
    assert_eq!((blobs(&dir), blobs(&backup)), (5, 5));

    let copy = ObjectStore::open(&backup).unwrap();
    assert_eq!(copy.len(), 101);
    for id in (0..300).filter(|id| is_kept(*id)) {
        assert!(read(copy.get(id).unwrap()) == sized(id));
    }
    assert!(read(copy.get(300).unwrap()) == sized(1));
    assert_eq!(copy.put(io::empty()).unwrap(), 301);
    drop(store);
    assert!(matches!(copy.backup(&dir), Err(Error::Diverged { .. })));
    drop(copy);
    assert!(matches!(
        ObjectStore::open(&dir).unwrap().backup(&backup),
        Err(Error::Diverged { .. })
    ));
}

#[test]
fn a_compacted_backup_is_adopted_and_later_writes_stand() {
    let [dir, backup, other, its_backup] = [(); 4].map(|()| tempdir().unwrap());
    let store = thinned(&dir);
    store.backup(&backup).unwrap();
    let elsewhere = ObjectStore::open_with(&backup, options()).unwrap();
    let freed = elsewhere.compact().unwrap().freed_bytes;
    assert!(freed > 0);
    drop(elsewhere);
    assert!(store.delete(3).unwrap() && store.delete(60).unwrap());
    assert_eq!(store.put(&sized(300)[..]).unwrap(), 300);

    thinned(&other).backup(&its_backup).unwrap();
    assert!(matches!(store.adopt(&its_backup), Err(Error::Mismatch { what: "store id", .. })));
    assert_eq!(store.adopt(&backup).unwrap().freed_bytes, freed);
    assert_eq!((store.adopt(&backup).unwrap().segments, blobs(&dir)), (0, 6));
    assert!(store.backup(&backup).unwrap().copied_bytes < 45_000);
    store.compact().unwrap();
    let error = store.adopt(&backup).unwrap_err();
    assert!(
        matches!(error, Error::Diverged { cause, .. } if cause.contains("segments")),
        "{error}"
    );

    drop(store);
    fs::remove_file(dir.path().join("lane-000000")).unwrap();
    for store in [&dir, &backup].map(|dir| ObjectStore::open(dir).unwrap()) {
        for id in 0..=300 {
            match is_kept(id) && id != 3 && id != 60 {
                true => assert!(read(store.get(id).unwrap()) == sized(id)),
                false => assert!(!store.contains(id).unwrap()),
            }
        }
        assert!(store.verify().unwrap().is_ok());
    }
}

#[test]
#[cfg(target_os = "linux")]
fn the_trie_shrinks_after_a_mass_delete_while_a_reader_goes_on() {
    let dir = tempdir().unwrap();
    let open = || {
        // Else the trie could shrink in the background before the reader is there.
        let options = Options::new().garbage_share(1.0);
        ObjectStore::open_with(&dir, options.durability(lanetrie::Durability::OnFlush)).unwrap()
    };
    let store = open();
    store.put_batch(&vec![[7]; 200_000]).unwrap();
    (1_000..200_000).for_each(|id| assert!(store.delete(id).unwrap()));
    let follower = ObjectStore::open_read_only(&dir).unwrap();
    let check = || {
        for id in 0..1_000 {
            assert_eq!(read(follower.get(id).unwrap()), [7]);
        }
    };
    // The compaction may end before the loop begins, so the reader is also checked on both sides of it.
    check();
    assert!(follower.stats().unwrap().bytes_on_disk > 2_000_000);
    thread::scope(|scope| {
        let closing = scope.spawn(|| store.compact().and_then(|_| store.close()).unwrap());
        while !closing.is_finished() {
            check();
        }
    });
    check();
    assert!(follower.stats().unwrap().bytes_on_disk < 200_000);
    let store = open();
    store.put_batch(&vec![[8]; 200_000]).unwrap();
    let report = follower.verify().unwrap();
    assert!(report.is_ok() && report.checked == 201_000, "{report}");
}

#[test]
fn the_reserve_shrinks_with_a_store_that_compacts_by_itself() {
    let dir = tempdir().unwrap();
    let store = ObjectStore::open_with(&dir, Options::new().segment_size(1 << 20)).unwrap();
    let mut object = vec![0; 20_000];
    fastrand::Rng::with_seed(1).fill(&mut object);
    for _ in 0..20 {
        store.put_batch(&vec![&object; 40]).unwrap();
    }
    let reserve = || fs::metadata(dir.path().join("RESERVE")).unwrap().len();
    assert!(reserve() > 1_000_000);
    store.delete_batch(&(1..800).collect::<Vec<_>>()).unwrap();
    store.close().unwrap();
    let bytes = ObjectStore::open_read_only(&dir).unwrap().stats().unwrap().bytes_on_disk;
    assert!(reserve() < 200_000, "{} of {bytes} bytes", reserve());
}
