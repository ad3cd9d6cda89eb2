//! The writer's lock, and a second lock that tells readers that recovery is over.
//!
//! On Unix the lock is `flock` on the folder itself: it holds under any spelling of the path,
//! dies with its process, and there is no lock file for anyone to delete. Windows cannot lock a
//! folder, so it gets a file named `LOCK`.
//!
//! That one, the ready lock, readers ask about and never take. On Linux it is a record
//! lock on the folder, and elsewhere a lock on a file named `BEACON`.

use std::fs::{self, TryLockError};
use std::io;
#[cfg(unix)]
use std::os::fd::AsRawFd;
use std::sync::Arc;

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
            match this.lock.try_lock() {
                Ok(()) => Ok(Some(this)),
                Err(TryLockError::WouldBlock) => Ok(None),
                Err(TryLockError::Error(error)) => Err(error),
            }
        })?;
        taken.ok_or_else(|| Error::Locked { path: dir.path().to_owned() })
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
        // Closing is not enough: a child between fork and exec shares the descriptor. Should
        // unlocking fail, closing is all that is left to try.
        if self.guard.process.is_surely_current() {
            let _ = switch(self.ready(), false);
            let _ = self.lock.unlock();
        }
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

/// Sets or asks about a record lock on the whole file, and returns the type in the answer.
#[cfg(unix)]
fn record_lock(file: &fs::File, command: libc::c_int, kind: libc::c_short) -> io::Result<i16> {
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
fn switch(ready: &fs::File, on: bool) -> io::Result<()> {
    let kind = if on { libc::F_RDLCK } else { libc::F_UNLCK };
    record_lock(ready, libc::F_OFD_SETLK, kind as _).map(drop)
}

#[cfg(not(target_os = "linux"))]
fn switch(ready: &fs::File, on: bool) -> io::Result<()> {
    if on { ready.lock() } else { ready.unlock() }
}

#[cfg(unix)]
fn is_on(ready: &fs::File) -> io::Result<bool> {
    let blocking = record_lock(ready, libc::F_GETLK, libc::F_WRLCK as _)?;
    Ok(blocking != libc::F_UNLCK as libc::c_short)
}

/// A locked range refuses reads on Windows, even past the end of the file.
#[cfg(windows)]
fn is_on(mut ready: &fs::File) -> io::Result<bool> {
    const ERROR_LOCK_VIOLATION: i32 = 33;
    match io::Read::read(&mut ready, &mut [0]) {
        Err(error) if error.raw_os_error() == Some(ERROR_LOCK_VIOLATION) => Ok(true),
        result => result.map(|_| false),
    }
}
