//! An open file, read and written by position.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::dir::Dir;
use super::seam::{Op, call};
use crate::error::{Flaw, Result};

/// Whether a file, a mapping or a whole store may be changed through a handle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
}

#[derive(Debug)]
pub(crate) struct File {
    pub(super) inner: fs::File,
    pub(super) dir: Dir,
    path: PathBuf,
}

impl File {
    pub(super) fn open(dir: &Dir, name: &str, op: Op, options: &fs::OpenOptions) -> Result<Self> {
        let path = dir.join(name);
        let inner = call(op, &path, || options.open(&path))?;
        Ok(Self { inner, dir: dir.clone(), path })
    }

    pub(super) fn rename(&mut self, to: PathBuf) -> Result<()> {
        call(Op::Rename, &self.path, || fs::rename(&self.path, &to))?;
        self.path = to;
        Ok(())
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn len(&self) -> Result<u64> {
        call(Op::Read, &self.path, || Ok(self.inner.metadata()?.len()))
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
            self.write_again(range)
        })
    }

    /// Writes what `range` holds over itself, and zeros where the file ends before it.
    fn write_again(&self, range: Range<u64>) -> io::Result<()> {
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
        self.dir.guard_sync(Op::Sync, &self.path, || self.inner.sync_data())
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
