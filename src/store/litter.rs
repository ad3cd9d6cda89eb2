//! Files that `CURRENT` does not lead to: not yet, or not any more.

use std::collections::HashSet;
use std::io::ErrorKind::PermissionDenied;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::Result;
use crate::folder::{FileName, Folder, Role};
use crate::segment::{Appender, Segments};

#[derive(Debug)]
pub(super) struct Litter {
    folder: Arc<Folder>,
    pub(super) segments: Segments,
    lists: Mutex<Lists>,
}

#[derive(Debug, Default)]
struct Lists {
    /// All such files. A close removes those that are left.
    loose: HashSet<FileName>,
    /// How many backups and checks are reading files by name, and the files that wait for them.
    pins: usize,
    waiting: Vec<FileName>,
}

/// New files, which are removed when this is dropped, unless they are kept.
#[derive(Debug)]
pub(super) struct Drafts<'a> {
    litter: &'a Litter,
    names: Vec<FileName>,
}

/// Keeps all files that are live now until it is dropped.
pub(super) struct Pin<'a>(&'a Litter);

impl Litter {
    pub(super) fn new(folder: &Arc<Folder>, segment_size: u64) -> Self {
        let segments = Segments::new(folder, segment_size);
        Self { folder: folder.clone(), segments, lists: Mutex::default() }
    }

    pub(super) fn drafts(&self) -> Drafts<'_> {
        Drafts { litter: self, names: Vec::new() }
    }

    pub(super) fn pin(&self) -> Pin<'_> {
        self.lists.lock().pins += 1;
        Pin(self)
    }

    /// Removes files that were live, as soon as no pin holds them.
    pub(super) fn retire(&self, names: Vec<FileName>) {
        let _last_pin_removes = self.pin();
        let mut lists = self.lists.lock();
        lists.loose.extend(&names);
        lists.waiting.extend(names);
    }

    pub(super) fn remove(&self, names: &[FileName]) -> Result<()> {
        let segments = names.iter().filter(|name| name.role == Role::Segment);
        let gone: HashSet<_> = segments.map(|name| name.number).collect();
        let unmap = || (!gone.is_empty()).then(|| self.segments.retain(|it| !gone.contains(&it)));
        // Before, as Windows keeps a mapped file; and after, as a reader may map one meanwhile.
        unmap();
        let removed = names.iter().try_for_each(|name| {
            match self.folder.remove(*name) {
                // A `Value` or another process still maps it. A close or an open tries again.
                Err(error) if cfg!(windows) && error.io_kind() == Some(PermissionDenied) => Ok(()),
                result => result.map(|()| _ = self.lists.lock().loose.remove(name)),
            }
        });
        unmap();
        removed
    }

    pub(super) fn sweep(&self) -> Result<()> {
        let names: Vec<_> = self.lists.lock().loose.iter().copied().collect();
        self.remove(&names)
    }
}

impl Drafts<'_> {
    pub(super) fn create(&mut self, name: FileName, word: u64) -> Result<Appender> {
        let folder = &self.litter.folder;
        folder.begin_write()?;
        self.litter.lists.lock().loose.insert(name);
        self.names.push(name);
        Appender::draft(folder.dir().create_file(&name.to_string())?, folder, name, word)
    }

    pub(super) fn absorb(&mut self, other: &mut Self) {
        self.names.append(&mut other.names);
    }

    pub(super) fn keep(&mut self) {
        for name in self.names.drain(..) {
            self.litter.lists.lock().loose.remove(&name);
        }
    }
}

impl Drop for Drafts<'_> {
    fn drop(&mut self) {
        // In a forked child they are the parent's.
        if !self.names.is_empty() && self.litter.folder.dir().is_in_own_process() {
            let _ = self.litter.remove(&self.names);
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
