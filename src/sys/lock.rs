//! The writer's lock, and a way for readers to see it without taking it.
//!
//! On Unix the lock is `flock` on the folder itself: it holds under any spelling of the path,
//! dies with its process, and there is no lock file for anyone to delete. Windows cannot lock a
//! folder, so it gets a file named `LOCK`.

use std::fs::{self, TryLockError};
use std::io;

use super::dir::Dir;
use super::seam::{Op, call};
use crate::error::{Error, Result};

#[derive(Debug)]
pub(crate) struct WriterLock {
    file: fs::File,
    dir: Dir,
}

impl WriterLock {
    pub(crate) fn take(dir: &Dir) -> Result<Self> {
        let taken = call(Op::Lock, dir.path(), || {
            let file = open(dir, true)?;
            Ok(won(file.try_lock())?.then_some(file))
        })?;
        match taken {
            Some(file) => Ok(Self { file, dir: dir.clone() }),
            None => Err(Error::Locked { path: dir.path().to_owned() }),
        }
    }

    /// Tells readers that recovery is over, and a live writer keeps the store consistent.
    pub(crate) fn announce(&self) -> Result<()> {
        call(Op::Lock, self.dir.path(), || beacon(&self.file, true))
    }

    /// Whether a live writer has announced itself.
    pub(crate) fn is_announced(dir: &Dir) -> Result<bool> {
        call(Op::Lock, dir.path(), || is_held(dir))
    }
}

impl Drop for WriterLock {
    fn drop(&mut self) {
        // Closing is not enough: a child between fork and exec shares the descriptor. Should
        // unlocking fail, closing is all that is left to try.
        let _ = beacon(&self.file, false);
        let _ = self.file.unlock();
    }
}

fn open(dir: &Dir, create: bool) -> io::Result<fs::File> {
    if cfg!(unix) {
        fs::File::open(dir.path())
    } else {
        fs::File::options().read(true).write(create).create(create).open(dir.join("LOCK"))
    }
}

fn won(attempt: Result<(), TryLockError>) -> io::Result<bool> {
    match attempt {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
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

/// Linux cannot be asked about an `flock`, so the writer also holds a record lock, which it can.
#[cfg(target_os = "linux")]
fn beacon(file: &fs::File, on: bool) -> io::Result<()> {
    let kind = if on { libc::F_RDLCK } else { libc::F_UNLCK };
    record_lock(file, libc::F_OFD_SETLK, kind as _).map(drop)
}

/// Elsewhere the lock itself can be seen.
#[cfg(not(target_os = "linux"))]
fn beacon(_: &fs::File, _: bool) -> io::Result<()> {
    Ok(())
}

#[cfg(unix)]
fn is_held(dir: &Dir) -> io::Result<bool> {
    let blocking = record_lock(&open(dir, false)?, libc::F_GETLK, libc::F_WRLCK as _)?;
    Ok(blocking != libc::F_UNLCK as libc::c_short)
}

/// A locked range refuses reads on Windows, even past the end of the file.
#[cfg(windows)]
fn is_held(dir: &Dir) -> io::Result<bool> {
    const ERROR_LOCK_VIOLATION: i32 = 33;
    match open(dir, false).and_then(|mut file| io::Read::read(&mut file, &mut [0])) {
        Err(error) if error.raw_os_error() == Some(ERROR_LOCK_VIOLATION) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        result => result.map(|_| false),
    }
}
