//! Appending through a mapping, which spares a small append its system call.
//!
//! That pays only where many appends come between two syncs. A window is filled with zeros by a
//! system call first, so a full disk is still an error, and its pages need no faults of their own.

use crate::error::Result;
use crate::sys::{File, Map};

/// Windows open after so many small appends since the last sync. The fault tests make few.
const LEAST_APPENDS: u64 = if cfg!(test) { 2 } else { 256 };
/// A longer append is not small.
pub(super) const LONGEST_APPEND: u64 = 4096;
/// A sync writes all of a window, so it is at most half as long as what is unsynced already.
const LENS: (u64, u64) = (if cfg!(test) { 1 } else { 32 << 10 }, 256 << 10);
/// A multiple of any system's page size.
const ALIGNMENT: u64 = 64 << 10;

#[derive(Debug, Default)]
pub(super) struct Window {
    /// It maps the file from `start` to `end`.
    map: Option<Map>,
    start: u64,
    end: u64,
    /// The small appends since the last sync, and their bytes.
    appends: u64,
    bytes: u64,
}

impl Window {
    /// Writes a small append at `offset`, after which `file` has only zeros that are reserved up to
    /// `reserved`. Its last four bytes come last, so a process that dies leaves no whole batch with a gap.
    #[inline]
    pub(super) fn write(
        &mut self,
        file: &File,
        bytes: &[u8],
        offset: u64,
        reserved: u64,
    ) -> Result<()> {
        let end = offset + bytes.len() as u64;
        if end > self.end || offset < self.start {
            self.move_to(file, offset, end, reserved);
        }
        (self.appends, self.bytes) = (self.appends + 1, self.bytes + bytes.len() as u64);
        match &mut self.map {
            Some(map) => map.store(file, bytes, (offset - self.start) as usize),
            None => file.write_at(bytes, offset),
        }
    }

    /// If anything fails, there is no window, and the system call meets the same trouble.
    fn move_to(&mut self, file: &File, offset: u64, needed: u64, reserved: u64) {
        (self.map, self.end) = (None, 0);
        let len = (self.bytes / 2).min(LENS.1);
        if !cfg!(target_os = "linux") || self.appends < LEAST_APPENDS || len < LENS.0 {
            return;
        }
        let (start, end) =
            (offset / ALIGNMENT * ALIGNMENT, (needed + len).next_multiple_of(4096).min(reserved));
        match file.write_zeros(offset..end).and_then(|()| Map::window(file, start..end, offset)) {
            Ok(map) => (self.map, self.start, self.end) = (Some(map), start, end),
            Err(_) => *self = Self::default(),
        }
    }
}
