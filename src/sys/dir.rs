//! A store's folder. Its files are reached through the open folder and never by path, so a handle
//! stays with its folder when that is moved, and cannot touch another that takes its place.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::at::{Mode, OpenFolder, Status};
use super::file::{Access, File};
use super::guard::{Anchor, Guard};
use super::seam::{Op, call};
use crate::error::{Error, Flaw, Result};

/// Ends the name of a file that is still being made.
pub(crate) const TEMP_SUFFIX: &str = ".tmp";
/// Begins the name of a file that has been removed on Windows, and is still in use.
pub(super) const REMOVED_PREFIX: &str = "lanetrie-removed-";

/// An open folder. The files opened through it share its [`Guard`].
#[derive(Debug)]
pub(crate) struct Dir {
    pub(super) guard: Arc<Guard>,
    /// Its files may lie in the lower layer of an overlay.
    layered: bool,
    /// Opening a file for writing has put a copy in its place, or on Windows, has lengthened a lane.
    copied: AtomicBool,
    /// On Windows: a reader has mapped a lane that is not whole, and the mapping cannot grow.
    has_short_lane: AtomicBool,
    /// How long a writer waits for its lock.
    pub(super) lock_timeout: Duration,
}

impl Dir {
    /// Opens a folder. If it is missing it is created with its parents, or without `create`, there
    /// is no store.
    pub(crate) fn open(path: &Path, create: bool) -> Result<Self> {
        let path = call(Op::Open, path, || std::path::absolute(path))?;
        let open = || call(Op::Open, &path, || OpenFolder::open(&path).map_err(explain_file));
        let folder = match unless_missing(open())? {
            Some(folder) => folder,
            None if create => {
                call(Op::Create, &path, || std::fs::create_dir_all(&path))?;
                open()?
            }
            None => return Err(Error::NoStore { path }),
        };
        let layered = folder.is_overlaid();
        Ok(Self {
            guard: Guard::new(folder, path).into(),
            layered,
            copied: false.into(),
            has_short_lane: false.into(),
            lock_timeout: Duration::ZERO,
        })
    }

    pub(crate) fn with_lock_timeout(self, lock_timeout: Duration) -> Self {
        Self { lock_timeout, ..self }
    }

    /// The same folder for a new handle. `copied_up` says that a writer has had its files.
    pub(crate) fn open_again(&self, copied_up: bool) -> Result<Self> {
        let folder = call(Op::Open, self.path(), || self.guard.folder.open_again())?;
        let guard = Guard::new(folder, self.path().to_owned()).into();
        Ok(Self {
            guard,
            layered: self.layered && !copied_up,
            copied: false.into(),
            has_short_lane: false.into(),
            lock_timeout: Duration::ZERO,
        })
    }

    /// Where the folder was when it was opened.
    pub(crate) fn path(&self) -> &Path {
        &self.guard.path
    }

    pub(crate) fn join(&self, name: &str) -> PathBuf {
        self.path().join(name)
    }

    /// Makes the way to this folder durable. Every parent is synced, since an earlier attempt
    /// may have created some of them and then died.
    pub(crate) fn sync_parents(&self) -> Result<()> {
        for parent in self.path().ancestors().skip(1) {
            let sync = || match OpenFolder::open(parent).and_then(|parent| parent.sync()) {
                // We cannot have created a folder in a parent that is closed to us.
                Err(error) if is_not_ours(&error) => Ok(()),
                result => result,
            };
            self.guard.sync(Op::SyncDir, parent, sync)?;
        }
        Ok(())
    }

    /// The names in the folder that are Unicode, as all of ours are.
    pub(crate) fn list(&self) -> Result<Vec<String>> {
        let names = call(Op::List, self.path(), || self.guard.folder.list());
        Ok(unless_missing(names)?.unwrap_or_default())
    }

    /// Opens a file that ought to exist: a missing one is damage. A file that has other names is
    /// replaced by a copy before it is written, as those may be another folder's.
    pub(crate) fn open_file(&self, name: &str, access: Access) -> Result<File> {
        let missing = || Flaw::Missing.at(self.join(name), 0);
        if access == Access::Read {
            return unless_missing(self.open_as(name, Op::Open, Mode::Read))?.ok_or_else(missing);
        }
        self.guard.check_ours()?;
        let before = self.status(name)?.ok_or_else(missing)?;
        if before.names > 1 {
            self.replace_by_copy(name)?;
        }
        let file = self.open_as(name, Op::Open, Mode::Write)?;
        if self.layered && self.status(name)?.is_some_and(|now| now.changed != before.changed) {
            self.copied.store(true, Ordering::Relaxed);
        }
        Ok(file)
    }

    fn open_as(&self, name: &str, op: Op, mode: Mode) -> Result<File> {
        let path = self.join(name);
        let inner = call(op, &path, || self.guard.folder.open_file(name, mode))?;
        Ok(File::new(inner, path, self.guard.clone()))
    }

    /// Puts a new file with the same content in the place of `name`, durably.
    pub(crate) fn replace_by_copy(&self, name: &str) -> Result<()> {
        let original = self.open_file(name, Access::Read)?;
        self.publish_with(name, |copy| copy.copy_from(&original))?;
        self.copied.store(true, Ordering::Relaxed);
        Ok(())
    }

    /// Whether opening files for writing has put copies in their place, which readers lack.
    pub(crate) fn has_copied(&self) -> bool {
        self.copied.load(Ordering::Relaxed)
    }

    /// Whether a writer's open could leave a reader's mappings behind, and the files' ids alone.
    pub(crate) fn may_be_left_behind(&self) -> bool {
        self.layered || self.has_short_lane.load(Ordering::Relaxed)
    }

    /// For Windows, where a writer makes a lane from another system whole. To a reader that has
    /// mapped the short one, that is as if a copy had taken its place.
    pub(crate) fn note_short_lane(&self, access: Access) {
        let flag = if access == Access::Write { &self.copied } else { &self.has_short_lane };
        flag.store(true, Ordering::Relaxed);
    }

    /// Removes those of `names` that were still in use when they were removed, if it can by now.
    pub(crate) fn finish_removals(&self, names: &[String]) {
        for name in names.iter().filter(|name| name.starts_with(REMOVED_PREFIX)) {
            let _ = self.remove(name);
        }
    }

    /// Creates a new, empty file. Any that had the name is removed and not emptied, as somebody
    /// may have it mapped.
    pub(crate) fn create_file(&self, name: &str) -> Result<File> {
        self.guard.check_ours()?;
        match self.open_as(name, Op::Create, Mode::CreateNew) {
            Err(error) if error.io_kind() == Some(ErrorKind::AlreadyExists) => {
                self.remove(name)?;
                self.open_as(name, Op::Create, Mode::CreateNew)
            }
            file => file,
        }
    }

    /// Creates or replaces a file. After a crash it is whole, or as it was before.
    pub(crate) fn publish(&self, name: &str, content: &[u8]) -> Result<File> {
        self.publish_with(name, |file| file.write_at(content, 0))
    }

    fn publish_with(&self, name: &str, fill: impl FnOnce(&File) -> Result<()>) -> Result<File> {
        let file =
            self.replace(name, |file| fill(&file).and_then(|()| file.sync()).map(|()| file))?;
        Ok(file.renamed(self.join(name)))
    }

    /// Creates or replaces a file by one that `fill` writes and syncs.
    pub(crate) fn replace<T>(&self, name: &str, fill: impl FnOnce(File) -> Result<T>) -> Result<T> {
        let filled = fill(self.create_temp(name)?).and_then(|it| self.install(name).map(|()| it));
        if filled.is_err() {
            // It takes room, and room may be what was lacking.
            let _ = self.remove(&temp_name(name));
        }
        filled
    }

    /// Creates an empty file that [`Self::install`] later gives the name `name`.
    pub(crate) fn create_temp(&self, name: &str) -> Result<File> {
        self.create_file(&temp_name(name))
    }

    /// Gives the synced temporary file its name, durably, in place of any file of that name.
    pub(crate) fn install(&self, name: &str) -> Result<()> {
        let temp = temp_name(name);
        self.guard.check_ours()?;
        call(Op::Rename, &self.join(&temp), || self.guard.folder.rename(&temp, name))?;
        self.sync()
    }

    /// Removes a file if it is there. Until the folder is synced, a power loss may bring it back.
    /// After a failed sync nobody knows which files are needed, so this fails too.
    pub(crate) fn remove(&self, name: &str) -> Result<()> {
        self.guard.check_ours()?;
        let removed = call(Op::Remove, &self.join(name), || self.guard.folder.remove(name));
        unless_missing(removed).map(drop)
    }

    fn status(&self, name: &str) -> Result<Option<Status>> {
        unless_missing(call(Op::Read, &self.join(name), || self.guard.folder.status(name)))
    }

    /// The disk space that a file takes; none if it is missing.
    pub(crate) fn allocated(&self, name: &str) -> Result<u64> {
        Ok(self.status(name)?.map_or(0, |status| status.allocated))
    }

    /// What tells a file from others that have had its name, if there is such a file.
    pub(crate) fn file_id(&self, name: &str) -> Result<Option<u64>> {
        Ok(self.status(name)?.map(|status| status.id))
    }

    /// Whether a file has more names than this one.
    pub(crate) fn is_linked(&self, name: &str) -> Result<bool> {
        Ok(self.status(name)?.is_some_and(|status| status.names > 1))
    }

    /// The bytes that are free on the volume, if the system says.
    pub(crate) fn free_space(&self) -> Option<u64> {
        self.guard.folder.free_space()
    }

    /// Whether reading a hole through a mapping could be a signal. It takes space on a tmpfs, and one
    /// that has little left could be full at any moment.
    pub(crate) fn holes_are_unsafe(&self) -> bool {
        self.guard.folder.is_tmpfs() && self.free_space().is_some_and(|free| free < 1 << 30)
    }

    /// From now on the folder is changed only while `name` is still `file`, which stays open.
    pub(crate) fn anchor_at(&self, name: &str, file: &File) -> Result<()> {
        let id = self.file_id(name)?.ok_or_else(|| Flaw::Missing.at(self.join(name), 0))?;
        let modified = file.modified()?;
        self.guard.anchor.get_or_init(|| Anchor { name: name.into(), id, modified });
        Ok(())
    }

    /// Makes creations, renames and removals in the folder durable.
    pub(crate) fn sync(&self) -> Result<()> {
        self.guard.sync(Op::SyncDir, self.path(), || self.guard.folder.sync())
    }

    /// Fails in a forked child, or if a sync has failed.
    #[inline]
    pub(crate) fn check_healthy(&self) -> Result<()> {
        self.guard.check_healthy()
    }

    /// The same, and also fails if the store has been removed from the folder.
    pub(crate) fn check_ours(&self) -> Result<()> {
        self.guard.check_ours()
    }

    /// Whether this is the process that opened the folder.
    #[inline]
    pub(crate) fn is_in_own_process(&self) -> bool {
        self.guard.process.is_current()
    }

    /// Refuses all writes from now on, because what is on disk is no longer known.
    pub(crate) fn poison(&self, cause: &Error) {
        self.guard.poison(cause);
    }
}

fn temp_name(name: &str) -> String {
    format!("{name}{TEMP_SUFFIX}")
}

fn explain_file(error: io::Error) -> io::Error {
    if error.kind() != ErrorKind::NotADirectory {
        return error;
    }
    io::Error::new(
        error.kind(),
        "a store is a folder, but this path is a file or leads through one",
    )
}

fn unless_missing<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.io_kind() == Some(ErrorKind::NotFound) => Ok(None),
        result => result.map(Some),
    }
}

fn is_not_ours(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem)
}
