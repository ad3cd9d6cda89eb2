//! An open file, read and written by position.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;
use std::{fs, io};

use parking_lot::Mutex;

use super::guard::Guard;
use super::seam::{Op, call};
use crate::error::{Error, Flaw, Result};

/// Whether [`File::release`] gives any space back on this system.
#[cfg(feature = "stores")]
pub(crate) const CAN_RELEASE: bool = cfg!(target_os = "linux");

/// Whether a file, a mapping or a whole store may be changed through a handle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
}

#[derive(Debug)]
pub(crate) struct File {
    pub(super) inner: fs::File,
    guard: Arc<Guard>,
    path: PathBuf,
    /// The system reports a failure to only one of two syncs that overlap.
    syncing: Mutex<()>,
}

impl File {
    pub(super) fn new(inner: fs::File, path: PathBuf, guard: Arc<Guard>) -> Self {
        Self { inner, guard, path, syncing: Mutex::default() }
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

    fn metadata(&self) -> Result<fs::Metadata> {
        call(Op::Read, &self.path, || self.inner.metadata())
    }

    /// The length, and where the system has one, what tells this file from another of its name.
    pub(crate) fn len_and_id(&self) -> Result<(u64, Option<u64>)> {
        let metadata = self.metadata()?;
        #[cfg(unix)]
        return Ok((metadata.len(), Some(std::os::unix::fs::MetadataExt::ino(&metadata))));
        #[cfg(not(unix))]
        return Ok((metadata.len(), None));
    }

    /// Words that stay with this file when it is moved, and that a copy of it does not have.
    #[cfg(unix)]
    pub(crate) fn origin(&self) -> Result<[u64; 2]> {
        let created = self.metadata()?.created().ok();
        let created = created.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
        Ok([self.len_and_id()?.1.unwrap_or(0), created.map_or(0, |time| time.as_nanos() as u64)])
    }

    /// NTFS does not give a file's index to the next file. The creation time would add nothing, as
    /// copies keep it, and under Wine it changes with each write.
    #[cfg(windows)]
    pub(crate) fn origin(&self) -> Result<[u64; 2]> {
        let found = call(Op::Read, &self.path, || winapi_util::file::information(&self.inner))?;
        Ok([found.file_index(), found.volume_serial_number()])
    }

    pub(super) fn modified(&self) -> Result<SystemTime> {
        Ok(self.metadata()?.modified().unwrap_or(SystemTime::UNIX_EPOCH))
    }

    /// Gives the file a modification time that it has not had. Copying tools skip a file whose
    /// length and time, in whole seconds, are as they last saw them; and a store through a mapping
    /// need not change the time at all. It is only for their sake, so it may fail.
    pub(crate) fn mark_changed(&self) {
        if self.inner.set_modified(self.guard.fresh_time()).is_err() {
            // Only the owner may choose the time, but any write sets it to now.
            let _ = self.write_again(0..1);
        }
    }

    /// Fills this empty file with what `original` holds, and gives it the same permissions.
    pub(super) fn copy_from(&self, original: &Self) -> Result<()> {
        let permissions = original.metadata()?.permissions();
        call(Op::Write, &self.path, || {
            io::copy(&mut &original.inner, &mut &self.inner)?;
            self.inner.set_permissions(permissions)
        })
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

    /// Gives `range` disk blocks of its own, growing the file if need be, and keeps what it holds.
    /// A full disk is an error here, where through a mapping it would be a signal.
    ///
    /// Nobody may be writing to `range`.
    pub(crate) fn reserve(&self, range: Range<u64>) -> Result<()> {
        call(Op::Reserve, &self.path, || {
            if range.is_empty() || self.allocate(range.clone())? || self.is_solid(range.end)? {
                return Ok(());
            }
            self.rewrite(range)
        })
    }

    /// Reserves `range` if the file has any holes. On a full tmpfs even reading one through a
    /// mapping is a signal.
    pub(crate) fn fill_holes(&self, range: Range<u64>) -> Result<()> {
        let is_solid = call(Op::Read, &self.path, || self.is_solid(range.end))?;
        if is_solid { Ok(()) } else { self.reserve(range) }
    }

    /// Reserves from `from` up to `wanted`, or on a disk that is nearly full, as much of that as
    /// there is room for, in multiples of `unit` and at least up to `needed`. Returns how far.
    pub(crate) fn reserve_ahead(
        &self,
        from: u64,
        needed: u64,
        wanted: u64,
        unit: u64,
    ) -> Result<u64> {
        let mut extra = wanted.saturating_sub(needed);
        loop {
            match self.reserve(from..needed + extra) {
                Err(error) if error.is_disk_full() && extra > 0 => extra = extra / 4 / unit * unit,
                result => return result.map(|()| needed + extra),
            }
        }
    }

    /// Has the system reserve `range`, and says whether it can do such a thing.
    fn allocate(&self, range: Range<u64>) -> io::Result<bool> {
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::{FallocateFlags, fallocate};
            use rustix::io::{Errno, retry_on_intr};
            // On XFS a copy shares its blocks with the original, until one of them writes.
            for flags in [FallocateFlags::UNSHARE_RANGE, FallocateFlags::empty()] {
                let len = range.end - range.start;
                match retry_on_intr(|| fallocate(&self.inner, flags, range.start, len)) {
                    Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => {}
                    result => return Ok(result.map(|()| true)?),
                }
            }
        }
        let _ = range;
        Ok(false)
    }

    /// Whether the file reaches to `end`, and has no holes.
    fn is_solid(&self, end: u64) -> io::Result<bool> {
        let metadata = self.inner.metadata()?;
        #[cfg(unix)]
        if std::os::unix::fs::MetadataExt::blocks(&metadata) * 512 < metadata.len() {
            return Ok(false);
        }
        Ok(metadata.len() >= end)
    }

    /// Gives back the disk blocks of `range`, where the system can. It then holds zeros, and the
    /// length stays.
    pub(crate) fn release(&self, range: Range<u64>) {
        self.punch_hole(range);
    }

    /// Says whether that worked.
    fn punch_hole(&self, range: Range<u64>) -> bool {
        #[cfg(target_os = "linux")]
        if range.start < range.end {
            use rustix::fs::{FallocateFlags, fallocate};
            let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            return fallocate(&self.inner, flags, range.start, range.end - range.start).is_ok();
        }
        range.is_empty()
    }

    /// Makes all from `offset` to the end zeros, without disk blocks if it can.
    pub(crate) fn zero_from(&self, offset: u64) -> Result<()> {
        let range = offset..self.len()?;
        if call(Op::Write, &self.path, || Ok(self.punch_hole(range.clone())))? {
            return Ok(());
        }
        self.write_zeros(range)
    }

    pub(crate) fn write_zeros(&self, range: Range<u64>) -> Result<()> {
        let zeros = vec![0; range.end.saturating_sub(range.start).clamp(1, 1 << 18) as usize];
        let part = |start: u64| &zeros[..zeros.len().min((range.end - start) as usize)];
        range.clone().step_by(zeros.len()).try_for_each(|start| self.write_at(part(start), start))
    }

    /// An offset from which the file has only holes, or its length.
    pub(crate) fn data_end(&self) -> Result<u64> {
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::{SeekFrom, seek};
            let mut end = 0;
            loop {
                match seek(&self.inner, SeekFrom::Data(end))
                    .and_then(|data| seek(&self.inner, SeekFrom::Hole(data)))
                {
                    Ok(hole) if hole > end => end = hole,
                    Err(rustix::io::Errno::NXIO) => return Ok(end),
                    _ => break,
                }
            }
        }
        self.len()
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

    /// Hints that the cached pages of `range` are the first that can be done without.
    pub(crate) fn evict(&self, range: Range<u64>) {
        #[cfg(target_os = "linux")]
        if let Some(len) = std::num::NonZeroU64::new(range.end - range.start) {
            let _ = rustix::fs::fadvise(
                &self.inner,
                range.start,
                Some(len),
                rustix::fs::Advice::DontNeed,
            );
        }
        let _ = range;
    }

    /// Waits until the disk has taken `range`, which does not make it durable. The system reports a
    /// failed write only once, so that counts as a failed sync.
    pub(crate) fn finish_writing(&self, range: Range<u64>) -> Result<()> {
        #[cfg(target_os = "linux")]
        {
            const FLAGS: u32 = libc::SYNC_FILE_RANGE_WAIT_BEFORE
                | libc::SYNC_FILE_RANGE_WRITE
                | libc::SYNC_FILE_RANGE_WAIT_AFTER;
            let (descriptor, _alone) =
                (std::os::fd::AsRawFd::as_raw_fd(&self.inner), self.syncing.lock());
            let (start, len) = (range.start as _, (range.end - range.start) as _);
            self.guard.sync(Op::Write, &self.path, || {
                // SAFETY: the descriptor is open, and the call touches no memory of ours.
                let failed = unsafe { libc::sync_file_range(descriptor, start, len, FLAGS) } != 0;
                let error = failed.then(io::Error::last_os_error);
                error.filter(|it| it.raw_os_error() != Some(libc::ENOSYS)).map_or(Ok(()), Err)
            })?;
        }
        let _ = range;
        Ok(())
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
        self.guard.sync(Op::Sync, &self.path, || first().and_then(|()| sync_data(&self.inner)))
    }

    /// Refuses all writes to the store from now on.
    pub(crate) fn poison(&self, cause: &Error) {
        self.guard.poison(cause);
    }
}

fn sync_data(file: &fs::File) -> io::Result<()> {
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
