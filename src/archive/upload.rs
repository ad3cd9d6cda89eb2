//! Storing the chunks that the last backup lacks.
//!
//! A backup may name only chunks that the last one names, and those of its own generation. So the
//! removal that follows another backup can take nothing from one that will succeed.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::ops::Range;

use object_store::PutMode;

use super::bucket::{AT_ONCE, Bucket, Pending};
use super::catalog::{CHUNK_HEAD, CHUNK_LEN, Chunk, Entry, LONGEST, MID_RECORD, Stream};
use super::download::Download;
use crate::error::{Error, Result};
#[cfg(feature = "log")]
use crate::segment::Record;

pub(crate) struct Upload<'a> {
    pub(super) bucket: &'a Bucket,
    generation: u64,
    /// The chunks that it may name, and that are there or on their way, by their hashes.
    stored: HashMap<[u8; 32], Chunk>,
    /// Each stream as the last backup had it, or as this one has stored it.
    pub(super) streams: BTreeMap<Stream, Vec<Entry>>,
    on_the_way: VecDeque<Pending<()>>,
    sent: Vec<Chunk>,
}

/// Takes the records of a stream.
pub(crate) struct Records<'u, 'a> {
    upload: &'u mut Upload<'a>,
    entries: Vec<Entry>,
    stream: Stream,
    /// The next chunk, and the positions between which it lies.
    buffer: Vec<u8>,
    from: u64,
    to: u64,
}

impl<'a> Upload<'a> {
    /// `last` is the last backup's catalog, which lies in `last_chunks`. `present` is all that the bucket has.
    pub(crate) fn new(
        bucket: &'a Bucket,
        generation: u64,
        last: &[Entry],
        last_chunks: &[Chunk],
        present: &HashSet<Chunk>,
    ) -> Self {
        let named = last.iter().map(|entry| &entry.chunk).chain(last_chunks);
        let resumed = present.iter().filter(|chunk| chunk.generation == generation);
        let stored = resumed
            .chain(named.filter(|it| present.contains(it)))
            .map(|it| (it.digest, *it))
            .collect();
        let streams = last
            .chunk_by(|a, b| a.stream == b.stream)
            .map(|it| (it[0].stream, it.to_vec()))
            .collect();
        Self { bucket, generation, stored, streams, on_the_way: VecDeque::new(), sent: Vec::new() }
    }

    pub(super) fn has(&self, entry: &Entry) -> bool {
        self.stored.get(&entry.chunk.digest) == Some(&entry.chunk)
    }

    /// Stores `bytes`, which begin with a chunk's head, unless they are there.
    pub(super) fn store(&mut self, bytes: Vec<u8>) -> Result<Chunk> {
        let (digest, len) = (blake3::hash(&bytes).into(), bytes.len() as u64);
        Error::check_size("a chunk", len, LONGEST)?;
        if let Some(chunk) = self.stored.get(&digest).filter(|chunk| chunk.len == len) {
            return Ok(*chunk);
        }
        if self.on_the_way.len() == AT_ONCE
            && let Some(oldest) = self.on_the_way.pop_front()
        {
            oldest.wait()?;
        }
        let chunk = Chunk { generation: self.generation, len, digest };
        self.on_the_way.push_back(self.bucket.put(&chunk.name(), bytes, PutMode::Overwrite)?);
        self.stored.insert(digest, chunk);
        self.sent.push(chunk);
        Ok(chunk)
    }

    /// Whether a stream that never changes is there already.
    #[cfg(feature = "stores")]
    pub(crate) fn has_whole(&self, stream: Stream) -> bool {
        self.streams.get(&stream).is_some_and(|entries| entries.iter().all(|entry| self.has(entry)))
    }

    /// The entries of `stream` that are there, and hold whole records of use for `range`.
    fn usable(&self, stream: Stream, range: &Range<u64>) -> Vec<Entry> {
        let all = self.streams.get(&stream).map_or(&[][..], Vec::as_slice);
        let is_needless = |run: &&[Entry]| run[run.len() - 1].to <= range.start;
        let is_usable = |run: &&[Entry]| {
            run[run.len() - 1].to <= range.end && run.iter().all(|it| self.has(it))
        };
        let runs = all.split_inclusive(|entry| entry.to != MID_RECORD).skip_while(is_needless);
        let usable: Vec<_> = runs.take_while(is_usable).flatten().copied().collect();
        if usable.first().is_some_and(|first| first.from > range.start) {
            Vec::new()
        } else {
            usable
        }
    }

    /// Has `stream`, which only ever grows, hold the records at the positions in `range`. `read` is
    /// told from where on they are needed. `word` is for the restore.
    pub(crate) fn records(
        &mut self,
        stream: Stream,
        word: u64,
        range: Range<u64>,
        read: impl FnOnce(u64, &mut Records) -> Result<()>,
    ) -> Result<()> {
        let mut entries = self.usable(stream, &range);
        // A short last chunk is stored again with what follows, once that is as much. So frequent
        // backups leave few chunks, and store each record only a few times.
        while let Some(&Entry { from, to, chunk, .. }) = entries.last()
            && (range.start..to).contains(&from)
            && chunk.len < CHUNK_LEN as u64 / 2
            && to - from <= range.end - to
        {
            entries.pop();
        }
        let from = entries.last().map_or(range.start, |last| last.to);
        let mut records =
            Records { upload: self, entries, stream, buffer: CHUNK_HEAD.into(), from, to: from };
        if from < range.end {
            read(from, &mut records)?;
        }
        records.cut()?;
        let mut entries = records.entries;
        for entry in &mut entries {
            entry.word = word;
        }
        self.streams.insert(stream, entries);
        Ok(())
    }

    /// Gives `visit` the last records that the last backup has of `stream`, with the position of the first.
    #[cfg(feature = "log")]
    pub(crate) fn last_records(
        &self,
        stream: Stream,
        mut visit: impl FnMut(u64, &[Record]) -> Result<()>,
    ) -> Result<()> {
        let all = self.streams.get(&stream).map_or(&[][..], Vec::as_slice);
        let last = all.split_inclusive(|entry| entry.to != MID_RECORD).next_back();
        let Some(last) = last.filter(|last| last.iter().all(|entry| self.has(entry))) else {
            return Ok(());
        };
        let mut position = last[0].from;
        Download::new(self.bucket, last).records(stream, |records| {
            visit(position, records)?;
            position = position.saturating_add(records.len() as u64);
            Ok(())
        })
    }

    /// Stores the note: a few `words`, and then `bytes`.
    pub(crate) fn note(&mut self, words: &[u64], bytes: &[u8]) -> Result<Stream> {
        let note = [bytemuck::cast_slice(words), bytes].concat();
        self.streams.remove(&Stream::NOTE);
        self.records(Stream::NOTE, 0, 0..1, |_, records| records.push(Some(&note), 1))?;
        Ok(Stream::NOTE)
    }

    pub(crate) fn diverged(&self, cause: &'static str) -> Error {
        Error::Diverged { path: self.bucket.path(), cause }
    }

    /// Stores the catalog of `streams`, and waits for all chunks. Returns the catalog, its chunks,
    /// and all that were sent.
    pub(crate) fn finish(
        mut self,
        streams: &[Stream],
    ) -> Result<(Vec<Entry>, Vec<Chunk>, Vec<Chunk>)> {
        let catalog: Vec<_> =
            streams.iter().filter_map(|it| self.streams.remove(it)).flatten().collect();
        let parts =
            Entry::parts(&catalog).map(|part| [CHUNK_HEAD, bytemuck::cast_slice(part)].concat());
        let chunks = parts.map(|bytes| self.store(bytes)).collect::<Result<_>>()?;
        self.on_the_way.into_iter().try_for_each(Pending::wait)?;
        Ok((catalog, chunks, self.sent))
    }
}

impl Records<'_, '_> {
    /// Adds a record, or a lost one, after which the stream is at the position `end`.
    pub(crate) fn push(&mut self, payload: Option<&[u8]>, end: u64) -> Result<()> {
        let mut rest = payload.unwrap_or_default();
        if self.buffer.len() + 4 + rest.len() > CHUNK_LEN {
            self.cut()?;
        }
        self.buffer.extend(payload.map_or(0, |it| it.len() as u32 + 1).to_le_bytes());
        while let Some((part, more @ [_, ..])) =
            rest.split_at_checked(CHUNK_LEN - self.buffer.len())
        {
            self.buffer.extend_from_slice(part);
            (rest, self.to) = (more, MID_RECORD);
            self.cut()?;
        }
        self.buffer.extend_from_slice(rest);
        self.to = end;
        Ok(())
    }

    fn cut(&mut self) -> Result<()> {
        if self.buffer.len() > CHUNK_HEAD.len() {
            let chunk = self.upload.store(std::mem::take(&mut self.buffer))?;
            self.buffer.reserve_exact(if chunk.len > CHUNK_LEN as u64 / 2 { CHUNK_LEN } else { 0 });
            self.buffer.extend(CHUNK_HEAD);
            self.entries.push(Entry {
                stream: self.stream,
                from: self.from,
                to: self.to,
                word: 0,
                chunk,
            });
            self.from = self.to;
        }
        Ok(())
    }
}
