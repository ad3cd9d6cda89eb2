//! Reading chunks in order, while the next few are on their way.

use std::collections::VecDeque;

use bytes::Bytes;

use super::bucket::{AT_ONCE, Bucket, Pending};
use super::catalog::{Chunk, Entry, MID_RECORD, Stream};
use crate::error::{Error, Flaw, Result};
use crate::segment::Record;

/// What each chunk holds, checked.
pub(crate) struct Chunks<'a> {
    bucket: &'a Bucket,
    unasked: std::vec::IntoIter<Chunk>,
    asked: VecDeque<Result<Pending<Bytes>>>,
}

impl Iterator for Chunks<'_> {
    type Item = Result<Bytes>;

    fn next(&mut self) -> Option<Result<Bytes>> {
        let more = self.unasked.by_ref().take(AT_ONCE - self.asked.len());
        self.asked.extend(more.map(|chunk| chunk.fetch(self.bucket)));
        Some(self.asked.pop_front()?.and_then(Pending::wait))
    }
}

/// The streams of a catalog, one after another.
pub(crate) struct Download<'a> {
    entries: &'a [Entry],
    chunks: Chunks<'a>,
    /// The chunk that was read last.
    last: Option<Chunk>,
}

impl<'a> Download<'a> {
    pub(crate) fn chunks(bucket: &'a Bucket, chunks: Vec<Chunk>) -> Chunks<'a> {
        Chunks { bucket, unasked: chunks.into_iter(), asked: VecDeque::new() }
    }

    pub(crate) fn new(bucket: &'a Bucket, entries: &'a [Entry]) -> Self {
        let chunks = Self::chunks(bucket, entries.iter().map(|entry| entry.chunk).collect());
        Self { entries, chunks, last: None }
    }

    /// The first entry of what comes next.
    pub(crate) fn peek(&self) -> Option<Entry> {
        self.entries.first().copied()
    }

    /// The position at which the next stream ends.
    #[cfg(feature = "stores")]
    pub(crate) fn end_of_next(&self) -> u64 {
        let next = self.entries.chunk_by(|a, b| a.stream == b.stream).next();
        next.and_then(<[Entry]>::last).map_or(0, |last| last.to)
    }

    /// For what has the right hash, and yet makes no sense.
    pub(crate) fn damage(&self) -> Error {
        let bucket = self.chunks.bucket;
        Flaw::Record.at(self.last.map_or_else(|| bucket.path(), |it| bucket.path_of(&it.name())), 0)
    }

    pub(super) fn next_chunk(&mut self) -> Result<Bytes> {
        self.last = self.entries.split_off_first().map(|entry| entry.chunk);
        self.chunks.next().unwrap_or_else(|| Err(self.damage()))
    }

    /// Gives `visit` the records of the next stream, many at a time, if it is `stream`.
    pub(crate) fn records(
        &mut self,
        stream: Stream,
        mut visit: impl FnMut(&[Record]) -> Result<()>,
    ) -> Result<()> {
        const AT_A_TIME: usize = 4096;
        let mut joined = Vec::new();
        while let Some(entry) = self.peek().filter(|entry| entry.stream == stream) {
            let bytes = self.next_chunk()?;
            if entry.to == MID_RECORD || !joined.is_empty() {
                joined.extend_from_slice(&bytes);
            }
            if entry.to == MID_RECORD {
                continue;
            }
            let (mut rest, mut records) =
                (if joined.is_empty() { &bytes[..] } else { &joined }, Vec::new());
            while !rest.is_empty() {
                records.push(take_record(&mut rest).ok_or_else(|| self.damage())?);
                if records.len() == AT_A_TIME || rest.is_empty() {
                    visit(&records)?;
                    records.clear();
                }
            }
            joined = Vec::new();
        }
        if joined.is_empty() { Ok(()) } else { Err(self.damage()) }
    }

    /// The note, which comes first. It begins with `N` words.
    pub(crate) fn note<const N: usize>(&mut self) -> Result<([u64; N], Vec<u8>)> {
        let mut note = Vec::new();
        self.records(Stream::NOTE, |records| {
            note.extend(records.iter().flat_map(|record| record.payload));
            Ok(())
        })?;
        let (words, rest) = note.split_at_checked(8 * N).ok_or_else(|| self.damage())?;
        Ok((bytemuck::pod_read_unaligned(words), rest.into()))
    }
}

fn take_record<'a>(bytes: &mut &'a [u8]) -> Option<Record<'a>> {
    let head: u32 = bytemuck::pod_read_unaligned(bytes.split_off(..4)?);
    match head.checked_sub(1) {
        Some(len) => bytes.split_off(..len as usize).map(Record::new),
        None => Some(Record::lost()),
    }
}
