//! Deleting some of a segment's records, as expiry, eviction and `clear` do. They get tombstones
//! like any others, so recovery, backups and snapshots need not know of these.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::changes::Changes;
use super::expiry::Deadline;
use super::key::Space;
use super::location::{Location, Tag};
use super::manifest::SegmentId;
use super::record::Body;
use super::rewrite::Rewriter;
use super::stored::Stored;
use super::table::{Row, Table, for_rows};
use crate::error::Result;
use crate::report::Report;
use crate::segment::Segment;

impl Rewriter {
    /// Deletes the records of a segment that count and that `goes` picks, and says how many that was.
    /// They are of `spaces`, or else of any that holds the caller's keys. `stops` is told that number now
    /// and then.
    pub(super) fn cull(
        &self,
        id: SegmentId,
        spaces: Option<&BTreeSet<Space>>,
        stops: impl Fn(u64) -> bool,
        mut goes: impl FnMut(Location, &Row) -> bool,
    ) -> Result<u64> {
        let (folder, keys) = (self.view.folder(), self.view.keys());
        let open_end = self.head.lock().active().filter(|it| it.0 == id).map(|(_, end)| end);
        let segment = Arc::new(Segment::open(folder, id.name())?.sequential());
        let end = open_end.unwrap_or(segment.mark.synced);
        let table = Table::of(&segment, end, folder, &mut Report::default())?;
        let counts = |at: Location, row: Row| keys.has(row.fingerprint, at);
        let tags: Option<BTreeSet<_>> =
            spaces.and_then(|it| it.iter().copied().map(Tag::of).collect());
        let may_go = |row: &Row| {
            row.is_put() && tags.as_ref().is_none_or(|it| it.contains(&row.fingerprint.tag()))
        };
        let is_wanted = |space| spaces.map_or(space != Space::OWN, |it| it.contains(&space));
        let (mut rows, mut deleted) = (table.rows().filter(|(_, row)| may_go(row)).peekable(), 0);
        while rows.peek().is_some() && !stops(deleted) {
            let (mut picked, len) = (Vec::new(), self.head.group_len(spaces.is_some()));
            for_rows(keys, rows.by_ref().take(len), |at, row| {
                if counts(at, row)? && goes(at, &row) {
                    // A damaged record is left to a repair, as its key is not known.
                    let stored = Report::default().note(Stored::at(&segment, at.offset.into()))?;
                    let key = stored.map(|stored| stored.key).filter(|key| is_wanted(key.space));
                    picked.extend(key.map(|key| (at, row, key)));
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
        let deleted = self.cull(
            id,
            None,
            |_| false,
            |_, row| {
                let has_expired = row.expires.is_some_and(|deadline| deadline <= now);
                if !has_expired {
                    next = Deadline::earlier(next, row.expires);
                }
                has_expired
            },
        );
        self.catalog.add_expiry(id.number, if deleted.is_ok() { next } else { before });
        let (deleted, path) = (deleted?, self.view.folder().path());
        logging::debug!("dropped {deleted} expired keys of {}", path.display());
        Ok(())
    }
}
