//! An open file, read and written by position.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::{fs, io};

use parking_lot::Mutex;

use super::dir::Dir;
use super::seam::{Op, call};
use crate::error::{Error, Flaw, Result};

/// Whether a file, a mapping or a whole store may be changed through a handle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
}

#[derive(Debug)]
pub(crate) struct File {
    pub(super) inner: fs::File,
    dir: Dir,
    path: PathBuf,
    /// The system reports a failure to only one of two syncs that overlap.
    syncing: Mutex<()>,
}

impl File {
    pub(super) fn open(dir: &Dir, name: &str, op: Op, options: &fs::OpenOptions) -> Result<Self> {
        let path = dir.join(name);
        let inner = call(op, &path, || options.open(&path))?;
        Ok(Self { inner, dir: dir.clone(), path, syncing: Mutex::default() })
    }

    pub(super) fn renamed(self, path: PathBuf) -> Self {
        Self { path, ..self }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn len(&self) -> Result<u64> {
        Ok(self.len_and_id()?.0)
    }

    /// The length, and where the system has one, what tells this file from another of its name.
    pub(crate) fn len_and_id(&self) -> Result<(u64, Option<u64>)> {
        let metadata = call(Op::Read, &self.path, || self.inner.metadata())?;
        #[cfg(unix)]
        return Ok((metadata.len(), Some(std::os::unix::fs::MetadataExt::ino(&metadata))));
        #[cfg(not(unix))]
        return Ok((metadata.len(), None));
    }

    /// Only for a file that nobody has mapped. Windows refuses to shorten one that is.
    pub(crate) fn set_len(&self, len: u64) -> Result<()> {
        call(Op::Write, &self.path, || self.inner.set_len(len))
    }

    /// Fills `buffer`, or as much of it as the file has, and returns how much that was.
    pub(crate) fn read_up_to(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        call(Op::Read, &self.path, || {
            transfer(buffer.len(), |done| {
                read_some(&self.inner, &mut buffer[done..], offset + done as u64)
            })
        })
    }

    /// Fills `buffer`. A file that ends too early is damaged.
    pub(crate) fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        match self.read_up_to(buffer, offset)? {
            read if read == buffer.len() => Ok(()),
            read => Err(Flaw::CutShort.at(&self.path, offset + read as u64)),
        }
    }

    pub(crate) fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()> {
        call(Op::Write, &self.path, || self.write_all(bytes, offset))
    }

    fn write_all(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let written = transfer(bytes.len(), |done| {
            write_some(&self.inner, &bytes[done..], offset + done as u64)
        })?;
        if written == bytes.len() { Ok(()) } else { Err(io::ErrorKind::WriteZero.into()) }
    }

    /// Gives `range` disk blocks, growing the file if need be, and keeps what it holds. A full
    /// disk is an error here, where through a mapping it would be a signal.
    ///
    /// Nobody may be writing to `range`.
    pub(crate) fn reserve(&self, range: Range<u64>) -> Result<()> {
        call(Op::Reserve, &self.path, || {
            #[cfg(target_os = "linux")]
            loop {
                use rustix::fs::{FallocateFlags, fallocate};
                use rustix::io::Errno;
                let len = range.end - range.start;
                match fallocate(&self.inner, FallocateFlags::empty(), range.start, len) {
                    Err(Errno::INTR) => {}
                    Err(Errno::OPNOTSUPP | Errno::NOSYS) => break,
                    result => return Ok(result?),
                }
            }
            self.rewrite(range)
        })
    }

    /// Gives back the disk blocks of reserved zeros, where the system can. The length stays.
    pub(crate) fn release(&self, range: Range<u64>) {
        #[cfg(target_os = "linux")]
        if range.start < range.end {
            use rustix::fs::{FallocateFlags, fallocate};
            let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            let _ = fallocate(&self.inner, flags, range.start, range.end - range.start);
        }
        let _ = range;
    }

    /// Hints that `range` should start on its way to the disk. It promises nothing.
    pub(crate) fn start_writing(&self, range: Range<u64>) {
        #[cfg(target_os = "linux")]
        // SAFETY: the descriptor is open, and the call touches no memory of ours.
        unsafe {
            let descriptor = std::os::fd::AsRawFd::as_raw_fd(&self.inner);
            let (start, len) = (range.start as _, (range.end - range.start) as _);
            libc::sync_file_range(descriptor, start, len, libc::SYNC_FILE_RANGE_WRITE);
        }
        let _ = range;
    }

    /// Writes what `range` holds over itself, and zeros where the file ends before it.
    pub(crate) fn write_again(&self, range: Range<u64>) -> Result<()> {
        call(Op::Write, &self.path, || self.rewrite(range))
    }

    fn rewrite(&self, range: Range<u64>) -> io::Result<()> {
        const STEP: u64 = 1 << 18;
        for start in range.clone().step_by(STEP as usize) {
            let mut buffer = vec![0; STEP.min(range.end - start) as usize];
            transfer(buffer.len(), |done| {
                read_some(&self.inner, &mut buffer[done..], start + done as u64)
            })?;
            self.write_all(&buffer, start)?;
        }
        Ok(())
    }

    /// Makes the file's content and length durable.
    pub(crate) fn sync(&self) -> Result<()> {
        self.sync_after(|| Ok(()))
    }

    pub(super) fn sync_after(&self, first: impl FnOnce() -> io::Result<()>) -> Result<()> {
        let _alone = self.syncing.lock();
        self.dir.guard_sync(Op::Sync, &self.path, || first().and_then(|()| sync_data(&self.inner)))
    }

    /// Refuses all writes to the store from now on.
    pub(crate) fn poison(&self, cause: &Error) {
        self.dir.poison(cause);
    }
}

pub(super) fn sync_data(file: &fs::File) -> io::Result<()> {
    match file.sync_data() {
        // Not every file system there has the full sync, which also empties the drive's cache.
        #[cfg(target_vendor = "apple")]
        Err(error) if error.raw_os_error() == Some(libc::ENOTSUP) => Ok(rustix::fs::fsync(file)?),
        result => result,
    }
}

/// Repeats a partial read or write until `len` bytes are done or it does nothing.
fn transfer(len: usize, mut step: impl FnMut(usize) -> io::Result<usize>) -> io::Result<usize> {
    let mut done = 0;
    while done < len {
        match step(done) {
            Ok(0) => break,
            Ok(count) => done += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(done)
}

fn read_some(file: &fs::File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    #[cfg(unix)]
    return std::os::unix::fs::FileExt::read_at(file, buffer, offset);
    #[cfg(windows)]
    return std::os::windows::fs::FileExt::seek_read(file, buffer, offset);
}

fn write_some(file: &fs::File, bytes: &[u8], offset: u64) -> io::Result<usize> {
    #[cfg(unix)]
    return std::os::unix::fs::FileExt::write_at(file, bytes, offset);
    #[cfg(windows)]
    return std::os::windows::fs::FileExt::seek_write(file, bytes, offset);
}
