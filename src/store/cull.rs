//! Deleting some of a segment's records, as expiry and eviction do. They get tombstones like any
//! others, so recovery, backups and snapshots need not know of either.

use std::sync::Arc;

use super::changes::Changes;
use super::expiry::Deadline;
use super::location::Location;
use super::manifest::SegmentId;
use super::record::Body;
use super::removal::GROUP;
use super::rewrite::Rewriter;
use super::stored::Stored;
use super::table::{Row, Table, for_rows};
use crate::error::Result;
use crate::report::Report;
use crate::segment::Segment;

impl Rewriter {
    /// Deletes the records of a segment that count and that `goes` picks, and says how many that was.
    pub(super) fn cull(
        &self,
        id: SegmentId,
        mut goes: impl FnMut(Location, &Row) -> bool,
    ) -> Result<u64> {
        let (folder, keys) = (self.view.folder(), self.view.keys());
        let open_end = self.head.lock().active().filter(|it| it.0 == id).map(|(_, end)| end);
        let segment = Arc::new(Segment::open(folder, id.name())?.sequential());
        let end = open_end.unwrap_or(segment.mark.synced);
        let table = Table::of(&segment, end, folder, &mut Report::default())?;
        let counts = |at: Location, row: Row| Ok(keys.all(row.fingerprint)?.contains(&at));
        let (mut rows, mut deleted) = (table.rows().filter(|(_, row)| row.is_put()).peekable(), 0);
        while rows.peek().is_some() {
            let mut picked = Vec::new();
            for_rows(keys, rows.by_ref().take(GROUP), |at, row| {
                if counts(at, row)? && goes(at, &row) {
                    // A damaged record is left to a repair, as its key is not known.
                    let stored = Report::default().note(Stored::at(&segment, at.offset.into()))?;
                    picked.extend(stored.map(|stored| (at, row, stored.key)));
                }
                Ok(())
            })?;
            let (mut head, mut changes) = (self.head.lock(), Changes::default());
            for (at, row, key) in picked {
                if counts(at, row)? {
                    changes.push(keys, key, &Body::TOMBSTONE);
                }
            }
            head.commit(&changes, &mut self.files.drafts())?;
            deleted += changes.count();
        }
        Ok(deleted)
    }

    /// Deletes the records of a segment that had expired by `now`.
    pub(super) fn drop_expired(&self, id: SegmentId, now: Deadline) -> Result<()> {
        // Records that are appended meanwhile count their own deadlines.
        let (before, mut next) = (self.catalog.take_first_expiry(id.number), None);
        let deleted = self.cull(id, |_, row| {
            let has_expired = row.expires.is_some_and(|deadline| deadline <= now);
            if !has_expired {
                next = Deadline::earlier(next, row.expires);
            }
            has_expired
        });
        self.catalog.add_expiry(id.number, if deleted.is_ok() { next } else { before });
        let (deleted, path) = (deleted?, self.view.folder().path());
        logging::debug!("dropped {deleted} expired keys of {}", path.display());
        Ok(())
    }
}
