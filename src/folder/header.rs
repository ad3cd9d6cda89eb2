//! The `HEADER` file: a stamp, then the store's state as 15 words and their checksum.
//!
//! The state is rewritten in place. It lies within one sector, so a power loss leaves the old
//! state or the new, and writing it needs no free disk.

use super::name::{FileName, Role};
use super::stamp::{STAMP_LEN, checksum};
use crate::error::{Flaw, Result};
use crate::sys::File;

pub(crate) const HEADER: FileName = Role::Header.file(0);
const WORDS: usize = 15;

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
    /// A slot store that is a backup, and has had no writes of its own.
    pub(crate) backup: bool,
    /// Random, and new after each repair that lost data. A backup has its source's.
    pub(crate) loss: u64,
}

impl State {
    pub(super) fn encode(&self) -> [u8; (WORDS + 1) * 8] {
        let [branch, chain] = self.allocator;
        let used = [
            self.clean.into(),
            self.len,
            self.pages,
            branch,
            chain,
            self.segment,
            self.serial,
            self.backup.into(),
            self.loss,
        ];
        let mut words = [0; WORDS + 1];
        words[..used.len()].copy_from_slice(&used);
        words[WORDS] = checksum(&words[..WORDS]);
        bytemuck::cast(words)
    }

    pub(super) fn read(file: &File) -> Result<Self> {
        read_checked(file, |words: [u64; WORDS + 1]| {
            let [clean, len, pages, branch, chain, segment, serial, backup, loss, .., sum] = words;
            let (clean, backup, allocator) = (clean == 1, backup == 1, [branch, chain]);
            let state = Self { clean, len, pages, allocator, segment, serial, backup, loss };
            (sum == checksum(&words[..WORDS]) && pages <= u32::MAX.into()).then_some(state)
        })
    }
}

/// What `decode` makes of the words after a file's stamp, which are rewritten in place.
pub(crate) fn read_checked<const N: usize, T>(
    file: &File,
    decode: impl Fn([u64; N]) -> Option<T>,
) -> Result<T> {
    // A read that overlaps another process's write can see a mixture, so try a few times.
    for _ in 0..4 {
        let mut words = [0; N];
        file.read_at(bytemuck::cast_slice_mut(&mut words), STAMP_LEN as u64)?;
        if let Some(sound) = decode(words) {
            return Ok(sound);
        }
        std::thread::yield_now();
    }
    Err(Flaw::FileHeader.at(file.path(), STAMP_LEN as u64))
}
