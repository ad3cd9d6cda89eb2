//! The parts of a store that is open for writing, and the writes that all three faces share.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::cache::Cache;
use super::catalog::Catalog;
use super::checkpoint::{CHECKPOINT, Checkpointer};
use super::compactor::Compactor;
use super::encoder::Encoder;
use super::files::Files;
use super::head::Head;
use super::recent::RecentPuts;
use super::reserve::{Depth, Reserve};
use super::rewrite::{Compaction, Rewriter};
use super::table::OnDamage;
use super::view::View;
use crate::error::Result;
use crate::options::Options;

/// Each part keeps its state and its lock to itself.
#[derive(Debug)]
pub(super) struct Writer {
    pub(super) view: Arc<View>,
    pub(super) catalog: Arc<Catalog>,
    pub(super) files: Arc<Files>,
    pub(super) reserve: Arc<Reserve>,
    pub(super) head: Arc<Head>,
    pub(super) encoder: Encoder,
    pub(super) compactor: Arc<Compactor>,
    pub(super) checkpointer: Arc<Checkpointer>,
    pub(super) batch_open: AtomicBool,
    pub(super) recent_puts: RecentPuts,
}

impl Writer {
    pub(super) fn new(
        view: &Arc<View>,
        catalog: Catalog,
        options: &Options,
        on_damage: OnDamage,
    ) -> Self {
        let (folder, catalog) = (view.folder(), Arc::new(catalog));
        let files = Arc::new(Files::new(folder, view.segments()));
        let reserve = Arc::new(Reserve::new(view, &catalog, options.segment_size));
        let head = Arc::new(Head::new(view, &catalog, &files, &reserve));
        let rewriter = Rewriter::new(view, &catalog, &files, &head, on_damage);
        let compactor = Arc::new(Compactor::new(
            folder,
            &catalog,
            &head,
            &reserve,
            rewriter,
            options.garbage_share,
        ));
        let checkpointer = Checkpointer::new(folder, &catalog, &head, &compactor).into();
        let cache = options.max_bytes.map(|it| Cache::new(it, view, &catalog, &files, &compactor));
        let encoder = Encoder::new(view, &catalog, &reserve, cache, options);
        Self {
            view: view.clone(),
            catalog,
            files,
            reserve,
            head,
            encoder,
            compactor,
            checkpointer,
            batch_open: false.into(),
            recent_puts: RecentPuts::default(),
        }
    }

    /// Runs a write, which holds no lock when it returns. It may be run again if the disk is full.
    #[inline]
    pub(super) fn retrying<T>(
        &self,
        only_deletes: bool,
        write: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        if only_deletes { self.making_room(write) } else { self.reserve.between_loans(write) }
    }

    /// Comes after writes, with no lock held: starts or does the upkeep that they have made due.
    #[inline]
    pub(super) fn keep_up(&self) {
        self.compactor.after_writing();
        self.view.keys().help_out();
    }

    /// Runs `delete` again and again while the disk is full and more room can be made: from the
    /// reserve's share for tombstones, then by compacting, then from what else the reserve has.
    pub(super) fn making_room<T>(&self, mut delete: impl FnMut() -> Result<T>) -> Result<T> {
        self.reserve.guard_from_delete();
        let mut may_compact = true;
        loop {
            let error = match delete() {
                Err(error) if self.reserve.would_help(&error) => error,
                result => return result,
            };
            if self.reserve.spend(Depth::Tombstones)? {
                continue;
            }
            if may_compact {
                let before = self.catalog.totals().bytes();
                self.compactor.compact_what_can_be();
                may_compact = self.catalog.totals().bytes() < before;
            } else if !self.reserve.spend(Depth::Compaction)? {
                return Err(error);
            }
        }
    }

    /// For a caller: drops what has expired, and then compacts as [`Compactor::compact`] does.
    pub(super) fn compact(&self, budget: Option<u64>) -> Result<Compaction> {
        let dropped = self.making_room(|| self.compactor.drop_expired(|| true));
        // The thread may have ended, as it saw no deadline meanwhile.
        self.compactor.watch_deadlines();
        dropped?;
        self.compactor.compact(budget)
    }

    /// Syncs all and marks the store clean. The compactor has stopped.
    pub(super) fn close(&self) -> Result<()> {
        self.reserve.if_need_be(|| {
            self.view.keys().begin_write()?;
            self.head.lock().settle()?;
            self.files.remove_all()?;
            self.catalog.close()?;
            self.view.folder().mark_changed(CHECKPOINT);
            self.view.keys().close()
        })
    }
}
