//! When a compaction is due, and which segments it takes.

use super::manifest::Listed;
use super::usage::{Place, Totals};

/// More small segments than this are merged, garbage or not.
pub(super) const MOST_SMALL: u64 = 128;
/// Less garbage than this, or than an eighth of a segment, is not worth the syncs of a compaction.
const LEAST_GARBAGE: u64 = 512 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Need {
    None,
    Due,
    /// The background thread has fallen behind, so writers compact too, and so slow down.
    Urgent,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Policy {
    /// The share of garbage from which a store is compacted. With 1 it never is.
    pub(super) garbage_share: f64,
    /// The size that was asked for, and that which new segments get for now.
    pub(super) largest_segment: u64,
    pub(super) segment_size: u64,
}

/// How many of `segments` have no more than `live` bytes to move and `all` to look at. At least one.
fn fitting(segments: &[Listed], live: u64, all: u64) -> usize {
    let (mut to_move, mut to_read) = (0_u64, 0_u64);
    for (index, Listed { usage, .. }) in segments.iter().enumerate() {
        (to_move, to_read) =
            (to_move.saturating_add(usage.live()), to_read.saturating_add(usage.bytes));
        if to_move > live || to_read > all {
            return index.max(1);
        }
    }
    segments.len()
}

fn worst_first(mut segments: Vec<Listed>) -> Vec<Listed> {
    segments.retain(|it| it.usage.dead > 0);
    segments.sort_by(|a, b| b.usage.dead_share().total_cmp(&a.usage.dead_share()));
    segments
}

/// The oldest segments with `bytes` of kept tombstones, and those for whose sake they were kept.
/// That may be the whole store, but only each time that tombstones have become a fixed share of it.
fn to_free_tombstones(mut segments: Vec<Listed>, bytes: u64) -> Vec<Listed> {
    let (mut found, mut last) = (0_u64, Place::default());
    for Listed { place, usage, .. } in &segments {
        (found, last) = (found.saturating_add(usage.tombstones), *place);
        if found > bytes {
            break;
        }
    }
    segments.retain(|it| {
        it.place <= last && (it.usage.tombstones > 0 || it.usage.needs_tombstones_at(last))
    });
    segments
}

impl Policy {
    #[inline]
    pub(super) fn need(self, Totals { live, garbage }: Totals) -> Need {
        let (limit, size) = (self.garbage_share, self.largest_segment);
        if garbage <= LEAST_GARBAGE.min(size / 8) {
            return Need::None;
        }
        let share = garbage as f64 / (live as f64 + garbage as f64);
        if garbage > size && share > limit + (1.0 - limit) / 5.0 {
            Need::Urgent
        } else if share > limit {
            Need::Due
        } else {
            Need::None
        }
    }

    /// The small ones among `segments`, but for the `active` one.
    pub(super) fn small(self, segments: &[Listed], active: Option<u32>) -> Vec<Listed> {
        let is_small =
            |it: &&Listed| it.usage.bytes < self.segment_size / 16 && Some(it.id.number) != active;
        segments.iter().filter(is_small).copied().collect()
    }

    /// How many of `segments` one rewrite takes.
    pub(super) fn round(self, segments: &[Listed]) -> usize {
        fitting(segments, self.segment_size, self.segment_size * 4).min(1024)
    }

    /// Whether there is so little garbage that compacting it can wait for the store to calm down.
    pub(super) fn can_wait(self, totals: Totals) -> bool {
        totals.garbage <= self.largest_segment / 8
    }

    /// Of `segments`, which have garbage and are oldest first, those that automatic compaction takes.
    pub(super) fn pick(self, segments: Vec<Listed>) -> Vec<Listed> {
        let sum =
            |of: fn(&Listed) -> u64| segments.iter().fold(0, |sum, it| of(it).saturating_add(sum));
        let tombstones = sum(|it| it.usage.tombstones);
        if tombstones > sum(|it| it.usage.dead) {
            return to_free_tombstones(segments, tombstones / 2);
        }
        let mut worst = worst_first(segments);
        let worth_it = |it: &&Listed| it.usage.dead_share() > self.garbage_share;
        worst.truncate(worst.iter().take_while(worth_it).count().max(1));
        worst
    }

    /// All segments with garbage, and the small ones. They are oldest first, so that each tombstone
    /// has outlived its value when its turn comes.
    pub(super) fn pick_all(self, mut segments: Vec<Listed>, active: Option<u32>) -> Vec<Listed> {
        let merges = self.small(&segments, active).len() > 1;
        let is_small = |it: &Listed| merges && !self.small(&[*it], active).is_empty();
        segments.retain(|it| it.usage.garbage() > 0 || is_small(it));
        segments
    }

    /// The worst of `segments`, which have garbage, with up to `budget` live bytes.
    pub(super) fn pick_within(self, segments: Vec<Listed>, budget: u64) -> Vec<Listed> {
        let has_dead = segments.iter().any(|it| it.usage.dead > 0);
        let mut worst = if has_dead { worst_first(segments) } else { segments };
        worst.truncate(fitting(&worst, budget, u64::MAX));
        worst
    }
}
