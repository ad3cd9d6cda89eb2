//! What is counted of each live segment. The counts are exact in memory. `CURRENT` has them as of
//! its last change, and a recovery counts again.

use super::table::Row;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Usage {
    /// Its records and their blobs.
    pub(super) bytes: u64,
    /// Those of its bytes that a compaction might drop. Not zero if any value in it is out of date.
    pub(super) dead: u64,
    /// The bytes of tombstones that a compaction had to keep, and that are not counted as dead.
    pub(super) tombstones: u64,
}

impl Usage {
    /// Counts new records, whose tombstones are garbage from the start.
    pub(super) fn add_written(&mut self, rows: impl Iterator<Item = Row>) {
        for row in rows {
            self.bytes = self.bytes.saturating_add(row.weight());
            self.dead = self.dead.saturating_add(if row.is_put() { 0 } else { row.weight() });
        }
    }

    /// Counts records that a compaction has kept.
    pub(super) fn add_kept(&mut self, rows: impl Iterator<Item = Row>) {
        for row in rows {
            self.bytes = self.bytes.saturating_add(row.weight());
            self.tombstones += if row.is_put() { 0 } else { row.weight() };
        }
    }

    /// Counts values that are out of date.
    pub(super) fn add_dead(&mut self, bytes: u64) {
        self.dead = self.dead.saturating_add(bytes).min(self.bytes.max(1));
    }

    pub(super) fn live(&self) -> u64 {
        self.bytes.saturating_sub(self.dead)
    }

    pub(super) fn dead_share(&self) -> f64 {
        self.dead as f64 / self.bytes.max(1) as f64
    }
}

/// The sum of several segments' usage.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Totals {
    pub(super) live: u64,
    pub(super) garbage: u64,
}

impl Totals {
    pub(super) fn add(&mut self, usage: &Usage) {
        self.live = self.live.wrapping_add(usage.live());
        self.garbage = self.garbage.wrapping_add(usage.dead);
    }

    pub(super) fn subtract(&mut self, usage: &Usage) {
        self.live = self.live.wrapping_sub(usage.live());
        self.garbage = self.garbage.wrapping_sub(usage.dead);
    }

    pub(super) fn bytes(self) -> u64 {
        self.live.saturating_add(self.garbage)
    }
}
