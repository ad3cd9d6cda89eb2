//! A frame: one record with its checks.
//!
//! ```text
//! 0  head check  3 bytes     11  flags    u8, top bit set
//! 3  length      u32         12  payload
//! 7  ordinal     u32             checksum u32, top bit set
//! ```
//!
//! The head has a check of its own, so that a length is never believed unchecked, and a damaged
//! payload can be stepped over. Both checks cover the store, the file and the offset, so a frame
//! that is merely quoted in a payload does not pass. Head and frame each end in a byte that is
//! not zero, which tells them from space that was reserved and never written.

use std::hash::Hasher;

use twox_hash::XxHash3_64;

use crate::folder::{FileName, Identity, checksum};

pub(crate) const HEAD_LEN: usize = 12;
/// What a frame takes besides its payload.
pub(crate) const OVERHEAD: u64 = HEAD_LEN as u64 + 4;

const ALWAYS: u8 = 0x80;
/// The frame ends a batch. Frames after the last such one are not part of the segment.
const COMMIT: u8 = 0x01;
/// The frame only keeps the number of a record that is gone.
const LOST: u8 = 0x02;

/// A place between two frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    pub(crate) offset: u64,
    /// How many frames come before it.
    pub(crate) count: u32,
}

/// Ties checks to one file of one store.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Salt(pub(super) u64);

impl Salt {
    pub(crate) fn new(identity: &Identity, name: FileName) -> Self {
        Self(checksum(&[identity.id[0], identity.id[1], name.role as u64, name.number]))
    }
}

/// A payload on its way in. It is hashed here, so that this need not happen under a lock.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Record<'a> {
    /// Comes before `payload`, as part of it.
    pub(super) prefix: &'a [u8],
    pub(crate) payload: &'a [u8],
    pub(crate) lost: bool,
    hash: u64,
}

impl<'a> Record<'a> {
    /// The payload must be shorter than 4 GiB.
    #[inline]
    pub(crate) fn new(payload: &'a [u8]) -> Self {
        Self { prefix: &[], payload, lost: false, hash: XxHash3_64::oneshot(payload) }
    }

    /// The same for a large payload in two parts, which need not be copied together.
    #[cfg(feature = "stores")]
    pub(crate) fn of_parts(prefix: &'a [u8], payload: &'a [u8]) -> Self {
        let mut hasher = XxHash3_64::new();
        hasher.write(prefix);
        hasher.write(payload);
        Self { prefix, payload, lost: false, hash: hasher.finish() }
    }

    fn len(&self) -> usize {
        self.prefix.len() + self.payload.len()
    }

    pub(crate) fn lost() -> Self {
        Self { lost: true, ..Self::new(&[]) }
    }

    pub(crate) fn or_lost(payload: Option<&'a [u8]>) -> Self {
        payload.map_or_else(Self::lost, Self::new)
    }

    pub(crate) fn frame_len_of(payload_len: u64) -> u64 {
        payload_len + OVERHEAD
    }

    pub(crate) fn frame_len(&self) -> u64 {
        Self::frame_len_of(self.len() as u64)
    }
}

/// The head of a frame that has passed its check.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Head {
    pub(crate) offset: u64,
    pub(crate) len: u32,
    /// How many frames come before this one in the segment.
    pub(crate) ordinal: u32,
    flags: u8,
    /// Of all the above. Part of it is the head check, and it all goes into the checksum.
    hash: u64,
}

impl Head {
    pub(super) fn new(
        salt: Salt,
        offset: u64,
        ordinal: u32,
        record: &Record,
        commit: bool,
    ) -> Self {
        let flags = ALWAYS | if commit { COMMIT } else { 0 } | if record.lost { LOST } else { 0 };
        Self::hashed(salt, offset, record.len() as u32, ordinal, flags)
    }

    #[inline]
    fn hashed(salt: Salt, offset: u64, len: u32, ordinal: u32, flags: u8) -> Self {
        let words = [offset ^ u64::from(flags) << 56, u64::from(len) | u64::from(ordinal) << 32];
        let hash = XxHash3_64::oneshot_with_seed(salt.0, bytemuck::cast_slice(&words));
        Self { offset, len, ordinal, flags, hash }
    }

    pub(super) fn encode(&self) -> [u8; HEAD_LEN] {
        let mut bytes = [self.flags; HEAD_LEN];
        bytes[..3].copy_from_slice(&self.hash.to_le_bytes()[..3]);
        bytes[3..7].copy_from_slice(&self.len.to_le_bytes());
        bytes[7..11].copy_from_slice(&self.ordinal.to_le_bytes());
        bytes
    }

    /// The head at the start of `bytes`, which lie at `offset` in the file, if it is sound.
    #[inline]
    pub(super) fn decode(salt: Salt, offset: u64, bytes: &[u8]) -> Option<Self> {
        let &[c0, c1, c2, l0, l1, l2, l3, o0, o1, o2, o3, flags] = bytes.first_chunk()?;
        if flags & !(COMMIT | LOST) != ALWAYS {
            return None;
        }
        let (len, ordinal) =
            (u32::from_le_bytes([l0, l1, l2, l3]), u32::from_le_bytes([o0, o1, o2, o3]));
        let head = Self::hashed(salt, offset, len, ordinal, flags);
        (head.hash.to_le_bytes()[..3] == [c0, c1, c2]).then_some(head)
    }

    #[inline]
    pub(super) fn checksum(&self, record: &Record) -> [u8; 4] {
        (((self.hash ^ record.hash) >> 32) as u32 | 1 << 31).to_le_bytes()
    }

    /// The payload in `frame`, which are this head's frame's bytes, if its checksum holds.
    #[inline]
    pub(crate) fn payload<'a>(&self, frame: &'a [u8]) -> Option<&'a [u8]> {
        let (payload, checksum) = frame.get(HEAD_LEN..)?.split_last_chunk()?;
        (self.checksum(&Record::new(payload)) == *checksum).then_some(payload)
    }

    #[inline]
    pub(crate) fn commits(&self) -> bool {
        self.flags & COMMIT != 0
    }

    #[inline]
    pub(crate) fn is_lost(&self) -> bool {
        self.flags & LOST != 0
    }

    #[inline]
    pub(crate) fn after(&self) -> Position {
        Position { offset: self.end(), count: self.ordinal.saturating_add(1) }
    }

    /// The offset after the frame.
    #[inline]
    pub(crate) fn end(&self) -> u64 {
        self.offset + u64::from(self.len) + OVERHEAD
    }
}
