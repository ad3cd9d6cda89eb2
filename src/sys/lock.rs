//! The writer's lock, and a beacon that tells readers that recovery is over.
//!
//! On Unix the lock is `flock` on the folder itself: it holds under any spelling of the path,
//! dies with its process, and there is no lock file for anyone to delete. Windows cannot lock a
//! folder, so it gets a file named `LOCK`.
//!
//! The beacon is a second lock, which readers ask about and never take. On Linux it is a record
//! lock on the folder, and elsewhere a lock on a file named `BEACON`.

use std::fs::{self, TryLockError};
use std::io;

use super::dir::Dir;
use super::seam::{Op, call};
use crate::error::{Error, Result};

#[derive(Debug)]
pub(crate) struct WriterLock {
    lock: fs::File,
    beacon: fs::File,
    dir: Dir,
}

impl WriterLock {
    pub(crate) fn take(dir: &Dir) -> Result<Self> {
        let taken = call(Op::Lock, dir.path(), || {
            let lock = open(dir, (!cfg!(unix)).then_some("LOCK"), true)?;
            let beacon = open(dir, BEACON, true)?;
            match lock.try_lock() {
                Ok(()) => Ok(Some(Self { lock, beacon, dir: dir.clone() })),
                Err(TryLockError::WouldBlock) => Ok(None),
                Err(TryLockError::Error(error)) => Err(error),
            }
        })?;
        taken.ok_or_else(|| Error::Locked { path: dir.path().to_owned() })
    }

    /// Tells readers that recovery is over, and a live writer keeps the store consistent.
    pub(crate) fn announce(&self) -> Result<()> {
        call(Op::Lock, self.dir.path(), || switch(&self.beacon, true))
    }

    /// Whether a live writer has announced itself.
    pub(crate) fn is_announced(dir: &Dir) -> Result<bool> {
        call(Op::Lock, dir.path(), || match open(dir, BEACON, false) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            beacon => is_on(&beacon?),
        })
    }
}

impl Drop for WriterLock {
    fn drop(&mut self) {
        // Closing is not enough: a child between fork and exec shares the descriptor. Should
        // unlocking fail, closing is all that is left to try.
        let _ = switch(&self.beacon, false);
        let _ = self.lock.unlock();
    }
}

const BEACON: Option<&str> = if cfg!(target_os = "linux") { None } else { Some("BEACON") };

/// Opens the file `name`, or without one the folder.
fn open(dir: &Dir, name: Option<&str>, create: bool) -> io::Result<fs::File> {
    match name {
        Some(name) => {
            fs::File::options().read(true).write(create).create(create).open(dir.join(name))
        }
        None => fs::File::open(dir.path()),
    }
}

/// Sets or asks about a record lock on the whole file, and returns the type in the answer.
#[cfg(unix)]
fn record_lock(file: &fs::File, command: libc::c_int, kind: libc::c_short) -> io::Result<i16> {
    use std::os::fd::AsRawFd;

    // SAFETY: `flock` is plain integers, and zeros mean "the whole file".
    let mut lock = libc::flock { l_type: kind, ..unsafe { std::mem::zeroed() } };
    // SAFETY: the descriptor is open, and the lock commands touch only `lock`.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(lock.l_type),
    }
}

/// Linux cannot be asked about an `flock`, but about a record lock it can.
#[cfg(target_os = "linux")]
fn switch(beacon: &fs::File, on: bool) -> io::Result<()> {
    let kind = if on { libc::F_RDLCK } else { libc::F_UNLCK };
    record_lock(beacon, libc::F_OFD_SETLK, kind as _).map(drop)
}

#[cfg(not(target_os = "linux"))]
fn switch(beacon: &fs::File, on: bool) -> io::Result<()> {
    if on { beacon.lock() } else { beacon.unlock() }
}

#[cfg(unix)]
fn is_on(beacon: &fs::File) -> io::Result<bool> {
    let blocking = record_lock(beacon, libc::F_GETLK, libc::F_WRLCK as _)?;
    Ok(blocking != libc::F_UNLCK as libc::c_short)
}

/// A locked range refuses reads on Windows, even past the end of the file.
#[cfg(windows)]
fn is_on(mut beacon: &fs::File) -> io::Result<bool> {
    const ERROR_LOCK_VIOLATION: i32 = 33;
    match io::Read::read(&mut beacon, &mut [0]) {
        Err(error) if error.raw_os_error() == Some(ERROR_LOCK_VIOLATION) => Ok(true),
        result => result.map(|_| false),
    }
}
