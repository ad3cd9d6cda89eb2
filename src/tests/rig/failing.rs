//! System calls that fail: each in turn, a sync, and all that need room.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::workload::Workload;
use super::{Context, Files, Item, Subject, read_files, scratch, setting, write_files};
use crate::sys::seam::Op;
use crate::sys::seam::hooks::{self, Hook, Installed};
use crate::{Durability, Error, Options};

struct Watch<F>(F);

impl<F: Fn(Op, &Path) -> io::Result<()> + Send + Sync> Hook for Watch<F> {
    fn before(&self, op: Op, path: &Path) -> io::Result<()> {
        self.0(op, path)
    }
}

/// Asks `before` about each call below `root`.
pub(in crate::tests) fn watch(
    root: &Path,
    before: impl Fn(Op, &Path) -> io::Result<()> + Send + Sync + 'static,
) -> Installed {
    hooks::install(root, Arc::new(Watch(before)))
}

/// Fails call number `nth`, and says whether it came.
pub(in crate::tests) fn fail_call(root: &Path, nth: u64) -> (Installed, impl Fn() -> bool + use<>) {
    let calls = Arc::new(AtomicU64::new(0));
    let counted = calls.clone();
    let kind = if nth.is_multiple_of(3) { ErrorKind::StorageFull } else { ErrorKind::Other };
    let before = move |_, _: &Path| match counted.fetch_add(1, Relaxed) == nth {
        true => Err(kind.into()),
        false => Ok(()),
    };
    (watch(root, before), move || calls.load(Relaxed) > nth)
}

/// Drops `store` as if its process had died.
pub(in crate::tests) fn kill<S>(dir: &Path, store: S) {
    let _dead = watch(dir, |_, _| Err(ErrorKind::Other.into()));
    drop(store);
}

pub(in crate::tests) fn each_call_may_fail<S: Subject>() {
    fail_each_call::<S>(false);
}

pub(in crate::tests) fn each_call_of_a_sweep_may_fail<S: Subject>() {
    if S::HAS_TRIE {
        fail_each_call::<S>(true);
    }
}

/// Every fourth call of a long run. `LANETRIE_SEED` chooses which, and `LANETRIE_STRIDE=1` gives all.
pub(in crate::tests) fn some_calls() -> impl Iterator<Item = u64> {
    let stride = setting("LANETRIE_STRIDE", 4).max(1);
    (setting("LANETRIE_SEED", 0) % stride..).step_by(stride as usize)
}

fn fail_each_call<S: Subject>(is_cramped: bool) {
    let calls: Box<dyn Iterator<Item = u64>> =
        if is_cramped { Box::new(some_calls()) } else { Box::new(0..) };
    for nth in calls {
        let _context = Context(format!("call {nth}"));
        let dir = scratch();
        let mut workload = Workload::<S>::new(dir.path(), 1);
        workload.is_cramped = Some(is_cramped);
        let (installed, came) = fail_call(dir.path(), nth);
        for _ in 0..if is_cramped { 25 } else { 50 } {
            if let Err(error) = workload.step() {
                assert!(matches!(error, Error::Io { .. } | Error::Poisoned { .. }), "{error}");
                assert!(came());
                workload.check();
                if let Error::Poisoned { .. } = error {
                    workload.store = None;
                }
            }
        }
        assert!(workload.close().is_ok() || came());
        drop(installed);
        workload.check();
        workload.run(3);
        workload.open().unwrap().assert_sound();
        if !came() {
            assert_eq!(workload.has_been_swept(), is_cramped);
            return assert!(nth > 40);
        }
    }
}

/// From each call in turn, nothing that needs a descriptor, a mapping or a thread works, until the
/// step that met the shortage is over.
pub(in crate::tests) fn a_shortage_fails_one_call_and_poisons_nothing<S: Subject>() {
    for nth in 0.. {
        let _context = Context(format!("call {nth}"));
        let (dir, calls, over) =
            (scratch(), Arc::new(AtomicU64::new(0)), Arc::new(AtomicBool::new(false)));
        let mut workload = Workload::<S>::new(dir.path(), 5);
        workload.is_cramped = Some(S::HAS_TRIE);
        let (counted, is_over) = (calls.clone(), over.clone());
        let _installed = watch(dir.path(), move |op, _| match op {
            Op::Create | Op::Open | Op::List | Op::Map | Op::Spawn
                if counted.fetch_add(1, Relaxed) >= nth && !is_over.load(Relaxed) =>
            {
                Err(ErrorKind::OutOfMemory.into())
            }
            _ => Ok(()),
        });
        for _ in 0..45 {
            if let Err(error) = workload.step() {
                assert_eq!(error.io_kind(), Some(ErrorKind::OutOfMemory), "{error}");
                assert!(!over.load(Relaxed), "{error}");
            }
            over.store(calls.load(Relaxed) > nth, Relaxed);
        }
        if !over.swap(true, Relaxed) {
            return assert!(nth > 10);
        }
        workload.flush().unwrap();
        workload.check();
        workload.open().unwrap().assert_sound();
    }
}

pub(in crate::tests) fn folders_that_cannot_be_synced_do_no_harm<S: Subject>() {
    let (root, refusals) = (scratch(), Arc::new(AtomicU64::new(0)));
    let counted = refusals.clone();
    let _installed = watch(root.path(), move |op, _| {
        if op != Op::SyncDir {
            return Ok(());
        }
        counted.fetch_add(1, Relaxed);
        Err(ErrorKind::InvalidInput.into())
    });
    let mut workload = Workload::<S>::new(&root.path().join("store"), 1);
    workload.run(100);
    workload.backup(&root.path().join("backup")).unwrap();
    workload.close().unwrap();
    workload.check();
    assert!(refusals.load(Relaxed) > 3);
}

/// A reservation that fails can cost a thousand times what a write does.
pub(in crate::tests) fn the_last_of_a_disk_is_not_asked_for_again_and_again<S: Subject>() {
    let (dir, reservations) = (scratch(), Arc::new(AtomicU64::new(0)));
    let Some(_mounted) = Tmpfs::mount(dir.path(), "size=24m") else { return };
    let store = S::open_with(dir.path(), Options::new().durability(Durability::OnFlush)).unwrap();
    let counted = reservations.clone();
    let _installed = watch(dir.path(), move |op, _| {
        counted.fetch_add((op == Op::Reserve).into(), Relaxed);
        Ok(())
    });
    // Such keys make small records, and no blobs.
    let keys = (0..).filter(|key| key % 23 != 22 && key % 61 != 60);
    let puts = keys.take_while(|key| store.put(Item::first(*key)).is_ok()).count() as u64;
    assert!(
        puts > 15_000 && reservations.load(Relaxed) < puts / 100,
        "{reservations:?} for {puts}"
    );
}

/// The files of a store that is in use, and the workload that made them.
pub(super) fn unclean<S: Subject>(dir: &Path, seed: u64, is_cramped: bool) -> (Files, Workload<S>) {
    let mut workload = Workload::<S>::new(dir, seed);
    workload.is_cramped = Some(is_cramped);
    workload.run(40);
    workload.close().unwrap();
    let options = if is_cramped { S::cramped_options() } else { S::options() };
    workload.store = Some(S::open_with(dir, options).unwrap());
    workload.put_batch().unwrap();
    workload.flush().unwrap();
    workload.put_batch().unwrap();
    if is_cramped {
        // The last batch may have ended in a sweep.
        workload.put_fresh().unwrap();
        assert_eq!(workload.has_been_swept(), S::HAS_TRIE);
    }
    (read_files(dir), workload)
}

pub(in crate::tests) fn each_call_of_a_recovery_may_fail<S: Subject>() {
    fail_each_call_of_a_recovery::<S>(false);
    fail_each_call_of_a_recovery::<S>(true);
}

fn fail_each_call_of_a_recovery<S: Subject>(is_cramped: bool) {
    let (source, dir) = (scratch(), scratch());
    let (files, workload) = unclean::<S>(source.path(), 2, is_cramped);
    for nth in 0.. {
        let _context = Context(format!("call {nth}"));
        write_files(dir.path(), &files);
        let (installed, came) = fail_call(dir.path(), nth);
        let opened = S::open(dir.path());
        drop(installed);
        match opened {
            Ok(store) => assert!(store.recovery().is_some()),
            Err(error) => assert!(matches!(error, Error::Io { .. }) && came(), "{error}"),
        }
        let store = S::open(dir.path()).unwrap();
        workload.model.lock().check(&store);
        store.assert_sound();
        if !came() {
            return assert!(nth > 10);
        }
    }
}

pub(in crate::tests) fn a_failed_sync_stops_writes_but_not_reads<S: Subject>() {
    let dir = scratch();
    let store = S::open(dir.path()).unwrap();
    let items = store.fill(0..50);
    store.flush().unwrap();
    store.fill(50..51);
    let failing = watch(dir.path(), |op, _| match op {
        Op::Sync => Err(io::Error::other("bad sector")),
        _ => Ok(()),
    });
    assert!(matches!(store.flush(), Err(Error::Io { .. })));
    drop(failing);

    store.assert_has(&items);
    let refusals = [store.put(Item::first(51)).map(drop), store.flush(), store.close()];
    for error in refusals.map(Result::unwrap_err) {
        assert!(matches!(error, Error::Poisoned { .. }), "{error}");
        assert!(error.to_string().contains("bad sector"));
    }
    let store = S::open(dir.path()).unwrap();
    store.assert_has(&items);
    store.assert_has(&store.fill(51..52));
}

/// Writes until the disk is full, and again after `make_room`.
fn fill_the_disk<S: Subject>(dir: &Path, fill_up: impl FnOnce(), make_room: impl FnOnce()) {
    let store = S::open(dir).unwrap();
    let mut items = store.fill(0..20);
    fill_up();
    let mut refusals = 0;
    for item in (20..1_000_000).map(Item::first) {
        let put = store.put(item).map(|address| items.push((address, item)));
        if let Err(error) =
            put.and_then(|()| if item.key % 64 == 0 { store.flush() } else { Ok(()) })
        {
            assert!(error.is_disk_full(), "{error}");
            refusals += 1;
        }
        if refusals == 20 {
            break;
        }
    }
    assert_eq!(refusals, 20);
    store.assert_has(&items);
    make_room();
    items.extend(store.fill(1_000_000..1_000_200));
    store.close().unwrap();
    let store = S::open(dir).unwrap();
    store.assert_has(&items);
    assert_eq!(store.len(), items.len() as u64);
    store.assert_sound();
}

pub(in crate::tests) fn a_full_disk_is_an_error_until_there_is_room<S: Subject>() {
    let (dir, full) = (scratch(), Arc::new(AtomicBool::new(false)));
    let is_full = full.clone();
    let _installed = watch(dir.path(), move |op, _| match op {
        Op::Create | Op::Reserve if is_full.load(Relaxed) => Err(ErrorKind::StorageFull.into()),
        _ => Ok(()),
    });
    fill_the_disk::<S>(dir.path(), || full.store(true, Relaxed), || full.store(false, Relaxed));
}

/// A small volume, which is unmounted when dropped.
struct Tmpfs<'a>(&'a Path);

impl<'a> Tmpfs<'a> {
    fn mount(dir: &'a Path, options: &str) -> Option<Self> {
        let tmpfs = Self(dir);
        if cfg!(target_os = "linux") && tmpfs.set(options) {
            return Some(tmpfs);
        }
        super::not_run("a tmpfs could not be mounted, which needs root on Linux");
        None
    }

    fn set(&self, options: &str) -> bool {
        let mut command = Command::new("mount");
        command.args(["-t", "tmpfs", "-o", options, "tmpfs"]).arg(self.0).stderr(Stdio::null());
        command.status().is_ok_and(|status| status.success())
    }
}

impl Drop for Tmpfs<'_> {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("-l").arg(self.0).stderr(Stdio::null()).status();
    }
}

pub(in crate::tests) fn a_full_tmpfs_is_an_error_until_there_is_room<S: Subject>() {
    let dir = scratch();
    let Some(tmpfs) = Tmpfs::mount(dir.path(), "size=5m") else { return };
    let mount = |options| tmpfs.set(options);
    fill_the_disk::<S>(dir.path(), || (), || assert!(mount("remount,size=64m")));
    // Another test's child holds our descriptors between its fork and its exec.
    let read_only_after = |millis| {
        std::thread::sleep(std::time::Duration::from_millis(millis));
        mount("remount,ro")
    };
    assert!([0, 10, 100, 1000, 5000].into_iter().any(read_only_after), "a file is still open");
    S::open_read_only(dir.path()).unwrap().assert_sound();
}

pub(in crate::tests) fn a_reader_changes_nothing<S: Subject>() {
    let dir = scratch();
    let missing = dir.path().join("missing");
    assert!(matches!(S::open_read_only(&missing), Err(Error::NoStore { .. })));
    assert!(!missing.exists());

    let items = S::open(dir.path()).unwrap().fill(0..100);
    let before = read_files(dir.path());
    let installed = watch(dir.path(), |op, _| {
        assert!(matches!(op, Op::Open | Op::List | Op::Read | Op::Map | Op::Lock), "{op:?}");
        Ok(())
    });
    let store = S::open_read_only(dir.path()).unwrap();
    store.assert_has(&items);
    store.assert_sound();
    assert!(matches!(store.put(Item::first(100)), Err(Error::ReadOnly)));
    store.flush().and_then(|()| store.close()).unwrap();
    drop(installed);
    assert!(read_files(dir.path()) == before);

    let store = S::open(dir.path()).unwrap();
    store.fill(100..101);
    kill(dir.path(), store);
    assert!(matches!(S::open_read_only(dir.path()), Err(Error::NeedsRecovery { .. })));
}
