//! Chunks, and the catalog that says which of them make up each stream.

use std::collections::HashSet;

use bytemuck::{Pod, Zeroable};
use bytes::Bytes;

use super::bucket::{Bucket, Pending};
use crate::error::{Flaw, Result};

/// Begins each chunk: the magic, and the format version.
pub(super) const CHUNK_HEAD: &[u8; 16] = b"lanetrie\x02\0\0\0\0\0\0\0";
/// Streams are cut into chunks of about this size. S3 takes up to 5 GB in one request, so no upload has parts of its own.
pub(super) const CHUNK_LEN: usize = 4 << 20;
/// No chunk is longer.
pub(super) const LONGEST: u64 = 5 * CHUNK_LEN as u64;
/// In place of a position: a record goes on in the next chunk, or from the one before.
pub(super) const MID_RECORD: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Chunk {
    /// The number of the backup for which it was stored.
    pub(crate) generation: u64,
    pub(crate) len: u64,
    /// The BLAKE3 hash of the whole object.
    pub(super) digest: [u8; 32],
}

impl Chunk {
    pub(crate) fn name(&self) -> String {
        format!("chunks/{:010}-{}", self.generation, blake3::Hash::from(self.digest))
    }

    pub(crate) fn with_len(self, len: u64) -> Self {
        Self { len, ..self }
    }

    fn parse(name: &str, len: u64) -> Option<Self> {
        let (generation, digest) = name.split_once('-')?;
        let digest = blake3::Hash::from_hex(digest).ok()?.into();
        let chunk = Self { generation: generation.parse().ok()?, len, digest };
        chunk.name().strip_prefix("chunks/").is_some_and(|it| it == name).then_some(chunk)
    }

    /// All that there are, with the lengths that they have.
    pub(crate) fn list(bucket: &Bucket) -> Result<HashSet<Self>> {
        Ok(bucket.list("chunks", Self::parse)?.into_iter().collect())
    }

    /// What follows its head, once it has been checked.
    pub(super) fn fetch(self, bucket: &Bucket) -> Result<Pending<Bytes>> {
        bucket.get(&self.name(), self.len.min(LONGEST), move |bytes, path| {
            if (bytes.len() as u64) < self.len {
                Err(Flaw::CutShort.at(path, bytes.len() as u64))
            } else if blake3::hash(&bytes) != self.digest || !bytes.starts_with(CHUNK_HEAD) {
                Err(Flaw::Record.at(path, 0))
            } else {
                Ok(bytes.slice(CHUNK_HEAD.len()..))
            }
        })
    }
}

/// Records that belong together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Stream {
    pub(crate) kind: u64,
    pub(crate) id: u64,
}

impl Stream {
    /// One record, with what else a type has to remember.
    pub(crate) const NOTE: Self = Self { kind: 1, id: 0 };
    pub(crate) const LOG: Self = Self { kind: 2, id: 0 };
    /// Its id is the segment's identity.
    pub(crate) const SEGMENT: u64 = 3;
    /// Its id is the blob's number.
    pub(crate) const BLOB: u64 = 4;
    /// Its id is the first route of a range of pairs.
    pub(super) const PAIRS: u64 = 5;
}

/// One chunk's place in a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Entry {
    pub(crate) stream: Stream,
    /// The positions between which its records lie: offsets in a file, or a log's numbers. For pairs,
    /// the two are a hash of the whole range.
    pub(crate) from: u64,
    pub(crate) to: u64,
    /// What the stream's owner has said of it.
    pub(crate) word: u64,
    pub(crate) chunk: Chunk,
}

impl Entry {
    /// Cuts a catalog where its content says, so that a change in one place leaves the other parts as they were.
    pub(super) fn parts(catalog: &[Self]) -> impl Iterator<Item = &[Self]> {
        let ends_part = |entry: &Self| entry.chunk.digest[0] == 0 && entry.chunk.digest[1] < 64;
        catalog
            .split_inclusive(ends_part)
            .flat_map(|part| part.chunks(CHUNK_LEN / size_of::<Self>()))
    }
}
