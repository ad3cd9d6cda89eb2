//! What an open store is made of, and the thread that compacts it.

use std::collections::HashSet;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;

use parking_lot::Mutex;

use super::codec::Dictionary;
use super::compact::Need;
use super::keys::Keys;
use super::litter::Litter;
use super::manifest::{CURRENT, LastSegment, Manifest};
use super::reserve::Reserve;
use super::table::SegmentWriter;
use crate::durable::{Durable, Handle, SyncGate};
use crate::error::Result;
use crate::folder::{Folder, Intent, Kind};
use crate::index::TrieStats;
use crate::options::Options;
use crate::report::{Recovery, Report};
use crate::segment::Position;
use crate::sys::{self, Access, Dir, File};

/// The size of a [`KvStore`](crate::KvStore), [`ObjectStore`](crate::ObjectStore) or
/// [`ContentStore`](crate::ContentStore).
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct StoreStats {
    /// The number of keys or objects.
    pub len: u64,
    /// The space that all its files take.
    pub bytes_on_disk: u64,
    /// The stored size of the records that are in use, with their blobs.
    pub live_bytes: u64,
    /// What compaction could free. Beside another process's writer, this and `live_bytes` are as
    /// of its last change of segments.
    pub garbage_bytes: u64,
    /// The number of segment files.
    pub segments: u64,
    /// The trie that finds the keys.
    pub trie: TrieStats,
    /// The last error of an automatic compaction since this handle was opened.
    pub compaction_error: Option<String>,
}

#[derive(Debug)]
pub(super) struct Core {
    pub(super) folder: Arc<Folder>,
    pub(super) options: Options,
    pub(super) keys: Keys,
    pub(super) litter: Litter,
    pub(super) reserve: Reserve,
    /// Held to append, and to change the trie or the manifest.
    pub(super) state: Mutex<State>,
    /// Held throughout a compaction or an adoption, and taken before `state`.
    pub(super) compacting: Mutex<()>,
    /// A [`Need`].
    pub(super) need: AtomicU8,
    pub(super) gate: SyncGate,
    pub(super) dictionary: OnceLock<Option<Dictionary>>,
    #[cfg(feature = "zstd")]
    pub(super) samples: Mutex<super::codec::Samples>,
    pub(super) batch_open: AtomicBool,
    /// Damaged records do not stop this handle's work.
    pub(super) repairing: bool,
    pub(super) recovery: Option<Recovery>,
}

#[derive(Debug, Default)]
pub(super) struct State {
    pub(super) manifest: Manifest,
    /// The last segment, unless it is sealed.
    pub(super) active: Option<SegmentWriter>,
    /// Where it ended at open, if the rows before that have not been read.
    pub(super) unlisted: Option<Position>,
    /// Garbage since the need for compaction was last judged.
    pub(super) new_garbage: u64,
    pub(super) compaction_error: Option<String>,
    /// Segments that automatic compaction leaves alone, as it has met damage there.
    pub(super) unfit: HashSet<u32>,
    /// A caller is compacting or adopting, and writers must not queue up behind that.
    pub(super) by_hand: bool,
}

impl State {
    /// Counts `bytes` of a segment as dead.
    pub(super) fn bury(&mut self, segment: u32, bytes: u64) {
        if let Some(part) = self.manifest.part_mut(segment) {
            part.dead = part.dead.saturating_add(bytes).min(part.bytes.max(1));
            self.new_garbage = self.new_garbage.saturating_add(bytes);
        }
    }
}

impl Core {
    pub(super) fn len(&self) -> u64 {
        self.keys.len()
    }

    pub(super) fn recovery(&self) -> Option<&Recovery> {
        self.recovery.as_ref()
    }

    pub(super) fn manifest(&self) -> Result<Manifest> {
        match self.folder.access() {
            Access::Read => Manifest::read(&self.folder, CURRENT),
            Access::Write => Ok(self.state.lock().manifest.clone()),
        }
    }

    /// Changes the manifest, on disk and then in memory, and returns its files.
    pub(super) fn save(
        &self,
        state: &mut State,
        change: impl FnOnce(&mut Manifest),
    ) -> Result<Vec<File>> {
        self.folder.begin_write()?;
        let mut manifest = state.manifest.clone();
        change(&mut manifest);
        manifest.last = match &state.active {
            Some(active) => LastSegment::Open { synced: active.appender.synced().offset },
            None => LastSegment::Sealed,
        };
        let files = manifest.write(&self.folder)?;
        state.manifest = manifest;
        self.judge(state);
        Ok(files)
    }

    /// For a step after the point of no return. If it fails, only a recovery can finish it.
    pub(super) fn or_poison<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error| self.folder.dir().poison(error))
    }

    pub(super) fn stats(&self) -> Result<StoreStats> {
        let manifest = self.manifest()?;
        let (live_bytes, garbage_bytes) = super::compact::totals(manifest.parts());
        Ok(StoreStats {
            len: self.len(),
            bytes_on_disk: self.folder.allocated()?,
            live_bytes,
            garbage_bytes,
            segments: manifest.parts().len() as u64,
            trie: self.keys.0.stats()?,
            compaction_error: self.state.lock().compaction_error.clone(),
        })
    }
}

impl Durable for Core {
    fn folder(&self) -> Option<&Folder> {
        Some(&self.folder)
    }

    fn open_read_only(&self, dir: Dir) -> Result<Self> {
        Self::open(dir, self.folder.identity().schema.kind, Intent::Read, &self.options)
    }

    fn flush(&self) -> Result<()> {
        self.gate.pass(|| {
            let sync = self.state.lock().active.as_mut().and_then(|it| it.appender.begin_sync());
            // After the look, as a seal that failed may have left nothing to sync.
            self.folder.dir().check_healthy()?;
            let Some(sync) = sync else { return Ok(()) };
            sync.run()?;
            self.state.lock().active.as_mut().map(|active| active.appender.finish_sync(&sync));
            Ok(())
        })
    }

    fn close(&self) -> Result<()> {
        let Some(folder) = self.written_folder()? else { return Ok(()) };
        self.with_reserve(|| self.finish(folder))
    }
}

impl Core {
    fn finish(&self, folder: &Folder) -> Result<()> {
        self.keys.0.begin_write()?;
        let state = &mut *self.state.lock();
        state.active.as_mut().map_or(Ok(()), |active| active.appender.settle())?;
        self.litter.sweep()?;
        // Once compaction has dropped what was deleted, the tables are short and this is quick.
        let (live, dead) = super::compact::totals(state.manifest.parts());
        if self.keys.0.is_sparse() && dead <= live && !self.repairing {
            self.rebuild(state, 0, &mut Report::default())?;
        }
        self.save(state, |_| ())?.iter().for_each(File::mark_changed);
        folder.close(self.keys.0.park()?)
    }
}

#[derive(Debug)]
pub(super) struct Engine {
    core: Arc<Core>,
    /// Runs only while there is something to compact.
    compactor: Mutex<Option<JoinHandle<()>>>,
    closing: Arc<AtomicBool>,
}

impl Engine {
    pub(super) fn open(dir: Dir, kind: Kind, intent: Intent, options: &Options) -> Result<Self> {
        let core = Arc::new(Core::open(dir, kind, intent, options)?);
        Ok(Self { core, compactor: Mutex::default(), closing: Arc::default() })
    }

    #[cold]
    fn start_compacting(&self, need: u8) {
        let mut helps = need == Need::Urgent as u8;
        if let Some(mut compactor) = self.compactor.try_lock()
            && compactor.as_ref().is_none_or(JoinHandle::is_finished)
        {
            let (core, closing) = (self.core.clone(), self.closing.clone());
            let run = move || while core.compact_as_needed() && !closing.load(Ordering::Relaxed) {};
            *compactor = sys::spawn(self.folder.path(), "lanetrie-compact", run).ok();
            helps |= compactor.is_none();
        }
        if helps {
            self.core.compact_as_needed();
        }
    }
}

impl Handle<Engine> {
    /// Comes after `count` writes, with no lock held.
    pub(super) fn after_writing(&self, count: u64) -> Result<()> {
        self.wrote(count)?;
        let engine = self.opened();
        match engine.need.load(Ordering::Relaxed) {
            need if need == Need::None as u8 => {}
            need => engine.start_compacting(need),
        }
        Ok(())
    }
}

impl Deref for Engine {
    type Target = Core;

    #[inline]
    fn deref(&self) -> &Core {
        &self.core
    }
}

impl Durable for Engine {
    fn folder(&self) -> Option<&Folder> {
        Some(&self.core.folder)
    }

    fn open_read_only(&self, dir: Dir) -> Result<Self> {
        Self::open(dir, self.folder.identity().schema.kind, Intent::Read, &self.options)
    }

    fn flush(&self) -> Result<()> {
        self.core.flush()
    }

    fn close(&self) -> Result<()> {
        self.closing.store(true, Ordering::Relaxed);
        let _ = self.compactor.lock().take().map(JoinHandle::join);
        self.core.close()
    }
}

/// The methods that the three faces add to the common ones.
macro_rules! store_methods {
    ($kind:ident) => {
        const DURABILITY: crate::Durability = crate::Durability::EveryWrite;
        const CREATES: bool = true;

        fn start(
            dir: crate::sys::Dir,
            intent: crate::folder::Intent,
            options: &crate::Options,
        ) -> crate::Result<super::engine::Engine> {
            super::engine::Engine::open(dir, crate::folder::Kind::$kind, intent, options)
        }

        crate::durable::common_methods!();

        /// Frees the space of all that was overwritten or deleted, while reads and writes go on.
        ///
        /// It takes a few segments at a time, so it needs spare disk for about one. Blobs are
        /// never copied. This also happens by itself; see
        /// [`Options::garbage_share`](crate::Options::garbage_share). The trie, some 36 bytes a
        /// key, shrinks at the next close, if most keys are gone.
        ///
        /// # Errors
        ///
        /// [`Damaged`](crate::Error::Damaged) if a record that must be moved is. Nothing is lost.
        pub fn compact(&self) -> crate::Result<crate::Compaction> {
            self.engine.writing()?.compact(None)
        }

        /// As [`compact`](Self::compact), for the segments with the most garbage, until their
        /// live data would pass `bytes`. It takes at least one, if any has garbage.
        pub fn compact_part(&self, bytes: u64) -> crate::Result<crate::Compaction> {
            self.engine.writing()?.compact(Some(bytes))
        }

        /// Takes over the compaction of a backup, so that the work can be done elsewhere: make a
        /// [`backup`](Self::backup) with this handle, [`compact`](Self::compact) it, and adopt it.
        ///
        /// The compacted segments are copied in and replace those they were made from, while
        /// reads and writes go on. What was written or deleted since the backup stands.
        ///
        /// # Errors
        ///
        /// [`Mismatch`](crate::Error::Mismatch) if `dir` is not a backup of this store.
        /// [`Diverged`](crate::Error::Diverged) if anything was put or deleted in it, or if this
        /// store has been compacted since; set
        /// [`Options::garbage_share`](crate::Options::garbage_share) to 1 to rule that out.
        pub fn adopt(&self, dir: impl AsRef<std::path::Path>) -> crate::Result<crate::Compaction> {
            self.engine.writing()?.adopt(dir.as_ref())
        }

        /// Size and garbage. This lists the folder and walks the trie's branches.
        pub fn stats(&self) -> crate::Result<crate::StoreStats> {
            self.engine.reading()?.stats()
        }
    };
}
pub(super) use store_methods;
