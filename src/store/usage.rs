//! What is counted of each live segment. The counts are exact in memory. `CURRENT` has them as of
//! its last change, and a recovery counts again.

use super::expiry::Deadline;
use super::table::Row;

/// Where a segment stands in the order of records. Places only grow, and have gaps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place(pub(super) u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Usage {
    /// Its records and their blobs.
    pub(super) bytes: u64,
    /// The bytes of values that are out of date, and of tombstones that no compaction has looked at.
    pub(super) dead: u64,
    /// The bytes of tombstones that a compaction had to keep.
    pub(super) tombstones: u64,
    /// No value in it went out of date before writes went to this place. So it has none that the
    /// tombstones of an earlier place would hide. `None` while all its values count.
    pub(super) first_death: Option<Place>,
    /// No value in it that counts expires before this.
    pub(super) first_expiry: Option<Deadline>,
}

impl Usage {
    fn add_row(&mut self, row: &Row) {
        self.bytes = self.bytes.saturating_add(row.weight());
        self.add_expiry(row.expires);
    }

    pub(super) fn add_expiry(&mut self, deadline: Option<Deadline>) {
        self.first_expiry = Deadline::earlier(self.first_expiry, deadline);
    }

    /// Counts new records, whose tombstones are garbage from the start.
    pub(super) fn add_written(&mut self, rows: impl Iterator<Item = Row>) {
        for row in rows {
            self.add_row(&row);
            self.dead = self.dead.saturating_add(if row.is_put() { 0 } else { row.weight() });
        }
    }

    /// Counts records that a compaction has kept.
    pub(super) fn add_kept(&mut self, rows: impl Iterator<Item = Row>) {
        for row in rows {
            self.add_row(&row);
            self.tombstones =
                self.tombstones.saturating_add(if row.is_put() { 0 } else { row.weight() });
        }
    }

    /// Counts values that went out of date at `place` or later.
    pub(super) fn add_dead(&mut self, bytes: u64, place: Place) {
        self.dead = self.dead.saturating_add(bytes).min(self.bytes.max(1));
        self.first_death = Some(self.first_death.map_or(place, |first| first.min(place)));
    }

    /// Whether a tombstone at `place`, in a later segment, may hide one of its values.
    pub(super) fn needs_tombstones_at(&self, place: Place) -> bool {
        self.first_death.is_some_and(|first| first <= place)
    }

    pub(super) fn garbage(&self) -> u64 {
        self.dead.saturating_add(self.tombstones)
    }

    /// What a compaction would have to copy.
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
        self.live = self.live.wrapping_add(usage.bytes.saturating_sub(usage.garbage()));
        self.garbage = self.garbage.wrapping_add(usage.garbage());
    }

    pub(super) fn subtract(&mut self, usage: &Usage) {
        self.live = self.live.wrapping_sub(usage.bytes.saturating_sub(usage.garbage()));
        self.garbage = self.garbage.wrapping_sub(usage.garbage());
    }

    pub(super) fn bytes(self) -> u64 {
        self.live.saturating_add(self.garbage)
    }
}
