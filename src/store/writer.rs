//! The parts of a store that is open for writing, and the writes that all three faces share.

use std::sync::Arc;

use super::cache::Cache;
use super::catalog::Catalog;
use super::checkpoint::{CHECKPOINT, Checkpointer};
use super::compactor::Compactor;
use super::encoder::Encoder;
use super::files::Files;
use super::head::{Head, HeadGuard};
use super::recent::RecentPuts;
use super::registry::{COPIES, MAX_NAME};
use super::reserve::Reserve;
use super::rewrite::{Compaction, Rewriter};
use super::table::OnDamage;
use super::view::View;
use crate::error::{Error, Result};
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
            view,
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
        if only_deletes {
            self.compactor.making_room(write)
        } else {
            self.reserve.between_loans(write)
        }
    }

    /// Comes after `count` writes, with no lock held: starts or does the upkeep that they have made due.
    #[inline]
    pub(super) fn keep_up(&self, count: u64) {
        self.compactor.after_writing(count);
        self.view.keys().help_out();
    }

    /// Runs `change` on the registry. In a cache there is room for that first.
    pub(super) fn change_registry<T>(
        &self,
        only_deletes: bool,
        change: impl Fn(&mut HeadGuard) -> Result<T>,
    ) -> Result<T> {
        let mut drafts = self.files.drafts();
        if let Some(limit) = self.view.folder().size_limit() {
            let bytes = (COPIES.len() * (self.view.registry()?.encode().len() + MAX_NAME)) as u64;
            let made_room = self.encoder.make_room(bytes, &mut drafts);
            if !only_deletes {
                // It is never evicted, and must fit in a segment.
                Error::check_size("the list of this cache's keyspaces", bytes, limit / 64)?;
                made_room?;
            }
        }
        self.retrying(only_deletes, || change(&mut self.head.lock()))
    }

    /// Deletes the records that have expired, and those of cleared keyspaces.
    pub(super) fn drop_unwanted(&self) -> Result<()> {
        // Other threads may go on clearing, so there has to be an end.
        let cleared = || self.view.registry().map(|it| it.cleared().clone()).unwrap_or_default();
        let before = cleared();
        let dropped = self.compactor.drop_cleared(|| !cleared().is_disjoint(&before));
        let dropped =
            dropped.and(self.compactor.making_room(|| self.compactor.drop_expired(|| true)));
        // The thread may have ended, as it saw no deadline meanwhile.
        self.compactor.watch_deadlines();
        dropped
    }

    /// For a caller: does that, and then compacts as [`Compactor::compact`] does.
    pub(super) fn compact(&self, budget: Option<u64>) -> Result<Compaction> {
        match self.drop_unwanted() {
            // All else can still be compacted.
            Err(damage @ crate::Error::Damaged(_)) => {
                self.compactor.compact(budget).and(Err(damage))
            }
            dropped => dropped.and_then(|()| self.compactor.compact(budget)),
        }
    }

    /// Syncs all and marks the store clean. The compactor has stopped.
    pub(super) fn close(&self) -> Result<()> {
        self.reserve.if_need_be(|| {
            self.view.keys().begin_write()?;
            self.head.lock().settle()?;
            self.files.remove_all()?;
            self.catalog.close()?;
            let folder = self.view.folder();
            if folder.state().settled.is_some() {
                folder.mark_changed(CHECKPOINT);
            } else {
                folder.remove(CHECKPOINT)?;
            }
            self.view.keys().close()
        })
    }
}
