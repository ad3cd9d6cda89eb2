//! The writer's lock, and a second lock that tells readers that recovery is over.
//!
//! On Unix the lock is `flock` on the folder itself: it holds under any spelling of the path,
//! dies with its process, and there is no lock file for anyone to delete. Windows cannot lock a
//! folder, so it gets a file named `LOCK`.
//!
//! Readers ask about the second lock, the ready lock, and never hold it. On Linux it is a record
//! lock on the folder, and elsewhere a lock on a file named `BEACON`.
//!
//! On Linux, writers that wait form a queue. Each holds a record lock on the byte of the folder whose
//! offset is the time at which it came, and tries the writer's lock only while no earlier byte is locked.

use std::fs::{self, TryLockError};
use std::io;
#[cfg(unix)]
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::at::Mode;
use super::dir::Dir;
use super::guard::Guard;
#[cfg(unix)]
use super::process::fork;
use super::seam::{Op, call};
use crate::error::{Error, Result};

const LOCK: Option<&str> = if cfg!(unix) { None } else { Some("LOCK") };
const READY: Option<&str> = if cfg!(target_os = "linux") { None } else { Some("BEACON") };

#[derive(Debug)]
pub(crate) struct WriterLock {
    lock: fs::File,
    /// `None` where `lock` serves for both.
    ready: Option<fs::File>,
    guard: Arc<Guard>,
}

impl WriterLock {
    pub(crate) fn take(dir: &Dir) -> Result<Self> {
        let taken = call(Op::Lock, dir.path(), || {
            let guard = dir.guard.clone();
            let lock = match LOCK {
                Some(name) => open_or_create(&guard, name)?,
                None => guard.folder.open_again()?.handle,
            };
            let ready = READY.map(|name| open_or_create(&guard, name)).transpose()?;
            let this = Self { lock, ready, guard };
            #[cfg(unix)]
            for file in this.files() {
                fork::keep_from_children(file.as_raw_fd(), this.guard.folder.handle.as_raw_fd());
            }
            let taken = this.wait_for_turn(dir.lock_timeout);
            // A child between fork and exec shares the descriptor, so closing would not be enough.
            queue::leave(&this.lock);
            Ok(taken?.then_some(this))
        })?;
        taken.ok_or_else(|| Error::Locked { path: dir.path().to_owned() })
    }

    /// Takes the lock, and says whether it came within `timeout`.
    fn wait_for_turn(&self, timeout: Duration) -> io::Result<bool> {
        const PAUSES: [Duration; 2] = [Duration::from_micros(50), Duration::from_millis(10)];
        let (start, place) =
            (Instant::now(), (!timeout.is_zero()).then(|| queue::join(&self.lock)));
        loop {
            let left = timeout.saturating_sub(start.elapsed());
            // The last try does not wait for those in front, one of whom may have been stopped.
            if left.is_zero() || place.is_none_or(|place| queue::is_first(&self.lock, place)) {
                match self.lock.try_lock() {
                    Err(TryLockError::WouldBlock) if !left.is_zero() => {}
                    Err(TryLockError::WouldBlock) => return Ok(false),
                    Err(TryLockError::Error(error)) => return Err(error),
                    Ok(()) => return Ok(true),
                }
            }
            std::thread::sleep((start.elapsed() / 64).clamp(PAUSES[0], PAUSES[1]).min(left));
        }
    }

    #[cfg(unix)]
    fn files(&self) -> impl Iterator<Item = &fs::File> {
        std::iter::once(&self.lock).chain(&self.ready)
    }

    fn ready(&self) -> &fs::File {
        self.ready.as_ref().unwrap_or(&self.lock)
    }

    /// Tells readers that recovery is over, and a live writer keeps the store consistent.
    pub(crate) fn announce(&self) -> Result<()> {
        call(Op::Lock, &self.guard.path, || switch(self.ready(), true))
    }

    /// Closing is not enough: a child between fork and exec shares the descriptor. Should unlocking
    /// fail, closing is all that is left to try.
    pub(crate) fn release(&self) {
        if self.guard.process.is_surely_current() {
            let _ = switch(self.ready(), false);
            let _ = self.lock.unlock();
        }
    }

    /// Whether a live writer has announced itself.
    pub(crate) fn is_announced(dir: &Dir) -> Result<bool> {
        let folder = &dir.guard.folder;
        call(Op::Lock, dir.path(), || match READY.map(|name| folder.open_file(name, Mode::Read)) {
            None => is_on(&folder.handle),
            Some(Err(error)) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            Some(ready) => is_on(&ready?),
        })
    }
}

impl Drop for WriterLock {
    fn drop(&mut self) {
        self.release();
        #[cfg(unix)]
        for file in self.files() {
            fork::forget(file.as_raw_fd());
        }
    }
}

fn open_or_create(guard: &Guard, name: &str) -> io::Result<fs::File> {
    match guard.folder.open_file(name, Mode::CreateNew) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            guard.folder.open_file(name, Mode::Write)
        }
        file => file,
    }
}

/// Sets or asks about a record lock on `len` bytes, or with zero on all from `start` on, and returns
/// the type in the answer.
#[cfg(unix)]
fn record_lock(
    file: &fs::File,
    command: libc::c_int,
    kind: libc::c_short,
    [start, len]: [i64; 2],
) -> io::Result<i16> {
    // SAFETY: `flock` is plain integers.
    let mut lock =
        libc::flock { l_type: kind, l_start: start, l_len: len, ..unsafe { std::mem::zeroed() } };
    // SAFETY: the descriptor is open, and the lock commands touch only `lock`.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(lock.l_type),
    }
}

/// The byte of the ready lock.
#[cfg(unix)]
const READY_BYTE: [i64; 2] = [0, 1];

/// The order is only for fairness, so whoever meets an error goes first.
#[cfg(target_os = "linux")]
mod queue {
    use std::fs::File;

    use rustix::time::{ClockId, clock_gettime};

    use super::record_lock;

    pub(super) fn join(folder: &File) -> i64 {
        let now = clock_gettime(ClockId::Monotonic);
        let place = now.tv_sec.saturating_mul(1_000_000_000).saturating_add(now.tv_nsec).max(2);
        let _ = record_lock(folder, libc::F_OFD_SETLK, libc::F_RDLCK as _, [place, 1]);
        place
    }

    pub(super) fn is_first(folder: &File, place: i64) -> bool {
        let earlier = record_lock(folder, libc::F_OFD_GETLK, libc::F_WRLCK as _, [1, place - 1]);
        !earlier.is_ok_and(|kind| kind != libc::F_UNLCK as libc::c_short)
    }

    pub(super) fn leave(folder: &File) {
        let _ = record_lock(folder, libc::F_OFD_SETLK, libc::F_UNLCK as _, [1, 0]);
    }
}

#[cfg(not(target_os = "linux"))]
mod queue {
    use std::fs::File;

    pub(super) fn join(_: &File) -> i64 {
        0
    }

    pub(super) fn is_first(_: &File, _: i64) -> bool {
        true
    }

    pub(super) fn leave(_: &File) {}
}

/// Linux cannot be asked about an `flock`, but about a record lock it can.
#[cfg(target_os = "linux")]
fn switch(ready: &fs::File, on: bool) -> io::Result<()> {
    let kind = if on { libc::F_RDLCK } else { libc::F_UNLCK };
    record_lock(ready, libc::F_OFD_SETLK, kind as _, READY_BYTE).map(drop)
}

#[cfg(not(target_os = "linux"))]
fn switch(ready: &fs::File, on: bool) -> io::Result<()> {
    if on { ready.lock() } else { ready.unlock() }
}

#[cfg(unix)]
fn is_on(ready: &fs::File) -> io::Result<bool> {
    let blocking = record_lock(ready, libc::F_GETLK, libc::F_WRLCK as _, READY_BYTE)?;
    Ok(blocking != libc::F_UNLCK as libc::c_short)
}

/// Windows cannot be asked either, so the lock is shared for a moment. A writer who comes in that
/// moment waits for it.
#[cfg(windows)]
fn is_on(ready: &fs::File) -> io::Result<bool> {
    match ready.try_lock_shared() {
        Ok(()) => ready.unlock().map(|()| false),
        Err(TryLockError::WouldBlock) => Ok(true),
        Err(TryLockError::Error(error)) => Err(error),
    }
}
