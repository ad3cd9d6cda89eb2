//! Where a trimmed log starts. The header has the truth, and each handle a copy.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::folder::State;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Start {
    /// The first record that counts.
    pub(super) first: u64,
    /// The first segment that counts. It may begin with records that do not.
    pub(super) segment: u64,
    /// The number of that segment's first frame, for a repair that finds its mark damaged. It is
    /// unknown while the segment is written again.
    pub(super) segment_first: Option<u64>,
}

impl Start {
    /// A log has no trie, so it uses the words in which other types describe theirs.
    pub(super) fn of(state: &State) -> Self {
        let [first, removed] = state.allocator;
        let segment_first = if first == 0 { Some(0) } else { state.settled };
        Self { first, segment: removed.saturating_add(1), segment_first }
    }

    pub(super) fn put_in(self, state: &mut State) {
        state.allocator = [self.first, self.segment - 1];
        state.settled = self.segment_first.filter(|_| self.first > 0);
    }
}

/// The start as a handle last learned of it.
#[derive(Debug, Default)]
pub(super) struct KnownStart {
    first: AtomicU64,
    segment: AtomicU64,
    /// For a read-only handle: the table's count of trims before it last read the header.
    pub(super) trims: AtomicU64,
}

impl KnownStart {
    #[inline(always)]
    pub(super) fn first(&self) -> u64 {
        self.first.load(Ordering::Acquire)
    }

    #[inline(always)]
    pub(super) fn segment(&self) -> u64 {
        self.segment.load(Ordering::Acquire)
    }

    /// Whoever sees the new segment also sees the new first record.
    pub(super) fn advance(&self, start: Start) {
        self.first.fetch_max(start.first, Ordering::AcqRel);
        self.segment.fetch_max(start.segment, Ordering::AcqRel);
    }
}
