//! When to compact, and which segments.

use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::engine::{Core, State};
use super::manifest::Part;
use crate::error::{Error, Result};

/// More small segments than this are merged, garbage or not.
const MOST_SMALL: usize = 128;

/// What a compaction or an adoption did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Compaction {
    /// How many segments were replaced.
    pub segments: u64,
    /// The size of the records and blobs that were dropped.
    pub freed_bytes: u64,
}

impl Compaction {
    pub(super) fn add(&mut self, other: &Self) {
        self.segments += other.segments;
        self.freed_bytes += other.freed_bytes;
    }
}

pub(super) enum Need {
    None,
    Due,
    /// The background thread has fallen behind, so writers compact too, and so slow down.
    Urgent,
}

/// Live and dead bytes.
pub(super) fn totals(parts: &[Part]) -> (u64, u64) {
    let add = |(live, dead): (u64, u64), part: &Part| {
        (live.saturating_add(part.live()), dead.saturating_add(part.dead))
    };
    parts.iter().fold((0, 0), add)
}

fn worst_first(parts: &[Part]) -> Vec<Part> {
    let mut parts: Vec<_> = parts.iter().filter(|part| part.dead > 0).copied().collect();
    parts.sort_by(|a, b| b.garbage_share().total_cmp(&a.garbage_share()));
    parts
}

/// How many of `parts` have no more than `live` bytes to move and `all` to look at. At least one.
fn fitting(parts: &[Part], live: u64, all: u64) -> usize {
    let mut sums = (0_u64, 0_u64);
    let fits = |part: &&Part| {
        sums = (sums.0.saturating_add(part.live()), sums.1.saturating_add(part.bytes));
        sums.0 <= live && sums.1 <= all
    };
    parts.iter().take_while(fits).count().max(1).min(parts.len())
}

/// The right to compact, taken by a caller.
pub(super) struct ByHand<'a> {
    core: &'a Core,
    _compacting: MutexGuard<'a, ()>,
}

impl Drop for ByHand<'_> {
    fn drop(&mut self) {
        self.core.set_by_hand(false);
    }
}

/// The segments that automatic compaction may take.
fn fit(state: &State) -> Vec<Part> {
    state
        .manifest
        .parts()
        .iter()
        .filter(|part| !state.unfit.contains(&part.number))
        .copied()
        .collect()
}

impl Core {
    pub(super) fn by_hand(&self) -> ByHand<'_> {
        let _compacting = self.compacting.lock();
        self.set_by_hand(true);
        ByHand { core: self, _compacting }
    }

    fn set_by_hand(&self, by_hand: bool) {
        let state = &mut *self.state.lock();
        state.by_hand = by_hand;
        self.judge(state);
    }

    /// The small sealed segments.
    fn small(&self, state: &State) -> Vec<Part> {
        let is_active =
            |part: &Part| state.active.as_ref().is_some_and(|it| it.number == part.number);
        let mut parts = fit(state);
        parts.retain(|part| part.bytes < self.reserve.segment_size() / 16 && !is_active(part));
        parts
    }

    fn need(&self, state: &State) -> Need {
        let (limit, size) = (self.options.garbage_share, self.options.segment_size);
        let (live, dead) = totals(&fit(state));
        let share = dead as f64 / (live as f64 + dead as f64);
        if limit >= 1.0 || state.by_hand {
            Need::None
        } else if dead > size && share > limit + (1.0 - limit) / 5.0 {
            Need::Urgent
        } else if dead > size / 8 && share > limit || self.small(state).len() > MOST_SMALL {
            Need::Due
        } else {
            Need::None
        }
    }

    pub(super) fn judge(&self, state: &mut State) {
        state.new_garbage = 0;
        self.need.store(self.need(state) as u8, Ordering::Relaxed);
    }

    pub(super) fn judge_now_and_then(&self, state: &mut State) {
        if state.new_garbage > self.options.segment_size / 32 {
            self.judge(state);
        }
    }

    /// How many of `parts` one rewrite takes.
    fn round(&self, parts: &[Part]) -> usize {
        let size = self.reserve.segment_size();
        fitting(parts, size, size * 4).min(1024)
    }

    /// Makes one round if that is due, and says whether it did.
    pub(super) fn compact_as_needed(&self) -> bool {
        let Some(_compacting) = self.compacting.try_lock_for(Duration::from_millis(500)) else {
            return false;
        };
        let mut state = self.state.lock();
        self.judge(&mut state);
        if let Need::None = self.need(&state) {
            return false;
        }
        let mut parts = self.small(&state);
        if parts.len() <= MOST_SMALL {
            parts = worst_first(&fit(&state));
            let worth_it = |part: &&Part| part.garbage_share() > self.options.garbage_share;
            parts.truncate(parts.iter().take_while(worth_it).count().max(1));
        }
        drop(state);
        parts.truncate(self.round(&parts));
        let error = self.rewrite_round(&parts, &mut Compaction::default()).err();
        let state = &mut *self.state.lock();
        if let Some(Error::Damaged(damage)) = &error {
            // If the damage is in none of them, it is in a table that they all need.
            let is_hit = |part: &Part| self.folder.path_of(part.name()) == damage.path;
            let all = !parts.iter().any(is_hit);
            state.unfit.extend(parts.iter().filter(|it| all || is_hit(it)).map(|it| it.number));
        }
        if let Some(error) = &error {
            // Until there is more garbage.
            self.need.store(Need::None as u8, Ordering::Relaxed);
            state.compaction_error = Some(error.to_string());
        }
        error.is_none()
    }

    /// Compacts all that has garbage, or the worst of it with up to `budget` live bytes.
    pub(super) fn compact(&self, budget: Option<u64>) -> Result<Compaction> {
        self.folder.check_writable()?;
        let (_compacting, mut done) = (self.by_hand(), Compaction::default());
        loop {
            let freed = done.freed_bytes;
            match self.compact_once(budget, &mut done) {
                // What did not fit may do so now.
                Err(error) if error.is_disk_full() && done.freed_bytes > freed => {}
                result => break result?,
            }
        }
        if done.segments > 0 {
            self.refill_reserve();
        }
        Ok(done)
    }

    /// Passes over segments for which the disk has no room, and fails only at the end.
    fn compact_once(&self, budget: Option<u64>, done: &mut Compaction) -> Result<()> {
        let state = self.state.lock();
        let mut parts = state.manifest.parts().to_vec();
        if let Some(budget) = budget {
            parts = worst_first(&parts);
            parts.truncate(fitting(&parts, budget, u64::MAX));
        } else {
            // Oldest first, so that each tombstone has outlived its value when its turn comes.
            let small = self.small(&state);
            let merged = |part: &Part| small.len() > 1 && small.contains(part);
            parts.retain(|part| part.dead > 0 || part.tombstones > 0 || merged(part));
        }
        drop(state);

        let (mut result, mut rest) = (Ok(()), &parts[..]);
        while let Some(round) = rest.split_off(..self.round(rest)).filter(|it| !it.is_empty()) {
            match self.rewrite_round(round, done) {
                Err(error) if error.is_disk_full() => result = Err(error),
                other => other?,
            }
        }
        result
    }
}
