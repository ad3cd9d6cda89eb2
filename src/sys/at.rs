//! The calls that reach a folder's files through the open folder, wherever that is by now.
//!
//! Windows has no such calls. There the open folder cannot be moved or removed, and its path is
//! resolved once, so that a switched link changes nothing.

use std::path::Path;
use std::{fs, io};

/// How a file is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    Read,
    Write,
    /// For writing. It must not exist.
    CreateNew,
}

/// What the system says of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Status {
    /// Tells it from other files of its folder.
    pub(super) id: u64,
    pub(super) names: u64,
    pub(super) allocated: u64,
    /// When anything about it last changed, in nanoseconds that wrap.
    pub(super) changed: i64,
}

#[derive(Debug)]
pub(super) struct OpenFolder {
    pub(super) handle: fs::File,
    #[cfg(windows)]
    path: std::path::PathBuf,
}

#[cfg(unix)]
impl OpenFolder {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        use rustix::fs::{Mode, OFlags};
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Self { handle: rustix::fs::open(path, flags, Mode::empty())?.into() })
    }

    /// The same folder, with locks of its own.
    pub(super) fn open_again(&self) -> io::Result<Self> {
        Ok(Self { handle: self.open_file(".", Mode::Read)? })
    }

    pub(super) fn open_file(&self, name: &str, mode: Mode) -> io::Result<fs::File> {
        use rustix::fs::OFlags;
        let flags = match mode {
            Mode::Read => OFlags::RDONLY,
            Mode::Write => OFlags::RDWR,
            Mode::CreateNew => OFlags::RDWR | OFlags::CREATE | OFlags::EXCL,
        };
        let open = || rustix::fs::openat(&self.handle, name, flags | OFlags::CLOEXEC, 0o666.into());
        Ok(rustix::io::retry_on_intr(open)?.into())
    }

    /// The names that are Unicode, as all of ours are.
    pub(super) fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in rustix::fs::Dir::new(self.open_again()?.handle)? {
            names.extend(entry?.file_name().to_str().ok().map(str::to_owned));
        }
        Ok(names)
    }

    pub(super) fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Ok(rustix::fs::renameat(&self.handle, from, &self.handle, to)?)
    }

    pub(super) fn remove(&self, name: &str) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(&self.handle, name, rustix::fs::AtFlags::empty())?)
    }

    #[allow(clippy::unnecessary_cast, reason = "the fields' types differ between systems")]
    pub(super) fn status(&self, name: &str) -> io::Result<Status> {
        let stat = rustix::fs::statat(&self.handle, name, rustix::fs::AtFlags::empty())?;
        Ok(Status {
            id: stat.st_ino as u64,
            names: stat.st_nlink as u64,
            allocated: stat.st_blocks as u64 * 512,
            changed: (stat.st_ctime as i64) << 30 | stat.st_ctime_nsec as i64,
        })
    }

    /// The bytes that are free on its volume, if the system says.
    pub(super) fn free_space(&self) -> Option<u64> {
        let volume = rustix::fs::fstatvfs(&self.handle).ok().filter(|it| it.f_blocks > 0)?;
        Some(volume.f_bavail.saturating_mul(volume.f_frsize))
    }

    /// Whether it lies in an overlay, which copies a file when that is first opened for writing.
    pub(super) fn is_overlaid(&self) -> bool {
        #[cfg(target_os = "linux")]
        return rustix::fs::fstatfs(&self.handle).is_ok_and(|volume| volume.f_type == 0x794c_7630);
        #[cfg(not(target_os = "linux"))]
        return false;
    }

    pub(super) fn is_tmpfs(&self) -> bool {
        #[cfg(target_os = "linux")]
        return rustix::fs::fstatfs(&self.handle).is_ok_and(|volume| volume.f_type == 0x0102_1994);
        #[cfg(not(target_os = "linux"))]
        return false;
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        match self.handle.sync_all() {
            // Not every file system there has the full sync, which also empties the drive's cache.
            #[cfg(target_vendor = "apple")]
            Err(error) if error.raw_os_error() == Some(libc::ENOTSUP) => {
                Ok(rustix::fs::fsync(&self.handle)?)
            }
            result => result,
        }
    }
}

#[cfg(windows)]
impl OpenFolder {
    fn open_handle(path: &Path, write: bool) -> io::Result<fs::File> {
        use std::os::windows::fs::OpenOptionsExt;
        const BACKUP_SEMANTICS: u32 = 0x0200_0000;
        const SHARE_READ_AND_WRITE: u32 = 3;
        let mut options = fs::File::options();
        options.read(true).write(write).share_mode(SHARE_READ_AND_WRITE);
        options.custom_flags(BACKUP_SEMANTICS).open(path)
    }

    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let path = fs::canonicalize(path)?;
        let handle = Self::open_handle(&path, true).or_else(|_| Self::open_handle(&path, false))?;
        if handle.metadata()?.is_dir() {
            Ok(Self { handle, path })
        } else {
            Err(io::ErrorKind::NotADirectory.into())
        }
    }

    pub(super) fn open_again(&self) -> io::Result<Self> {
        Self::open(&self.path)
    }

    pub(super) fn open_file(&self, name: &str, mode: Mode) -> io::Result<fs::File> {
        let mut options = fs::File::options();
        options.read(true).write(mode != Mode::Read).create_new(mode == Mode::CreateNew);
        options.open(self.path.join(name))
    }

    pub(super) fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            names.extend(entry?.file_name().into_string().ok());
        }
        Ok(names)
    }

    pub(super) fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        super::windows::rename(&self.path.join(from), &self.path.join(to))
    }

    pub(super) fn remove(&self, name: &str) -> io::Result<()> {
        super::windows::remove(&self.path.join(name))
    }

    pub(super) fn status(&self, name: &str) -> io::Result<Status> {
        use std::os::windows::fs::OpenOptionsExt;
        // With no access asked for, no other handle can be in the way.
        let file = fs::File::options().access_mode(0).open(self.path.join(name))?;
        let found = winapi_util::file::information(&file)?;
        let (id, names) = (found.file_index(), found.number_of_links());
        Ok(Status { id, names, allocated: found.file_size(), changed: 0 })
    }

    pub(super) fn free_space(&self) -> Option<u64> {
        None
    }

    pub(super) fn is_overlaid(&self) -> bool {
        false
    }

    pub(super) fn is_tmpfs(&self) -> bool {
        false
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.handle.sync_all()
    }
}
