//! [`Reader`]: an object on its way out.

use std::io::{self, BufRead, Read, Seek, SeekFrom};

use super::blob::Blob;
use crate::error::{Error, Result};
use crate::segment::Value;

/// An object's bytes, through [`Read`], [`BufRead`] and [`Seek`].
///
/// It holds one piece of up to 1 MiB at a time, and checks each before giving any of it. Damage is
/// an [`io::ErrorKind::InvalidData`] that wraps this crate's error. The bytes stay the same
/// whatever is deleted, compacted or closed meanwhile.
///
/// ```
/// use std::io::{Seek, SeekFrom, read_to_string};
///
/// # let dir = tempfile::tempdir()?;
/// let store = lanetrie::ObjectStore::open(&dir)?;
/// let mut reader = store.get(store.put(&b"head and tail"[..])?)?.unwrap();
/// reader.seek(SeekFrom::End(-4))?;
/// assert_eq!(read_to_string(reader)?, "tail");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Reader {
    /// `None` if `piece` is all there is.
    blob: Option<Blob>,
    piece: Value,
    piece_start: u64,
    position: u64,
}

impl Reader {
    pub(super) fn of_value(piece: Value) -> Self {
        Self { blob: None, piece, piece_start: 0, position: 0 }
    }

    pub(super) fn of_blob(blob: Blob) -> Self {
        Self { blob: Some(blob), ..Self::of_value(Value::owned(Vec::new())) }
    }

    /// The size of the whole object.
    pub fn len(&self) -> u64 {
        self.blob.as_ref().map_or(self.piece.len() as u64, |blob| blob.len)
    }

    /// Whether the object has no bytes.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The rest of the piece that holds the position.
    fn rest(&mut self) -> Result<&[u8]> {
        let held = self.piece_start..self.piece_start + self.piece.len() as u64;
        if let Some(blob) = self.blob.as_ref().filter(|blob| self.position < blob.len)
            && !held.contains(&self.position)
        {
            (self.piece_start, self.piece) = blob.piece(self.position)?;
        }
        Ok(self.piece.get((self.position - self.piece_start) as usize..).unwrap_or_default())
    }

    pub(super) fn for_each_piece(mut self, mut visit: impl FnMut(&[u8])) -> Result<()> {
        while self.position < self.len() {
            let piece = self.rest()?;
            visit(piece);
            self.position += piece.len() as u64;
        }
        Ok(())
    }

    #[inline]
    pub(super) fn into_value(self) -> Result<Value> {
        if self.blob.is_none() {
            return Ok(self.piece);
        }
        let mut bytes = Vec::new();
        if bytes.try_reserve_exact(self.len() as usize).is_err() {
            // A length that is damaged is an error of another kind.
            self.for_each_piece(|_| ())?;
            let source = io::ErrorKind::OutOfMemory.into();
            return Err(Error::Io {
                action: "find room for a value in",
                path: "memory".into(),
                source,
            });
        }
        self.for_each_piece(|piece| bytes.extend_from_slice(piece))?;
        Ok(Value::owned(bytes))
    }
}

impl BufRead for Reader {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        Ok(self.rest()?)
    }

    fn consume(&mut self, amount: usize) {
        self.position = self.position.saturating_add(amount as u64);
    }
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.rest()?.read(buffer).inspect(|count| self.consume(*count))
    }
}

impl Seek for Reader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(offset) => self.len().checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        let outside = || io::Error::new(io::ErrorKind::InvalidInput, "a seek before the start");
        self.position = position.ok_or_else(outside)?;
        Ok(self.position)
    }
}

impl std::fmt::Debug for Reader {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Reader")
            .field("len", &self.len())
            .field("position", &self.position)
            .finish()
    }
}
