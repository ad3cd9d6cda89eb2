//! Reading a segment's frames in order, past damage, and finding where they end after a crash.

use std::ops::Range;

use super::frame::{HEAD_LEN, Head, OVERHEAD, Position, Salt};

/// What a scan meets.
#[derive(Clone, Debug)]
pub(crate) enum Found<'a> {
    Frame(Head, &'a [u8]),
    /// The head is sound, the payload is not.
    BadPayload(Head),
    /// No sound head stands at the start of `bytes`, nor anywhere in them.
    Gap {
        bytes: Range<u64>,
    },
}

impl Found<'_> {
    pub(crate) fn offset(&self) -> u64 {
        match self {
            Self::Frame(head, _) | Self::BadPayload(head) => head.offset,
            Self::Gap { bytes } => bytes.start,
        }
    }

    pub(crate) fn end(&self) -> u64 {
        match self {
            Self::Frame(head, _) | Self::BadPayload(head) => head.end(),
            Self::Gap { bytes } => bytes.end,
        }
    }
}

/// The frames in a stretch of a segment.
#[derive(Clone, Debug)]
pub(crate) struct Frames<'a> {
    /// From `next` to the end of the stretch.
    rest: &'a [u8],
    next: Position,
    salt: Salt,
    after_gap: u64,
}

impl<'a> Frames<'a> {
    pub(super) fn new(salt: Salt, from: Position, bytes: &'a [u8]) -> Self {
        Self { rest: bytes, next: from, salt, after_gap: 0 }
    }

    /// The head `skip` bytes on, if its frame fits and the bytes passed over could have held the
    /// frames that its ordinal says are missing.
    fn head(&self, skip: usize) -> Option<Head> {
        let bytes = &self.rest[skip..];
        let head = Head::decode(self.salt, self.next.offset + skip as u64, bytes)?;
        let missing = head.ordinal.checked_sub(self.next.count)?;
        let fits = head.end() - head.offset <= bytes.len() as u64 && head.ordinal < u32::MAX;
        (fits && u64::from(missing) * OVERHEAD <= self.after_gap + skip as u64).then_some(head)
    }

    fn advance(&mut self, len: usize) -> &'a [u8] {
        let passed;
        (passed, self.rest) = self.rest.split_at(len);
        self.next.offset += len as u64;
        passed
    }
}

impl<'a> Iterator for Frames<'a> {
    type Item = Found<'a>;

    fn next(&mut self) -> Option<Found<'a>> {
        if self.rest.is_empty() {
            return None;
        }
        let Some(head) = self.head(0) else {
            let len = self.rest.len();
            let skip = (1..len).find(|skip| self.head(*skip).is_some()).unwrap_or(len);
            let start = self.next.offset;
            self.advance(skip);
            self.after_gap = skip as u64;
            return Some(Found::Gap { bytes: start..self.next.offset });
        };
        let frame = self.advance((head.end() - head.offset) as usize);
        (self.next.count, self.after_gap) = (head.ordinal + 1, 0);
        Some(head.payload(frame).map_or(Found::BadPayload(head), |bytes| Found::Frame(head, bytes)))
    }
}

/// Where a segment that was being written really ends.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tail {
    /// After the last whole batch.
    pub(crate) end: Position,
    /// After the last byte that is not zero.
    pub(super) written: u64,
    /// Frames, or remains of frames, after `end`.
    pub(crate) torn: u64,
    /// Synced frames that are gone, because the file's end was cut off or zeroed.
    pub(crate) lost: u64,
}

impl Tail {
    /// Whether the segment ends just at `position`, with nothing after it.
    pub(crate) fn is_at(&self, position: Position) -> bool {
        self.end == position && self.written <= position.offset
    }

    /// `file` is the whole file, and `mark` how far it was synced. If that is not known, no bad
    /// frame is taken for a torn write, lest sound ones after it be dropped.
    pub(super) fn find(salt: Salt, file: &[u8], mark: Option<Position>) -> Self {
        let synced = mark.unwrap_or(Position::START);
        let written = written_len(file).max(Position::START.offset as usize).min(file.len());
        let from = if synced.offset <= written as u64 { synced } else { Position::START };
        let rest = file.get(from.offset as usize..written).unwrap_or_default();
        let (mut end, mut torn, mut broken) = (from, 0, false);
        for found in Frames::new(salt, from, rest) {
            let start = found.offset();
            let unsynced = mark.is_some() && start >= synced.offset;
            let bytes = |end: u64| &file[start as usize..written.min(end as usize)];
            torn += 1;
            match found {
                Found::Frame(head, _) if head.commits() && !broken => {
                    (end, torn) = (head.after(), 0);
                }
                Found::Frame(..) => {}
                // Other bad frames are damage, and are kept if a whole batch follows them.
                Found::BadPayload(head) => {
                    broken |= unsynced && is_unwritten(start, bytes(head.end()))
                }
                Found::Gap { .. } => {
                    broken |= unsynced && is_unwritten(start, bytes(start + HEAD_LEN as u64));
                }
            }
        }
        let lost = synced.count.saturating_sub(end.count).into();
        Self { end, written: written as u64, torn, lost }
    }
}

fn written_len(file: &[u8]) -> usize {
    const ZEROS: [u8; 4096] = [0; 4096];
    let blank = file.rchunks(ZEROS.len()).take_while(|chunk| **chunk == ZEROS[..chunk.len()]);
    let rest = &file[..file.len() - blank.map(<[u8]>::len).sum::<usize>()];
    rest.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)
}

/// Whether part of a bad head or frame is still the zeros that were reserved for it. A power loss
/// leaves whole sectors so, and a copy that races the writer at least whole cache lines.
fn is_unwritten(offset: u64, bytes: &[u8]) -> bool {
    const LINE: usize = 64;
    let (first, rest) = bytes.split_at(bytes.len().min(LINE - offset as usize % LINE));
    let is_zero = |line: &[u8]| line.iter().all(|byte| *byte == 0);
    bytes.last() == Some(&0) || is_zero(first) || rest.chunks(LINE).any(is_zero)
}
