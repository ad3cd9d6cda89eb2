//! What all stores' folders share: the writer's lock, the header, and stamped, numbered files.

mod backup;
mod header;
mod history;
mod name;
mod open;
mod stamp;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use twox_hash::XxHash3_64;

pub(crate) use backup::{Origin, Update};
use header::HEADER_LEN;
pub(crate) use header::{Epoch, HEADER, State, read_checked};
pub(crate) use history::Progress;
pub(crate) use name::{FileName, Role};
pub(crate) use open::Intent;
pub(crate) use stamp::{Identity, STAMP_LEN, Version, checksum, diverged, same};
pub use stamp::{Kind, Schema};

use crate::error::{Error, Flaw, Result};
use crate::memory::Budget;
use crate::report::Report;
use crate::sys::{Access, COARSENESS, Dir, File, WriterLock};

/// How long a reader goes on without looking whether its files have been replaced.
pub(crate) const LOOK_INTERVAL: Duration = Duration::from_millis(20);

/// An open store's folder.
#[derive(Debug)]
pub(crate) struct Folder {
    dir: Dir,
    budget: Arc<Budget>,
    /// The size that a cache is to stay within.
    size_limit: Option<u64>,
    identity: Identity,
    header: File,
    header_id: Option<u64>,
    /// The header is in format 1, which the first save changes.
    needs_migration: AtomicBool,
    /// The state as last saved, or for a reader as it was at open.
    state: Mutex<State>,
    /// The header says, durably, that the store is not clean.
    writing: AtomicBool,
    /// The header has this handle's session, or needs none, as a backup is being written.
    in_session: AtomicBool,
    /// Last, so that it is released last.
    lock: Option<WriterLock>,
}

impl Folder {
    pub(crate) fn dir(&self) -> &Dir {
        &self.dir
    }

    /// The memory for its files.
    #[inline]
    pub(crate) fn budget(&self) -> &Arc<Budget> {
        &self.budget
    }

    #[cfg(feature = "stores")]
    pub(crate) fn with_size_limit(self, size_limit: Option<u64>) -> Self {
        Self { size_limit, ..self }
    }

    pub(crate) fn size_limit(&self) -> Option<u64> {
        self.size_limit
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

    /// The error for a file that is older or newer than the others.
    pub(crate) fn other_age(&self, name: FileName) -> Error {
        Flaw::Age.at(self.path_of(name), 0)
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

    /// The state as it is now.
    pub(crate) fn current_state(&self) -> Result<State> {
        if self.lock.is_some() { Ok(self.state()) } else { self.read_state() }
    }

    /// Changes the state, durably.
    pub(crate) fn save(&self, change: impl FnOnce(&mut State)) -> Result<()> {
        self.check_writable()?;
        self.save_locked(&mut self.state.lock(), change)
    }

    fn save_locked(&self, saved: &mut State, change: impl FnOnce(&mut State)) -> Result<()> {
        let mut state = State { serial: saved.serial.wrapping_add(1), ..*saved };
        change(&mut state);
        // It is chosen only now, so that copies of a closed store do not share it.
        if !state.clean && (saved.clean || state.next_epoch == state.epoch) {
            state.next_epoch = Epoch::random()?;
        }
        if self.needs_migration.load(Ordering::Relaxed) {
            // The length comes first, as a power loss could keep the new sector without it.
            self.header.write_again(0..HEADER_LEN as u64)?;
            self.header.sync()?;
            self.needs_migration.store(false, Ordering::Relaxed);
        }
        self.header.write_at(&[&self.identity.stamp(HEADER)[..], &state.encode()].concat(), 0)?;
        self.header.sync()?;
        *saved = state;
        // Pairs with the load in `begin_write`: no write comes before this sync.
        self.writing.store(!state.clean, Ordering::Release);
        Ok(())
    }

    /// Marks the store clean, once all its other files are synced and have the next epoch.
    pub(crate) fn close(&self, change: impl FnOnce(&mut State)) -> Result<()> {
        self.save(|state| {
            change(state);
            (state.clean, state.epoch) = (true, state.next_epoch);
            state.history.close();
        })?;
        self.header.mark_changed();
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
        self.save(|state| state.clean = false)
    }

    /// As [`Self::begin_write`], for a write that changes what the store holds. Recovery and
    /// compaction do not.
    #[inline]
    pub(crate) fn begin_change(&self) -> Result<()> {
        // Pairs with the store in `begin_session`: no change comes before that sync.
        if self.in_session.load(Ordering::Acquire) {
            self.begin_write()
        } else {
            self.begin_session()
        }
    }

    #[cold]
    fn begin_session(&self) -> Result<()> {
        self.check_writable()?;
        let saved = &mut *self.state.lock();
        if !self.in_session.load(Ordering::Relaxed) {
            let mut history = saved.history;
            history.begin_session(checksum(&self.header.origin()?) | 1)?;
            self.save_locked(saved, |state| {
                (state.clean, state.history) = (false, history);
                state.restored |= std::mem::take(&mut state.backup);
            })?;
            self.in_session.store(true, Ordering::Release);
        }
        Ok(())
    }

    #[cfg(feature = "stores")]
    pub(crate) fn note_keyspaces(&self) -> Result<()> {
        if self.state().has_keyspaces { Ok(()) } else { self.save(|it| it.has_keyspaces = true) }
    }

    /// For a recovery: notes how much of the session that crashed is there.
    pub(crate) fn end_crashed_session(
        &self,
        progress: impl FnOnce() -> Result<Progress>,
    ) -> Result<()> {
        if !self.state().history.is_open() {
            return Ok(());
        }
        let progress = progress()?;
        self.save(|state| state.history.cut_at(progress))
    }

    /// Fails if this handle may not write, and changes nothing.
    #[inline]
    pub(crate) fn check_writable(&self) -> Result<()> {
        if self.lock.is_some() { self.dir.check_healthy() } else { Err(Error::ReadOnly) }
    }

    /// Whether this handle has begun to write, and so has something to close.
    #[inline]
    pub(crate) fn is_writing(&self) -> bool {
        self.writing.load(Ordering::Acquire)
    }

    /// Lets readers in, once any recovery is over. If files were replaced by copies, it waits until
    /// each reader that has the originals must look at the folder again.
    pub(crate) fn announce(&self) -> Result<()> {
        let Some(lock) = &self.lock else { return Ok(()) };
        lock.announce()?;
        if self.dir.has_copied() {
            self.save(|_| ())?;
            std::thread::sleep(LOOK_INTERVAL + 2 * COARSENESS);
        }
        Ok(())
    }

    /// Lets the next writer in before this is dropped. Nothing may be written afterwards.
    pub(crate) fn unlock(&self) {
        if let Some(lock) = &self.lock {
            lock.release();
        }
    }

    /// For a reader: whether a writer has gone on with copies of the files that this handle has.
    pub(crate) fn is_replaced(&self) -> Result<bool> {
        let opened_with = self.state();
        let may_be_behind = self.dir.may_be_left_behind() && opened_with.clean;
        if !may_be_behind && self.dir.file_id(&HEADER.to_string())? == self.header_id {
            return Ok(false);
        }
        // Without a sound header of this store there is nothing newer to follow.
        let state = self.open_file(HEADER, Access::Read).and_then(|file| State::read(&file));
        Ok(Report::default().note(state)?.is_some_and(|state| state != opened_with))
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

    /// Fails if the store is half written, and no writer is looking after it.
    pub(crate) fn check_recovered(&self) -> Result<()> {
        if self.lock.is_some() { self.dir.check_healthy() } else { self.readable_state().map(drop) }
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
        let file = self.dir.open_file(&name.to_string(), access)?;
        self.identity.check(&file, name)?;
        Ok(file)
    }

    /// Opens a file even if its stamp is damaged, which is noted in `report`, and mended if
    /// `access` allows. Another store's file is still refused.
    pub(crate) fn open_for_repair(
        &self,
        name: FileName,
        access: Access,
        report: &mut Report,
    ) -> Result<File> {
        let file = self.dir.open_file(&name.to_string(), access)?;
        match self.identity.check(&file, name) {
            Err(damage @ Error::Damaged(_)) => {
                report.add(damage)?;
                if access == Access::Write {
                    file.write_at(&self.identity.stamp(name), 0)?;
                }
            }
            result => _ = result?,
        }
        Ok(file)
    }

    /// Creates or replaces a file, atomically and durably, with its stamp and then `content`.
    pub(crate) fn publish(&self, name: FileName, content: &[u8]) -> Result<File> {
        self.dir.publish(&name.to_string(), &[&self.identity.stamp(name), content].concat())
    }

    /// Creates or replaces a file with `content` and its checksum, atomically and durably.
    pub(crate) fn write_whole(&self, name: FileName, content: &[u8]) -> Result<File> {
        let sum = XxHash3_64::oneshot(content).to_le_bytes();
        self.publish(name, &[&(content.len() as u64).to_le_bytes(), &sum, content].concat())
    }

    /// All of a file but its stamp, and its format.
    pub(crate) fn read_after_stamp(&self, name: FileName) -> Result<(Vec<u8>, Version)> {
        let file = self.dir.open_file(&name.to_string(), Access::Read)?;
        let version = self.identity.check(&file, name)?;
        let mut bytes = vec![0; (file.len()? as usize).saturating_sub(STAMP_LEN)];
        file.read_at(&mut bytes, STAMP_LEN as u64)?;
        Ok((bytes, version))
    }

    /// The content of a file from [`Self::write_whole`].
    pub(crate) fn read_whole(&self, name: FileName) -> Result<Vec<u8>> {
        let (mut bytes, _) = self.read_after_stamp(name)?;
        let content = bytes.split_off(bytes.len().min(16));
        let head = [content.len() as u64, XxHash3_64::oneshot(&content)];
        if bytes == bytemuck::cast_slice::<_, u8>(&head) {
            Ok(content)
        } else {
            Err(Flaw::Record.at(self.path_of(name), STAMP_LEN as u64))
        }
    }

    /// Has copying tools see that a file has changed, if it is there.
    pub(crate) fn mark_changed(&self, name: FileName) {
        if let Ok(file) = self.dir.open_file(&name.to_string(), Access::Write) {
            file.mark_changed();
        }
    }

    /// For a step after the point of no return. If it fails, only a recovery can finish it.
    pub(crate) fn or_poison<T>(&self, result: Result<T>) -> Result<T> {
        if let Err(error) = &result {
            self.dir.poison(error);
        }
        result
    }

    pub(crate) fn remove(&self, name: FileName) -> Result<()> {
        self.dir.remove(&name.to_string())
    }

    /// Makes a file durable as it is now, also through a handle that only reads. A store whose
    /// syncs have failed can still be backed up, so that is no error here.
    pub(crate) fn sync_for_backup(&self, name: FileName) -> Result<()> {
        // Windows syncs only through a descriptor that may write.
        let access = if cfg!(windows) { self.access() } else { Access::Read };
        if self.dir.check_healthy().is_err() || cfg!(windows) && access == Access::Read {
            return Ok(());
        }
        self.open_file(name, access)?.sync()?;
        self.dir.sync()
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
