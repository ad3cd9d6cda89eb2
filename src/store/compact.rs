//! When to compact, and which segments.

use std::sync::atomic::Ordering;

use super::engine::{Core, State};
use super::manifest::Part;
use crate::error::Result;

/// More small segments than this are merged, garbage or not.
const MOST_SMALL: usize = 128;

/// What a compaction or an adoption did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Compaction {
    /// How many segments were replaced.
    pub segments: u64,
    /// The size of the records and blobs that were dropped.
    pub freed_bytes: u64,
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

impl Core {
    /// The small sealed segments.
    fn small<'a>(&self, state: &'a State) -> impl Iterator<Item = &'a Part> + use<'a> {
        let (parts, size) = (state.manifest.parts(), self.options.segment_size);
        let sealed = &parts[..parts.len().saturating_sub(state.active.is_some().into())];
        sealed.iter().filter(move |part| part.bytes < size / 16)
    }

    fn need(&self, state: &State) -> Need {
        let (limit, (live, dead)) = (self.options.garbage_share, totals(state.manifest.parts()));
        let share = dead as f64 / (live as f64 + dead as f64);
        match dead > self.options.segment_size / 8 {
            _ if limit >= 1.0 => Need::None,
            true if share > limit + (1.0 - limit) / 5.0 && dead > self.options.segment_size => {
                Need::Urgent
            }
            true if share > limit => Need::Due,
            _ if self.small(state).count() > MOST_SMALL => Need::Due,
            _ => Need::None,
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
        fitting(parts, self.options.segment_size, self.options.segment_size * 4).min(1024)
    }

    /// Makes one round if that is due, and says whether it did.
    pub(super) fn compact_as_needed(&self) -> bool {
        let _compacting = self.compacting.lock();
        let mut state = self.state.lock();
        self.judge(&mut state);
        if let Need::None = self.need(&state) {
            return false;
        }
        let mut parts: Vec<_> = self.small(&state).copied().collect();
        if parts.len() <= MOST_SMALL {
            parts = worst_first(state.manifest.parts());
            let worth_it = |part: &&Part| part.garbage_share() > self.options.garbage_share;
            parts.truncate(parts.iter().take_while(worth_it).count().max(1));
        }
        drop(state);
        let error = self.rewrite(&parts[..self.round(&parts)]).err();
        if error.is_some() {
            // Until there is more garbage.
            self.need.store(Need::None as u8, Ordering::Relaxed);
        }
        self.state.lock().compaction_error = error.as_ref().map(ToString::to_string);
        error.is_none()
    }

    /// Compacts all that has garbage, or the worst of it with up to `budget` live bytes.
    pub(super) fn compact(&self, budget: Option<u64>) -> Result<Compaction> {
        self.folder.check_writable()?;
        let _compacting = self.compacting.lock();
        let state = self.state.lock();
        let mut parts = state.manifest.parts().to_vec();
        if let Some(budget) = budget {
            parts = worst_first(&parts);
            parts.truncate(fitting(&parts, budget, u64::MAX));
        } else {
            // Oldest first, so that each tombstone has outlived its value when its turn comes.
            let small: Vec<_> = self.small(&state).collect();
            let merged = |part: &Part| small.len() > 1 && small.contains(&part);
            parts.retain(|part| part.dead > 0 || part.tombstones > 0 || merged(part));
        }
        drop(state);

        let (mut done, mut rest) = (Compaction::default(), &parts[..]);
        while let Some(round) = rest.split_off(..self.round(rest)).filter(|it| !it.is_empty()) {
            let Compaction { segments, freed_bytes } = self.rewrite(round)?;
            done.segments += segments;
            done.freed_bytes += freed_bytes;
        }
        Ok(done)
    }
}
