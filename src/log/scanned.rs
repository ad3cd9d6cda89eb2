//! Finding a segment's records without the table.

use super::positions::Place;
use crate::segment::{Found, Position, Segment};

/// The places of a segment's records, as a scan found them.
#[derive(Debug, Default)]
pub(super) struct Scanned {
    pub(super) segment: u64,
    pub(super) first: u64,
    offsets: Vec<u64>,
}

impl Scanned {
    /// A record whose head is damaged gets the offset of the damage.
    pub(super) fn new(segment: &Segment, end: Position) -> Self {
        let (mut offsets, mut after) = (Vec::new(), Position::START.offset);
        for found in segment.frames(Position::START, end) {
            if let Found::Frame(head, _) | Found::BadPayload(head) = found {
                offsets.resize(head.ordinal as usize, after);
                offsets.push(head.offset);
                after = head.end();
            }
        }
        offsets.extend((offsets.len() < end.count as usize).then_some(after));
        Self { segment: segment.name.number, first: segment.mark.first, offsets }
    }

    pub(super) fn last_offset(&self) -> u64 {
        self.offsets.last().copied().unwrap_or(Position::START.offset)
    }

    pub(super) fn place(&self, seq: u64) -> Option<Place> {
        let offset = *self.offsets.get(seq.checked_sub(self.first)? as usize)?;
        Some(Place { segment: self.segment, offset })
    }

    pub(super) fn places(&self) -> impl Iterator<Item = (u64, Place)> {
        (self.first..).map_while(|seq| Some((seq, self.place(seq)?)))
    }
}
