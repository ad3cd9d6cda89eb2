//! Telling the process that opened a store from a child that `fork` made of it, and starting threads.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, JoinHandle};

use parking_lot::{Mutex, MutexGuard};

use super::seam::{Op, call};
use crate::error::Result;

/// How many forks lie between the first process and this one.
static FORKS: AtomicU64 = AtomicU64::new(0);

/// A process, as far as its own memory can tell.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Process {
    forks: u64,
    id: u32,
}

impl Process {
    /// Never the current one.
    pub(crate) const NONE: Self = Self { forks: u64::MAX, id: 0 };

    pub(crate) fn current() -> Self {
        #[cfg(unix)]
        fork::watch();
        Self { forks: FORKS.load(Ordering::Relaxed), id: std::process::id() }
    }

    /// One load, and so cheap enough for every read and write.
    #[inline(always)]
    pub(crate) fn is_current(self) -> bool {
        self.forks == FORKS.load(Ordering::Relaxed)
    }

    /// Also asks the system, and so notices a fork that went around the C library.
    pub(crate) fn is_surely_current(self) -> bool {
        self.is_current() && self.id == std::process::id()
    }
}

/// State for a whole process. A forked child takes the next of these, as one of its parent's
/// threads may have held the lock.
pub(crate) struct PerProcess<T>(pub(crate) [Mutex<T>; 4]);

impl<T> PerProcess<T> {
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0[FORKS.load(Ordering::Relaxed) as usize % self.0.len()].lock()
    }
}

/// Starts a thread that works for the store in `folder`.
pub(crate) fn spawn(
    folder: &Path,
    name: &str,
    run: impl FnOnce() + Send + 'static,
) -> Result<JoinHandle<()>> {
    call(Op::Spawn, folder, || thread::Builder::new().name(name.into()).spawn(run))
}

/// A child shares its parent's locks for as long as it has their descriptors, and would keep a
/// store locked after the parent's death. So it exchanges them for harmless ones as it starts. It
/// also frees the shards that other threads held, which all tries share.
#[cfg(unix)]
pub(super) mod fork {
    use std::cell::UnsafeCell;
    use std::os::fd::RawFd;
    use std::sync::Once;
    use std::sync::atomic::{AtomicBool, Ordering};

    use parking_lot::lock_api::RawMutex;

    use crate::platform::SHARDS;

    /// Each descriptor that holds a lock, and the one that takes its place in a child. The guard is
    /// a plain flag, because a mutex cannot be unlocked in a child if it had waiters.
    struct Locks {
        busy: AtomicBool,
        list: UnsafeCell<Vec<(RawFd, RawFd)>>,
    }

    // SAFETY: `list` is touched only between `acquire` and `release`.
    unsafe impl Sync for Locks {}

    static LOCKS: Locks = Locks { busy: AtomicBool::new(false), list: UnsafeCell::new(Vec::new()) };

    extern "C" fn acquire() {
        while LOCKS.busy.swap(true, Ordering::Acquire) {
            std::thread::yield_now();
        }
    }

    extern "C" fn release() {
        LOCKS.busy.store(false, Ordering::Release);
    }

    extern "C" fn in_child() {
        super::FORKS.fetch_add(1, Ordering::Relaxed);
        for shard in SHARDS.iter().filter(|shard| shard.is_locked()) {
            // SAFETY: its holder and its waiters are gone, as the child has only this thread. The
            // lock is one atomic byte, and so may be written through a shared reference.
            unsafe { std::ptr::from_ref(shard.raw()).cast_mut().write(RawMutex::INIT) }
        }
        // SAFETY: `acquire` ran before the fork. Both descriptors of each pair are open, by the
        // contract of `keep_from_children`, and these calls may be made right after a fork.
        unsafe {
            for (lock, substitute) in (*LOCKS.list.get()).drain(..) {
                libc::dup2(substitute, lock);
                libc::fcntl(lock, libc::F_SETFD, libc::FD_CLOEXEC);
            }
        }
        release();
    }

    pub(super) fn watch() {
        static WATCHING: Once = Once::new();
        // SAFETY: the handlers are plain functions, which live as long as the process.
        WATCHING.call_once(|| unsafe {
            libc::pthread_atfork(Some(acquire), Some(release), Some(in_child));
        });
    }

    fn change(change: impl FnOnce(&mut Vec<(RawFd, RawFd)>)) {
        acquire();
        // SAFETY: the flag is ours.
        change(unsafe { &mut *LOCKS.list.get() });
        release();
    }

    /// Both descriptors must stay open until [`forget`] is called.
    pub(in crate::sys) fn keep_from_children(lock: RawFd, substitute: RawFd) {
        change(|list| list.push((lock, substitute)));
    }

    pub(in crate::sys) fn forget(lock: RawFd) {
        change(|list| list.retain(|(listed, _)| *listed != lock));
    }
}
