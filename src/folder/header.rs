//! The `HEADER` file: a stamp, the store's state as 15 words and their checksum, and what format
//! 2 has added: the epoch of the lanes, and the history.
//!
//! It is rewritten in place. It is one sector long, so a power loss leaves the old state or the
//! new, and writing it needs no free disk. In format 1 it ends before those.

use std::time::Duration;

use super::history::{HISTORY_WORDS, History};
use super::name::{FileName, Role};
use super::stamp::{STAMP_LEN, checksum};
use crate::error::{Flaw, Result};
use crate::sys::{self, File};

pub(crate) const HEADER: FileName = Role::Header.file(0);
pub(super) const HEADER_LEN: usize = 512;
const WORDS: usize = 16;
const ADDED_WORDS: usize = 1 + HISTORY_WORDS;
const _: () = assert!(STAMP_LEN + (WORDS + ADDED_WORDS) * 8 == HEADER_LEN);

/// Names one close or checkpoint. The header has it, and so has each file that was written for it,
/// which shows that they are of one age. It is random and even. In format 1 it is zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Epoch(pub(crate) u64);

impl Epoch {
    pub(crate) fn random() -> Result<Self> {
        let [word] = sys::random()?;
        Ok(Self(word << 1))
    }
}

/// What a store remembers of itself. A new store starts with all zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct State {
    /// Nothing has been written since the store was closed.
    pub(crate) clean: bool,
    /// How many entries or records there were when this state was saved.
    pub(crate) len: u64,
    /// Lane pages below this number were synced.
    pub(crate) pages: u64,
    /// Where the trie's allocator goes on after a clean close.
    pub(crate) allocator: [u64; 2],
    /// The journal or segment that is being appended to, or zero. For a slot store, the number
    /// of shards.
    pub(crate) segment: u64,
    /// Grows with every save.
    pub(crate) serial: u64,
    /// This is a backup, and has had no writes of its own.
    pub(crate) backup: bool,
    /// This was a backup until it was written to.
    pub(crate) restored: bool,
    /// The store may have a registry of keyspaces.
    pub(crate) has_keyspaces: bool,
    /// Random, and new after each repair that lost data. A backup has its source's.
    pub(crate) loss: u64,
    /// The last close, and the one to come.
    pub(crate) epoch: Epoch,
    pub(crate) next_epoch: Epoch,
    /// The last sync of the old trie.
    pub(crate) lanes_epoch: Epoch,
    /// The old trie has not changed since that sync, and has so many entries.
    pub(crate) settled: Option<u64>,
    /// Which young tries are in use.
    pub(crate) lineup: u8,
    /// For a slot store: the sum of its shards' versions at the last close, and their checksum.
    pub(crate) versions: Option<[u64; 2]>,
    pub(crate) history: History,
}

impl State {
    /// Names the next sync of the old trie.
    pub(crate) fn next_lanes_epoch(&self) -> Epoch {
        Epoch(checksum(&[self.lanes_epoch.0, self.next_epoch.0]) << 1)
    }

    pub(super) fn encode(&self) -> [u8; HEADER_LEN - STAMP_LEN] {
        let ([branch, chain], mut added) = (self.allocator, [self.lanes_epoch.0; ADDED_WORDS]);
        added[1..].copy_from_slice(&self.history.encode());
        let flags =
            [self.backup, self.restored, self.settled.is_some(), self.has_keyspaces].map(u64::from);
        let [versions, versions_sum] = self.versions.unwrap_or_default();
        let used: [u64; WORDS - 1] = [
            self.clean.into(),
            self.len,
            self.pages,
            branch,
            chain,
            self.segment,
            self.serial,
            flags[0] | flags[1] << 1 | flags[2] << 2 | flags[3] << 3 | u64::from(self.lineup) << 8,
            self.loss,
            self.epoch.0,
            self.next_epoch.0,
            self.settled.unwrap_or(0),
            versions,
            versions_sum,
            checksum(&added) | 1,
        ];
        let mut words = [0; WORDS + ADDED_WORDS];
        words[..used.len()].copy_from_slice(&used);
        words[used.len()] = checksum(&used);
        words[WORDS..].copy_from_slice(&added);
        bytemuck::cast(words)
    }

    fn decode(words: [u64; WORDS + ADDED_WORDS]) -> Option<Self> {
        let (state, added) = words.split_first_chunk::<WORDS>()?;
        let [clean, len, pages, branch, chain, segment, serial, flags, loss, rest @ ..] = *state;
        let [epoch, next_epoch, settled_len, versions, versions_sum, added_sum, sum] = rest;
        let (lanes_epoch, history) = match added_sum {
            0 => Default::default(),
            _ if added_sum == checksum(added) | 1 => {
                (Epoch(added[0]), History::decode(added[1..].try_into().ok()?))
            }
            _ => return None,
        };
        (sum == checksum(&state[..WORDS - 1]) && pages <= u32::MAX.into()).then_some(Self {
            clean: clean == 1,
            len,
            pages,
            allocator: [branch, chain],
            segment,
            serial,
            backup: flags & 1 != 0,
            restored: flags & 2 != 0,
            settled: (flags & 4 != 0).then_some(settled_len),
            has_keyspaces: flags & 8 != 0,
            lineup: (flags >> 8) as u8,
            lanes_epoch,
            loss,
            epoch: Epoch(epoch),
            next_epoch: Epoch(next_epoch),
            versions: (versions_sum != 0).then_some([versions, versions_sum]),
            history,
        })
    }

    pub(super) fn read(file: &File) -> Result<Self> {
        read_checked(file, Self::decode)
    }
}

/// What `decode` makes of the words after a file's stamp, which are rewritten in place. Those that
/// the file lacks are given as zeros.
pub(crate) fn read_checked<const N: usize, T>(
    file: &File,
    decode: impl Fn([u64; N]) -> Option<T>,
) -> Result<T> {
    // A read that overlaps another process's write can see a mixture, so try a few times.
    let mut read = 0;
    for micros in [0, 0, 50, 500, 5_000] {
        sys::seam::pause(Duration::from_micros(micros));
        let mut words = [0; N];
        read = file.read_up_to(bytemuck::cast_slice_mut(&mut words), STAMP_LEN as u64)?;
        if let Some(sound) = decode(words) {
            return Ok(sound);
        }
    }
    let (flaw, offset) = if read < N * 8 { (Flaw::CutShort, read) } else { (Flaw::FileHeader, 0) };
    Err(flaw.at(file.path(), (STAMP_LEN + offset) as u64))
}
