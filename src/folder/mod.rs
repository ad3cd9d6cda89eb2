//! What all stores' folders share: the writer's lock, the header, and stamped, numbered files.

mod header;
mod name;
mod open;
mod stamp;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use twox_hash::XxHash3_64;

pub(crate) use header::{HEADER, State, read_checked};
pub(crate) use name::{FileName, Role};
pub(crate) use open::Intent;
pub(crate) use stamp::{Identity, STAMP_LEN, checksum, diverged, same};
pub use stamp::{Kind, Schema};

use crate::error::{Error, Flaw, Result};
use crate::report::Report;
use crate::sys::{Access, Dir, File, WriterLock};

/// An open store's folder.
#[derive(Debug)]
pub(crate) struct Folder {
    dir: Dir,
    identity: Identity,
    header: File,
    /// The state as last saved, or for a reader as it was at open.
    state: Mutex<State>,
    /// The header says, durably, that the store is not clean.
    writing: AtomicBool,
    /// Last, so that it is released last.
    lock: Option<WriterLock>,
}

impl Folder {
    pub(crate) fn dir(&self) -> &Dir {
        &self.dir
    }

    pub(crate) fn path(&self) -> &Path {
        self.dir.path()
    }

    pub(crate) fn path_of(&self, name: FileName) -> PathBuf {
        self.dir.join(&name.to_string())
    }

    pub(crate) fn missing(&self, name: FileName) -> Error {
        Flaw::Missing.at(self.path_of(name), 0)
    }

    pub(crate) fn identity(&self) -> &Identity {
        &self.identity
    }

    pub(crate) fn access(&self) -> Access {
        if self.lock.is_some() { Access::Write } else { Access::Read }
    }

    pub(crate) fn state(&self) -> State {
        *self.state.lock()
    }

    /// The state as the header has it now, which another process may have changed.
    pub(crate) fn read_state(&self) -> Result<State> {
        State::read(&self.header)
    }

    /// Changes the state, durably.
    pub(crate) fn save(&self, change: impl FnOnce(&mut State)) -> Result<()> {
        self.dir.check_healthy()?;
        let mut saved = self.state.lock();
        let mut state = State { serial: saved.serial.wrapping_add(1), ..*saved };
        change(&mut state);
        self.header.write_at(&state.encode(), STAMP_LEN as u64)?;
        self.header.sync()?;
        *saved = state;
        // Pairs with the load in `begin_write`: no write comes before this sync.
        self.writing.store(!state.clean, Ordering::Release);
        Ok(())
    }

    /// Comes before every write. The first one marks the store as not clean, so a process that
    /// only reads leaves nothing to recover.
    #[inline]
    pub(crate) fn begin_write(&self) -> Result<()> {
        if self.is_writing() { self.dir.check_healthy() } else { self.first_write() }
    }

    #[cold]
    fn first_write(&self) -> Result<()> {
        self.check_writable()?;
        self.save(|state| state.clean = false)
    }

    /// Fails if this handle may not write, and changes nothing.
    pub(crate) fn check_writable(&self) -> Result<()> {
        if self.lock.is_some() { self.dir.check_healthy() } else { Err(Error::ReadOnly) }
    }

    /// Whether this handle has begun to write, and so has something to close.
    #[inline]
    pub(crate) fn is_writing(&self) -> bool {
        self.writing.load(Ordering::Acquire)
    }

    /// Lets readers in, once any recovery is over.
    pub(crate) fn announce(&self) -> Result<()> {
        self.lock.as_ref().map_or(Ok(()), WriterLock::announce)
    }

    /// Whether a writer is alive and past its recovery.
    pub(crate) fn has_writer(&self) -> Result<bool> {
        WriterLock::is_announced(&self.dir)
    }

    /// For a reader: the current state, if the store is clean or a live writer looks after it.
    pub(crate) fn readable_state(&self) -> Result<State> {
        let mut state = self.read_state()?;
        while !state.clean && !self.has_writer()? {
            // The writer may have closed between the two looks.
            if std::mem::replace(&mut state, self.read_state()?) == state {
                return Err(self.needs_recovery());
            }
        }
        Ok(state)
    }

    pub(crate) fn needs_recovery(&self) -> Error {
        Error::NeedsRecovery { path: self.path().to_owned() }
    }

    /// The store's files, in order of role and number.
    pub(crate) fn files(&self) -> Result<Vec<FileName>> {
        Ok(parse_names(&self.dir.list()?))
    }

    /// The numbers of the files in one role, in order.
    pub(crate) fn numbers(&self, role: Role) -> Result<Vec<u64>> {
        Ok(self.files()?.iter().filter(|name| name.role == role).map(|name| name.number).collect())
    }

    /// Opens one of the store's files and checks its stamp.
    pub(crate) fn open_file(&self, name: FileName, access: Access) -> Result<File> {
        let file = self.dir.open(&name.to_string(), access)?;
        self.identity.check(&file, name)?;
        Ok(file)
    }

    /// Opens a file even if its stamp is damaged, which is noted in `report`, and mended if
    /// `access` allows. Another store's file is still refused.
    pub(crate) fn open_battered(
        &self,
        name: FileName,
        access: Access,
        report: &mut Report,
    ) -> Result<File> {
        let file = self.dir.open(&name.to_string(), access)?;
        match self.identity.check(&file, name) {
            Err(damage @ Error::Damaged(_)) => {
                report.add(damage)?;
                if access == Access::Write {
                    file.write_at(&self.identity.stamp(name), 0)?;
                }
            }
            result => result?,
        }
        Ok(file)
    }

    /// Creates or replaces a file, atomically and durably, with its stamp and then `content`.
    pub(crate) fn publish(&self, name: FileName, content: &[u8]) -> Result<File> {
        self.dir.publish(&name.to_string(), &[&self.identity.stamp(name), content].concat())
    }

    /// Creates or replaces a file with `content` and its checksum, atomically and durably.
    pub(crate) fn write_whole(&self, name: FileName, content: &[u8]) -> Result<()> {
        let sum = XxHash3_64::oneshot(content).to_le_bytes();
        self.publish(name, &[&(content.len() as u64).to_le_bytes(), &sum, content].concat())
            .map(drop)
    }

    /// The content of a file from [`Self::write_whole`].
    pub(crate) fn read_whole(&self, name: FileName) -> Result<Vec<u8>> {
        let (file, mut head) = (self.open_file(name, Access::Read)?, [0_u64; 2]);
        file.read_at(bytemuck::cast_slice_mut(&mut head), STAMP_LEN as u64)?;
        let (start, [len, sum]) = (STAMP_LEN as u64 + 16, head);
        let damaged = || Flaw::Record.at(file.path(), STAMP_LEN as u64);
        if start.checked_add(len) != Some(file.len()?) {
            return Err(damaged());
        }
        let mut content = vec![0; len as usize];
        file.read_at(&mut content, start)?;
        if XxHash3_64::oneshot(&content) == sum { Ok(content) } else { Err(damaged()) }
    }

    pub(crate) fn remove(&self, name: FileName) -> Result<()> {
        self.dir.remove(&name.to_string())
    }

    /// The disk space that the store's files take.
    pub(crate) fn allocated(&self) -> Result<u64> {
        self.files()?.iter().map(|name| self.dir.allocated(&name.to_string())).sum()
    }

    /// Checks the header as it is on disk now.
    pub(crate) fn verify(&self, report: &mut Report) -> Result<()> {
        let _no_save_meanwhile = self.state.lock();
        let state = self.open_file(HEADER, Access::Read).and_then(|file| State::read(&file));
        report.note(state).map(drop)
    }
}

fn parse_names(names: &[String]) -> Vec<FileName> {
    let mut files: Vec<_> = names.iter().filter_map(|name| FileName::parse(name)).collect();
    files.sort_unstable();
    files
}
