//! Deleting values that have expired, and the records of cleared keyspaces.

use std::sync::Arc;

use super::Compactor;
use crate::error::{Error, Result};
use crate::store::expiry::Deadline;
use crate::store::manifest::Listed;
use crate::store::rewrite::{Compaction, Rewriter};

impl Compactor {
    /// A backup stays as it was made.
    pub(super) fn may_drop(&self) -> bool {
        !self.view.folder().state().backup && self.view.folder().check_writable().is_ok()
    }

    /// Deletes the records of cleared keyspaces, for as long as `goes_on` says before each step.
    pub(in crate::store) fn drop_cleared(
        self: &Arc<Self>,
        goes_on: impl Fn() -> bool,
    ) -> Result<()> {
        while self.view.has_cleared_spaces() && self.may_drop() && goes_on() {
            self.making_room(|| self.purge_step(&self.rewriter.lock()))?;
        }
        Ok(())
    }

    /// A segment that this leaves mostly dead is compacted at once, so tombstones never add much.
    pub(super) fn purge_step(&self, rewriter: &Rewriter) -> Result<()> {
        let culled = self.purge.step(rewriter, || self.is_closed())?;
        let is_worth_it = |it: &Listed| {
            it.usage.dead_share() > 0.5 && it.usage.dead > self.reserve.segment_size() / 8
        };
        let Some(segment) = culled.filter(is_worth_it) else { return Ok(()) };
        match self.rewrite(rewriter, &[segment], &mut Compaction::default()) {
            // It may fit once more of it has gone.
            Err(error) if self.reserve.would_help(&error) => Ok(()),
            rewritten => rewritten,
        }
    }

    /// Deletes what has expired, a segment at a time, for as long as `goes_on` says after each.
    pub(in crate::store) fn drop_expired(&self, goes_on: impl Fn() -> bool) -> Result<()> {
        let now = Deadline::now();
        let next = || self.catalog.first_expiry().filter(|it| it.0 <= now && self.may_drop());
        // Writers may add values that have expired already, so there has to be an end.
        for _ in 0..=self.catalog.count_segments() {
            // First, as a segment has no deadline while another thread goes through it.
            let rewriter = self.rewriter.lock();
            let Some((_, segment)) = next() else { break };
            match rewriter.drop_expired(segment.id, now) {
                Err(error @ Error::Damaged(_)) => self.note_failure(&[segment], &error),
                dropped => dropped?,
            }
            drop(rewriter);
            if !goes_on() {
                break;
            }
        }
        Ok(())
    }
}
