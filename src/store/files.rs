//! Files that `CURRENT` does not lead to: drafts, which it will, and obsolete files, which it did.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::error::Result;
use crate::folder::{FileName, Folder, Role};
use crate::segment::{Appender, Segments};

#[derive(Debug)]
pub(super) struct Files {
    folder: Arc<Folder>,
    segments: Arc<Segments>,
    lists: Mutex<Lists>,
    /// In a cache: the bytes of the writes that are under way.
    claimed: AtomicU64,
}

#[derive(Debug, Default)]
struct Lists {
    /// All such files. A close removes those that are left.
    unlisted: HashSet<FileName>,
    /// The backups and snapshots that are reading files by name.
    pins: BTreeSet<PinId>,
    pins_made: u64,
    /// Obsolete files, each with the number of pins that had been made when it became so.
    waiting: Vec<(FileName, u64)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct PinId {
    serial: u64,
    /// No segment that it needs has a higher number.
    last_segment: u64,
}

/// New files, which are removed when this is dropped, unless they are kept.
#[derive(Debug)]
pub(super) struct Drafts<'a> {
    files: &'a Files,
    names: Vec<FileName>,
    claimed: u64,
}

/// Keeps all files that are live now until it is dropped.
pub(super) struct Pin<'a>(&'a Files, PinId);

impl Files {
    pub(super) fn new(folder: &Arc<Folder>, segments: &Arc<Segments>) -> Self {
        Self {
            folder: folder.clone(),
            segments: segments.clone(),
            lists: Mutex::default(),
            claimed: 0.into(),
        }
    }

    /// The store's files, but for drafts and obsolete ones.
    pub(super) fn in_use(&self) -> Result<Vec<FileName>> {
        let mut names = self.folder.files()?;
        let lists = self.lists.lock();
        names.retain(|name| !lists.unlisted.contains(name));
        Ok(names)
    }

    pub(super) fn claimed(&self) -> u64 {
        self.claimed.load(Ordering::Acquire)
    }

    pub(super) fn drafts(&self) -> Drafts<'_> {
        Drafts { files: self, names: Vec::new(), claimed: 0 }
    }

    /// `last_segment` is asked under the lock, so that nothing is retired in between.
    pub(super) fn pin(&self, last_segment: impl FnOnce() -> u64) -> Pin<'_> {
        let lists = &mut *self.lists.lock();
        let id = PinId { serial: lists.pins_made, last_segment: last_segment() };
        lists.pins_made += 1;
        lists.pins.insert(id);
        Pin(self, id)
    }

    /// Removes files that were live, as soon as the pins that could need them are gone.
    pub(super) fn retire(&self, names: Vec<FileName>) {
        let mut lists = self.lists.lock();
        let pins_made = lists.pins_made;
        lists.unlisted.extend(&names);
        lists.waiting.extend(names.into_iter().map(|name| (name, pins_made)));
        drop(lists);
        self.remove_unpinned();
    }

    fn remove_unpinned(&self) {
        let mut lists = self.lists.lock();
        let Lists { pins, waiting, .. } = &mut *lists;
        let is_free = |(name, pins_made): &mut (FileName, u64)| {
            let mut earlier = pins.iter().take_while(|pin| pin.serial < *pins_made);
            earlier.all(|pin| name.role == Role::Segment && name.number > pin.last_segment)
        };
        let names: Vec<_> = waiting.extract_if(.., is_free).map(|(name, _)| name).collect();
        drop(lists);
        // What stays is removed by the close.
        let _ = self.remove(&names);
    }

    pub(super) fn remove(&self, names: &[FileName]) -> Result<()> {
        for name in names {
            let removed = self.folder.remove(*name);
            // Only now, as a reader may map it until then.
            self.unmap(*name);
            removed?;
            self.lists.lock().unlisted.remove(name);
        }
        Ok(())
    }

    fn unmap(&self, name: FileName) {
        if name.role == Role::Segment {
            self.segments.forget(name.number);
        }
    }

    /// For a close: removes all that is left.
    pub(super) fn remove_all(&self) -> Result<()> {
        let names: Vec<_> = self.lists.lock().unlisted.iter().copied().collect();
        self.remove(&names)
    }
}

impl Drafts<'_> {
    pub(super) fn create(&mut self, name: FileName, word: u64) -> Result<Appender> {
        let folder = &self.files.folder;
        folder.begin_write()?;
        self.files.lists.lock().unlisted.insert(name);
        self.names.push(name);
        Appender::draft(folder.dir().create_file(&name.to_string())?, folder, name, word)
    }

    pub(super) fn absorb(&mut self, other: &mut Self) {
        self.names.append(&mut other.names);
        self.claimed += std::mem::take(&mut other.claimed);
    }

    /// Counts `bytes` as about to be written, until this is dropped.
    pub(super) fn claim(&mut self, bytes: u64) {
        self.claimed += bytes;
        self.files.claimed.fetch_add(bytes, Ordering::AcqRel);
    }

    pub(super) fn claimed(&self) -> u64 {
        self.claimed
    }

    pub(super) fn is_empty(&self) -> bool {
        self.names.is_empty() && self.claimed == 0
    }

    pub(super) fn keep(&mut self) {
        for name in self.names.drain(..) {
            self.files.lists.lock().unlisted.remove(&name);
        }
    }
}

impl Drop for Drafts<'_> {
    fn drop(&mut self) {
        // In a forked child they are the parent's.
        if !self.names.is_empty() && self.files.folder.dir().is_in_own_process() {
            let _ = self.files.remove(&self.names);
        }
        if self.claimed > 0 {
            self.files.claimed.fetch_sub(self.claimed, Ordering::AcqRel);
        }
    }
}

impl Pin<'_> {
    pub(super) fn last_segment(&self) -> u64 {
        self.1.last_segment
    }
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        self.0.lists.lock().pins.remove(&self.1);
        self.0.remove_unpinned();
    }
}
