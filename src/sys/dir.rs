//! A store's folder, and the memory of a failed sync in it.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::{fs, io};

use super::file::{Access, File, sync_data};
use super::seam::{Op, call};
use crate::error::{Error, Flaw, Result};

/// Ends the name of a file that is still being made.
pub(crate) const TEMP_SUFFIX: &str = ".tmp";

/// A folder. Its clones, and the files opened through them, share one fate: after any of their
/// syncs has failed, all later ones are refused, as a retry could report success for lost data.
#[derive(Clone, Debug)]
pub(crate) struct Dir(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    path: PathBuf,
    failed_sync: OnceLock<String>,
}

impl Dir {
    /// Names a folder without touching it. The path is made absolute, so that a later change of
    /// the working directory cannot send new files elsewhere.
    pub(crate) fn at(path: &Path) -> Result<Self> {
        let path = call(Op::Open, path, || std::path::absolute(path))?;
        Ok(Self(Arc::new(Shared { path, failed_sync: OnceLock::new() })))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0.path
    }

    pub(crate) fn join(&self, name: &str) -> PathBuf {
        self.path().join(name)
    }

    /// Creates the folder and its missing parents.
    pub(crate) fn create(&self) -> Result<()> {
        call(Op::Create, self.path(), || fs::create_dir_all(self.path()))
    }

    /// Makes the way to this folder durable. Every parent is synced, since an earlier attempt
    /// may have created some of them and then died.
    pub(crate) fn sync_parents(&self) -> Result<()> {
        for parent in self.path().ancestors().skip(1) {
            self.guard_sync(Op::SyncDir, parent, || match sync_dir(parent) {
                // We cannot have created a folder in a parent that is closed to us.
                Err(error) if is_not_ours(&error) => Ok(()),
                result => result,
            })?;
        }
        Ok(())
    }

    /// The names in the folder that are Unicode, as all of ours are. A missing folder has none.
    pub(crate) fn list(&self) -> Result<Vec<String>> {
        call(Op::List, self.path(), || {
            let entries = match fs::read_dir(self.path()) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
                result => result?,
            };
            entries
                .filter_map(|entry| entry.map(|e| e.file_name().into_string().ok()).transpose())
                .collect()
        })
    }

    /// Opens a file that ought to exist: a missing one is damage.
    pub(crate) fn open(&self, name: &str, access: Access) -> Result<File> {
        self.try_open(name, access)?.ok_or_else(|| Flaw::Missing.at(self.join(name), 0))
    }

    pub(crate) fn try_open(&self, name: &str, access: Access) -> Result<Option<File>> {
        let mut options = fs::File::options();
        options.read(true).write(access == Access::Write);
        unless_missing(File::open(self, name, Op::Open, &options))
    }

    /// Creates an empty file, or empties one.
    pub(crate) fn create_file(&self, name: &str) -> Result<File> {
        let mut options = fs::File::options();
        options.read(true).write(true).create(true).truncate(true);
        File::open(self, name, Op::Create, &options)
    }

    /// Creates an empty file that [`Self::install`] later gives the name `name`.
    pub(crate) fn create_temp(&self, name: &str) -> Result<File> {
        self.create_file(&format!("{name}{TEMP_SUFFIX}"))
    }

    /// Gives the synced temporary file its name, durably, in place of any file of that name.
    pub(crate) fn install(&self, name: &str) -> Result<()> {
        let temp = self.join(&format!("{name}{TEMP_SUFFIX}"));
        call(Op::Rename, &temp, || patiently(|| fs::rename(&temp, self.join(name))))?;
        self.sync()
    }

    /// Creates or replaces a file. After a crash it is whole, or as it was before.
    pub(crate) fn publish(&self, name: &str, content: &[u8]) -> Result<File> {
        let file = self.create_temp(name)?;
        file.write_at(content, 0)?;
        file.sync()?;
        self.install(name)?;
        Ok(file.renamed(self.join(name)))
    }

    /// Removes a file if it is there. Until the folder is synced, a power loss may bring it back.
    pub(crate) fn remove(&self, name: &str) -> Result<()> {
        let path = self.join(name);
        unless_missing(call(Op::Remove, &path, || patiently(|| fs::remove_file(&path)))).map(drop)
    }

    /// The disk space that a file takes; none if it is missing.
    pub(crate) fn allocated(&self, name: &str) -> Result<u64> {
        let path = self.join(name);
        let metadata = unless_missing(call(Op::Read, &path, || fs::metadata(&path)))?;
        #[cfg(unix)]
        let size = |metadata| std::os::unix::fs::MetadataExt::blocks(&metadata) * 512;
        #[cfg(not(unix))]
        let size = |metadata: fs::Metadata| metadata.len();
        Ok(metadata.map_or(0, size))
    }

    /// Makes creations, renames and removals in the folder durable.
    pub(crate) fn sync(&self) -> Result<()> {
        self.guard_sync(Op::SyncDir, self.path(), || sync_dir(self.path()))
    }

    /// Fails if a sync has failed.
    #[inline]
    pub(crate) fn check_healthy(&self) -> Result<()> {
        match self.0.failed_sync.get() {
            None => Ok(()),
            Some(cause) => Err(poisoned(cause)),
        }
    }

    pub(super) fn guard_sync(
        &self,
        op: Op,
        path: &Path,
        sync: impl FnOnce() -> io::Result<()>,
    ) -> Result<()> {
        self.check_healthy()?;
        call(op, path, sync).inspect_err(|error| self.poison(error))
    }

    /// Refuses all writes from now on, because what is on disk is no longer known.
    pub(crate) fn poison(&self, cause: &Error) {
        self.0.failed_sync.get_or_init(|| cause.to_string());
    }
}

#[cold]
fn poisoned(cause: &str) -> Error {
    Error::Poisoned { cause: cause.to_owned() }
}

fn unless_missing<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.io_kind() == Some(io::ErrorKind::NotFound) => Ok(None),
        result => result.map(Some),
    }
}

fn is_not_ours(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem, Unsupported};
    matches!(error.kind(), PermissionDenied | ReadOnlyFilesystem | InvalidInput | Unsupported)
}

/// On Windows a virus scanner or an indexer may hold a new file for a moment.
fn patiently(change: impl Fn() -> io::Result<()>) -> io::Result<()> {
    const ACCESS_DENIED: i32 = 5;
    const SHARING_VIOLATION: i32 = 32;
    for millis in [1, 4, 16, 64].into_iter().filter(|_| cfg!(windows)) {
        match change() {
            Err(error)
                if matches!(error.raw_os_error(), Some(ACCESS_DENIED | SHARING_VIOLATION)) =>
            {
                std::thread::sleep(std::time::Duration::from_millis(millis));
            }
            result => return result,
        }
    }
    change()
}

fn sync_dir(path: &Path) -> io::Result<()> {
    let mut options = fs::File::options();
    options.read(true);
    #[cfg(windows)]
    {
        const BACKUP_SEMANTICS: u32 = 0x0200_0000;
        std::os::windows::fs::OpenOptionsExt::custom_flags(options.write(true), BACKUP_SEMANTICS);
    }
    let folder = options.open(path)?;
    if cfg!(target_vendor = "apple") { sync_data(&folder) } else { folder.sync_all() }
}
