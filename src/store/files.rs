//! Files that `CURRENT` does not lead to: drafts, which it will, and obsolete files, which it did.

use std::collections::HashSet;
use std::io::ErrorKind::PermissionDenied;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::Result;
use crate::folder::{FileName, Folder, Role};
use crate::segment::{Appender, Segments};

#[derive(Debug)]
pub(super) struct Files {
    folder: Arc<Folder>,
    segments: Arc<Segments>,
    lists: Mutex<Lists>,
}

#[derive(Debug, Default)]
struct Lists {
    /// All such files. A close removes those that are left.
    unlisted: HashSet<FileName>,
    /// How many backups and checks are reading files by name, and the files that wait for them.
    pins: usize,
    waiting: Vec<FileName>,
}

/// New files, which are removed when this is dropped, unless they are kept.
#[derive(Debug)]
pub(super) struct Drafts<'a> {
    files: &'a Files,
    names: Vec<FileName>,
}

/// Keeps all files that are live now until it is dropped.
pub(super) struct Pin<'a>(&'a Files);

impl Files {
    pub(super) fn new(folder: &Arc<Folder>, segments: &Arc<Segments>) -> Self {
        Self { folder: folder.clone(), segments: segments.clone(), lists: Mutex::default() }
    }

    pub(super) fn drafts(&self) -> Drafts<'_> {
        Drafts { files: self, names: Vec::new() }
    }

    pub(super) fn pin(&self) -> Pin<'_> {
        self.lists.lock().pins += 1;
        Pin(self)
    }

    /// Removes files that were live, as soon as no pin holds them.
    pub(super) fn retire(&self, names: Vec<FileName>) {
        let _last_pin_removes = self.pin();
        let mut lists = self.lists.lock();
        lists.unlisted.extend(&names);
        lists.waiting.extend(names);
    }

    pub(super) fn remove(&self, names: &[FileName]) -> Result<()> {
        for name in names {
            // Before, as Windows keeps a mapped file; and after, as a reader may map it meanwhile.
            self.unmap(*name);
            let removed = self.folder.remove(*name);
            self.unmap(*name);
            match removed {
                // A `Value` or another process still maps it. A close or an open tries again.
                Err(error) if cfg!(windows) && error.io_kind() == Some(PermissionDenied) => {}
                Err(error) => return Err(error),
                Ok(()) => _ = self.lists.lock().unlisted.remove(name),
            }
        }
        Ok(())
    }

    fn unmap(&self, name: FileName) {
        if name.role == Role::Segment {
            self.segments.retain(|number| number != name.number);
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
    }
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        let mut lists = self.0.lists.lock();
        lists.pins -= 1;
        let names = if lists.pins == 0 { std::mem::take(&mut lists.waiting) } else { Vec::new() };
        drop(lists);
        let _ = self.0.remove(&names);
    }
}
