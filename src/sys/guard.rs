//! What decides whether a handle may still change its folder.
//!
//! It may not in a forked child, nor once the store has been removed from the folder, nor after a
//! sync has failed, as a retry could report success for lost data.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use super::at::OpenFolder;
use super::process::Process;
use super::seam::{Op, call};
use crate::error::{Error, Result};

/// Shared by an open folder and all files that were opened through it.
#[derive(Debug)]
pub(super) struct Guard {
    pub(super) folder: OpenFolder,
    /// Where the folder was when it was opened. It serves only for messages.
    pub(super) path: PathBuf,
    pub(super) process: Process,
    pub(super) anchor: OnceLock<Anchor>,
    failure: OnceLock<String>,
}

/// A file that is in the folder for as long as the store is.
#[derive(Debug)]
pub(super) struct Anchor {
    pub(super) name: String,
    pub(super) id: u64,
    /// When it was last modified before this handle came.
    pub(super) modified: SystemTime,
}

impl Guard {
    pub(super) fn new(folder: OpenFolder, path: PathBuf) -> Self {
        let (anchor, failure) = (OnceLock::new(), OnceLock::new());
        Self { folder, path, process: Process::current(), anchor, failure }
    }

    /// Fails in a forked child, or if a sync has failed. It makes no system call.
    #[inline]
    pub(super) fn check_healthy(&self) -> Result<()> {
        if self.process.is_current() && self.failure.get().is_none() {
            Ok(())
        } else {
            Err(self.refusal())
        }
    }

    #[cold]
    fn refusal(&self) -> Error {
        match self.failure.get() {
            Some(cause) if self.process.is_current() => Error::Poisoned { cause: cause.clone() },
            _ => Error::Forked { path: self.path.clone() },
        }
    }

    /// Fails if the store has been removed from the folder, which may now hold another.
    pub(super) fn check_present(&self) -> Result<()> {
        let Some(anchor) = self.anchor.get() else { return Ok(()) };
        let failed = |source| Error::Io { action: "write to", path: self.path.clone(), source };
        match self.folder.status(&anchor.name) {
            Ok(status) if status.id == anchor.id => Ok(()),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(failed(error)),
            _ => {
                let cause = "the store was removed or replaced while it was open";
                let error = failed(io::Error::new(io::ErrorKind::NotFound, cause));
                self.poison(&error);
                Err(error)
            }
        }
    }

    /// Comes before each change of a name in the folder.
    pub(super) fn check_ours(&self) -> Result<()> {
        self.check_healthy()?;
        self.check_present()
    }

    /// Runs a sync. It counts only if what it wrote is still part of a store afterwards.
    pub(super) fn sync(
        &self,
        op: Op,
        path: &Path,
        sync: impl FnOnce() -> io::Result<()>,
    ) -> Result<()> {
        self.check_healthy()?;
        match call(op, path, sync) {
            // Some file systems cannot sync a folder, and make its changes durable by themselves.
            Err(error) if op == Op::SyncDir && is_unsupported(&error) => {}
            Err(error) => {
                self.poison(&error);
                return Err(error);
            }
            Ok(()) => {}
        }
        self.check_present()
    }

    /// Refuses all writes from now on, because what is on disk is no longer known.
    pub(super) fn poison(&self, cause: &Error) {
        self.failure.get_or_init(|| cause.to_string());
    }

    /// A modification time whose whole seconds no file of the store can have had so far. It lies
    /// in the next second, or further on if closes follow each other quickly, but within a day.
    pub(super) fn fresh_time(&self) -> SystemTime {
        let seconds = |time: SystemTime| {
            time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_secs())
        };
        let now = seconds(SystemTime::now());
        let last = self.anchor.get().map(|anchor| seconds(anchor.modified));
        let latest = last.filter(|last| (now..now + 86_400).contains(last)).unwrap_or(now);
        SystemTime::UNIX_EPOCH + Duration::from_secs(latest + 1)
    }
}

fn is_unsupported(error: &Error) -> bool {
    matches!(error.io_kind(), Some(io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported))
}
