//! A store as a check or a backup sees it, while this process or another writes.

use super::catalog::Catalog;
use super::current::{CURRENT, read_manifest};
use super::manifest::{LastSegment, Manifest, SegmentId};
use super::stored::key_in;
use super::table::Table;
use super::view::View;
use crate::error::Result;
use crate::folder::{Kind, Progress, same};
use crate::report::Report;
use crate::segment::{Position, Segment};
use crate::sys::Access;

#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub(super) view: &'a View,
    /// A writer need not read `CURRENT`.
    pub(super) catalog: Option<&'a Catalog>,
}

impl Source<'_> {
    pub(super) fn manifest(self) -> Result<Manifest> {
        self.catalog
            .map_or_else(|| read_manifest(self.view.folder(), CURRENT), |it| Ok(it.manifest()))
    }

    /// Opens a live segment, and says how far it is committed.
    pub(super) fn committed(self, id: SegmentId) -> Result<(Segment, Position)> {
        // Before the mark: if the tail has moved on by now, the mark will say sealed.
        let (folder, tail) = (self.view.folder(), self.view.keys().tail());
        let at_rest = folder.access() == Access::Read && folder.read_state()?.clean;
        let segment = Segment::open(folder, id.name())?.sequential();
        same(segment.path(), "identity", segment.mark.first, id.identity)?;
        let mut end = segment.mark.synced;
        if !segment.mark.sealed && !at_rest && tail.segment == id.number {
            end.offset = end.offset.max(tail.offset.into());
        }
        Ok((segment, end))
    }

    /// The same, unless a writer has compacted the segment away.
    pub(super) fn committed_if_live(self, id: SegmentId) -> Result<Option<(Segment, Position)>> {
        match self.committed(id) {
            Err(_) if self.manifest().is_ok_and(|now| !now.has(id.number.into())) => Ok(None),
            opened => opened.map(Some),
        }
    }

    /// The committed rows of a segment, unless it has been compacted away.
    pub(super) fn live_table(self, id: SegmentId) -> Result<Option<Table>> {
        let Some((segment, end)) = self.committed_if_live(id)? else { return Ok(None) };
        Table::of(&segment.into(), end, self.view.folder(), &mut Report::default()).map(Some)
    }

    /// A segment is sealed before another follows it. If not, this is an earlier copy of it.
    pub(super) fn check_sealed_or_last(self, segment: &Segment) -> Result<()> {
        if segment.mark.sealed
            || self.manifest()?.last().is_some_and(|id| id.name() == segment.name)
        {
            return Ok(());
        }
        match Segment::open(self.view.folder(), segment.name) {
            Ok(now) if !now.mark.sealed => Err(self.view.folder().other_age(segment.name)),
            _ => Ok(()),
        }
    }

    /// The id that the next object will get.
    pub(super) fn next_id(self) -> Result<u64> {
        if let Some(catalog) = self.catalog {
            return Ok(catalog.next_id());
        }
        loop {
            // The manifest knows only of the ids before the last segment.
            let manifest = self.manifest()?;
            let Some(last) = manifest.last() else { return Ok(manifest.summary.next_id) };
            let Some(table) = self.live_table(last)? else { continue };
            return Ok(self.listed_next_id(&manifest, None)?.max(table.next_id));
        }
    }

    /// The next id according to `manifest`. In format 1 a backup's could be too low, and stayed so
    /// in a store that was restored from it. So there the keys are read.
    pub(super) fn listed_next_id(
        self,
        manifest: &Manifest,
        open_end: Option<Position>,
    ) -> Result<u64> {
        let (folder, mut next_id, mut ignored) =
            (self.view.folder(), manifest.summary.next_id, Report::default());
        if folder.identity().schema.kind != Kind::ObjectStore
            || manifest.summary.last != LastSegment::Unknown
        {
            return Ok(next_id);
        }
        for id in manifest.segments() {
            let Some(segment) = ignored.note(Segment::open(folder, id.name()))? else { continue };
            let end = open_end.filter(|_| !segment.mark.sealed).unwrap_or(segment.mark.synced);
            let segment = segment.into();
            for (at, _) in Table::of(&segment, end, folder, &mut ignored)?.rows() {
                let id = |checked| {
                    let ((_, key), _) = key_in(&segment, at.offset.into(), checked).ok()?;
                    Some(u64::from_le_bytes(key[..].try_into().ok()?))
                };
                if id(false) >= Some(next_id)
                    && let Some(id) = id(true)
                {
                    next_id = next_id.max(id.saturating_add(1));
                }
            }
        }
        Ok(next_id)
    }

    /// How far the writer has come, which is made durable.
    pub(super) fn synced_progress(self) -> Result<Progress> {
        let folder = self.view.folder();
        loop {
            let (manifest, header) = (self.manifest()?, folder.current_state()?);
            folder.sync_for_backup(CURRENT)?;
            let Some(last) = manifest.last() else {
                return Ok(manifest.summary.progress(&header, None));
            };
            let Some((segment, end)) = self.committed_if_live(last)? else { continue };
            let synced = folder.sync_for_backup(last.name());
            if synced.is_ok() || self.manifest()?.has(last.number.into()) {
                let open_end = (!segment.mark.sealed).then_some(end.offset);
                return synced.map(|()| manifest.summary.progress(&header, open_end));
            }
        }
    }
}
