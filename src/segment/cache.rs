//! The segments that are mapped: a bounded number, found without a lock.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;

use super::Segment;
use crate::error::Result;
use crate::folder::{Folder, Role};
use crate::sys::Access;

/// A segment's number picks its slot. The tests have fewer, so that they run out.
const SLOTS: usize = if cfg!(test) { 64 } else { 4096 };

#[derive(Debug)]
pub(crate) struct Segments {
    folder: Arc<Folder>,
    slots: Box<[ArcSwapOption<Segment>]>,
    /// Keeps a file that is being removed from being cached again.
    /// It holds the time when a reader last looked for files that another process has removed.
    loading: Mutex<Instant>,
    /// A segment that still grows is mapped at this length, so that it need not be mapped again.
    size: u64,
}

impl Segments {
    pub(crate) fn new(folder: &Arc<Folder>, size: u64) -> Self {
        let slots = (0..SLOTS).map(|_| ArcSwapOption::empty()).collect();
        Self { folder: folder.clone(), slots, loading: Instant::now().into(), size }
    }

    #[inline(always)]
    fn slot(&self, number: u64) -> &ArcSwapOption<Segment> {
        &self.slots[number as usize % SLOTS]
    }

    /// Runs `read` on a segment. If that fails on a mapping from the cache, the file may have
    /// grown, so it runs once more.
    #[inline(always)]
    pub(crate) fn read<T>(
        &self,
        number: u64,
        mut read: impl FnMut(&Arc<Segment>) -> Result<T>,
    ) -> Result<T> {
        if let Some(segment) = &*self.slot(number).load()
            && segment.name.number == number
            && let Ok(value) = read(segment)
        {
            return Ok(value);
        }
        read(&self.load(number)?)
    }

    #[cold]
    fn load(&self, number: u64) -> Result<Arc<Segment>> {
        let (name, mut pruned) = (Role::Segment.file(number), self.loading.lock());
        if self.folder.access() == Access::Read && pruned.elapsed() > Duration::from_secs(5) {
            let numbers = self.folder.numbers(Role::Segment)?;
            self.unmap_unless(|number| numbers.binary_search(&number).is_ok());
            *pruned = Instant::now();
        }
        let file = self.folder.open_file(name, Access::Read)?;
        match self.slot(number).load_full() {
            Some(segment) if segment.name == name && segment.follow(&file)? => Ok(segment),
            _ => {
                let segment = Arc::new(Segment::of(&file, &self.folder, name, self.size)?);
                self.slot(number).store(Some(segment.clone()));
                Ok(segment)
            }
        }
    }

    /// Unmaps the segments that are not `wanted`, so that their files' space can be freed.
    pub(crate) fn retain(&self, wanted: impl Fn(u64) -> bool) {
        let _loading = self.loading.lock();
        self.unmap_unless(wanted);
    }

    fn unmap_unless(&self, wanted: impl Fn(u64) -> bool) {
        for slot in &self.slots {
            if slot.load().as_ref().is_some_and(|segment| !wanted(segment.name.number)) {
                slot.store(None);
            }
        }
    }
}
