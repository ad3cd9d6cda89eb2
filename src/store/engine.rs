//! An open store: what reads it, and unless it is read-only, what writes it.

use std::path::Path;
use std::sync::Arc;

use super::current::{self, CURRENT};
use super::rewrite::Compaction;
use super::scan::Order;
use super::source::Source;
use super::stored::Stored;
use super::usage::Totals;
use super::view::View;
use super::writer::Writer;
use super::{backup, recover, repair, verify};
use crate::durable::{Durable, Handle, back_up};
use crate::error::{Error, Result};
use crate::folder::{Folder, Intent, Kind, Schema};
use crate::mapped::TrieStats;
use crate::options::Options;
use crate::report::{Backup, Recovery, Report};
use crate::sys::Dir;

/// The size of a [`KvStore`](crate::KvStore), [`ObjectStore`](crate::ObjectStore) or
/// [`ContentStore`](crate::ContentStore).
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct StoreStats {
    /// The number of objects, or of keys in the unnamed keyspace.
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
pub(super) struct Engine {
    view: Arc<View>,
    writer: Option<Writer>,
    options: Options,
    recovery: Option<Recovery>,
}

impl Engine {
    pub(super) fn open(dir: Dir, kind: Kind, intent: Intent, options: &Options) -> Result<Self> {
        let folder = Folder::open(dir, Schema::sized(kind, 0, 0), intent, options.budget())?;
        let is_for_use = matches!(intent, Intent::Create | Intent::Write);
        let options = &options.for_store(is_for_use && kind != Kind::ObjectStore);
        let folder = folder.with_size_limit(options.max_bytes);
        let view = Arc::new(View::new(folder.into(), options));
        let (writer, recovery) = match intent {
            Intent::Read => recover::open_reader(&view).map(|()| (None, None))?,
            Intent::Repair => {
                repair::repair(&view, options).map(|(writer, done)| (Some(writer), Some(done)))?
            }
            _ => recover::open_writer(&view, options).map(|(writer, done)| (Some(writer), done))?,
        };
        if let Some(writer) = writer.as_ref().filter(|_| is_for_use) {
            writer.reserve.provide();
        }
        if let Some(writer) = &writer {
            view.keys().start_sweeping(Arc::downgrade(&writer.checkpointer) as _);
        }
        view.folder().announce()?;
        if let Some(writer) = writer.as_ref().filter(|_| is_for_use) {
            // A cache must open on a full disk too. The first put tries again, and reports the error.
            let _ = writer.encoder.make_room(0, &mut writer.files.drafts());
            writer.compactor.watch_deadlines();
        }
        Ok(Self { view, writer, options: options.clone(), recovery })
    }

    /// Opens another store of this type.
    fn open_other(&self, dir: Dir, intent: Intent) -> Result<Self> {
        Self::open(dir, self.view.folder().identity().schema.kind, intent, &self.options)
    }

    pub(super) fn writer(&self) -> Result<&Writer> {
        self.writer.as_ref().ok_or(Error::ReadOnly)
    }

    /// The writer, if it may still write.
    pub(super) fn healthy_writer(&self) -> Option<&Writer> {
        self.writer.as_ref().filter(|_| self.view.folder().check_writable().is_ok())
    }

    pub(super) fn source(&self) -> Source<'_> {
        Source { view: &self.view, catalog: self.writer.as_ref().map(|writer| &*writer.catalog) }
    }

    pub(super) fn len(&self) -> u64 {
        self.view.keys().len()
    }

    pub(super) fn recovery(&self) -> Option<&Recovery> {
        self.recovery.as_ref()
    }

    pub(super) fn verify(&self) -> Result<Report> {
        verify::verify(self.source())
    }

    pub(super) fn backup(&self, dest: &Path) -> Result<Backup> {
        let intent = Intent::Backup(self.view.folder().identity().for_backup()?);
        let (source, copy) = (self.source(), self.open_other(intent.open_dir(dest)?, intent)?);
        let (ours, theirs) = (self.healthy_writer(), copy.writer()?);
        let check = |update| backup::check_update(source, theirs, update);
        back_up(
            &copy,
            copy.view.folder(),
            || backup::origin(source),
            check,
            || backup::update(source, ours, theirs),
        )
    }

    pub(super) fn adopt(&self, dir: &Path) -> Result<Compaction> {
        self.view.folder().check_writable()?;
        backup::adopt(
            self.writer()?,
            self.open_other(Intent::Read.open_dir(dir)?, Intent::Read)?.source(),
        )
    }

    pub(super) fn stats(&self) -> Result<StoreStats> {
        let (folder, mut totals) = (self.view.folder(), Totals::default());
        let listed = match &self.writer {
            Some(writer) => writer.catalog.listed(),
            None => {
                current::read(folder, CURRENT).map(|it| it.manifest.listed(&it.usages).collect())?
            }
        };
        for segment in &listed {
            totals.add(&segment.usage);
        }
        Ok(StoreStats {
            len: self.len(),
            bytes_on_disk: folder.allocated()?,
            live_bytes: totals.live,
            garbage_bytes: totals.garbage,
            segments: listed.len() as u64,
            trie: self.view.keys().stats()?,
            compaction_error: self.writer.as_ref().and_then(|writer| writer.compactor.error()),
        })
    }
}

impl Durable for Engine {
    fn folder(&self) -> Option<&Folder> {
        Some(self.view.folder())
    }

    fn open_read_only(&self, dir: Dir) -> Result<Self> {
        self.open_other(dir, Intent::Read)
    }

    fn tidy(&self) {
        self.view.tidy();
    }

    fn flush(&self) -> Result<()> {
        self.writer.as_ref().map_or(Ok(()), |writer| writer.head.flush())
    }

    fn close(&self) -> Result<()> {
        let Some(writer) = &self.writer else { return Ok(()) };
        writer.compactor.stop();
        self.view.keys().finish_sweeping();
        self.written_folder()?.map_or(Ok(()), |_| writer.close())
    }
}

impl Handle<Engine> {
    #[inline(always)]
    pub(super) fn view(&self) -> Result<&View> {
        Ok(&self.reading()?.view)
    }

    #[inline]
    pub(super) fn writer(&self) -> Result<&Writer> {
        self.writing()?.writer()
    }

    /// What `open` makes of each key's record in a keyspace.
    pub(super) fn each<'a, T: 'a>(
        &'a self,
        keyspace: &'a str,
        open: impl Fn(&View, &Stored) -> Result<T> + 'a,
    ) -> impl Iterator<Item = Result<T>> + 'a {
        self.each_in_order(keyspace, Order::Files, open)
    }

    /// The same for a caller who will delete many. That must not take room which the disk may lack.
    pub(super) fn each_to_delete<'a, T: 'a>(
        &'a self,
        keyspace: &'a str,
        open: impl Fn(&View, &Stored) -> Result<T> + 'a,
    ) -> impl Iterator<Item = Result<T>> + 'a {
        let has_room = self.view().is_ok_and(View::has_room_for_another_trie);
        let order = if has_room { Order::Files } else { Order::Trie };
        self.each_in_order(keyspace, order, open)
    }

    fn each_in_order<'a, T: 'a>(
        &'a self,
        keyspace: &'a str,
        order: Order,
        open: impl Fn(&View, &Stored) -> Result<T> + 'a,
    ) -> impl Iterator<Item = Result<T>> + 'a {
        self.iterate(move |engine| {
            engine.view.each(keyspace, order, move |stored| open(&engine.view, stored))
        })
    }

    /// Comes after `count` writes, with no lock held.
    pub(super) fn after_writing(&self, count: u64) -> Result<()> {
        self.wrote(count)?;
        self.writer()?.keep_up(count);
        Ok(())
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

        /// Frees the space of all that was overwritten, deleted, cleared or has expired, while reads and writes go on.
        ///
        /// It takes a few segments at a time, so it needs spare disk for about one. Blobs are
        /// never copied. This also happens by itself; see
        /// [`Options::garbage_share`](crate::Options::garbage_share). A sparse trie shrinks too. A backup
        /// keeps what was cleared or has expired until something has been put or deleted in it.
        ///
        /// # Errors
        ///
        /// [`Damaged`](crate::Error::Damaged) if a record that must be moved is. Nothing is lost.
        pub fn compact(&self) -> crate::Result<crate::Compaction> {
            self.engine.writer()?.compact(None)
        }

        /// As [`compact`](Self::compact), for the segments with the most garbage, until their
        /// live data would pass `bytes`. It takes at least one, if any has garbage.
        pub fn compact_part(&self, bytes: u64) -> crate::Result<crate::Compaction> {
            self.engine.writer()?.compact(Some(bytes))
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
