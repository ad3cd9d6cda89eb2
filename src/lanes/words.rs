//! A whole file as atomic words.

use crate::error::Result;
use crate::platform::AtomicU64;
use crate::sys::{Access, File, Map};

/// A mapping with room for its file to double, and the length that the file is known to have.
#[derive(Clone, Debug)]
pub(crate) struct Words {
    map: std::sync::Arc<Map>,
    len: usize,
}

impl Words {
    pub(crate) fn map(file: &File, access: Access) -> Result<Self> {
        let len = file.len()? as usize;
        // On Windows a mapping cannot be longer than its file.
        let room = if cfg!(windows) { len } else { len * 2 };
        let map = Map::file(file, room.max(1), access)?;
        Ok(Self { len: len.min(map.len()), map: map.into() })
    }

    /// Takes in what a writer's `file` has gained.
    pub(crate) fn follow(&mut self, file: &File) -> Result<()> {
        match file.len()? as usize {
            len if len <= self.map.len() => self.len = len,
            _ => *self = Self::map(file, Access::Write)?,
        }
        Ok(())
    }

    /// Through a read-only mapping they may only be loaded, with relaxed ordering.
    #[inline]
    pub(crate) fn all(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned, at least `len` bytes long, and lives as long as the
        // borrow. Any bits are a valid atomic.
        unsafe { std::slice::from_raw_parts(self.map.base().cast(), self.len / 8) }
    }

    pub(crate) fn sync(&self, file: &File) -> Result<()> {
        self.map.sync(file)
    }
}
