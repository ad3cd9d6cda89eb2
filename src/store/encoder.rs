//! Making a value the body of a record: compressed, or in a file of its own. No lock is held.

use std::io::Read;
use std::sync::Arc;

use super::blob::BlobWriter;
use super::cache::Cache;
use super::catalog::Catalog;
use super::codec::compress;
use super::files::Drafts;
use super::record::{Body, Form};
use super::reserve::Reserve;
use super::trainer::Trainer;
use super::view::View;
use crate::error::{Error, Result};
use crate::options::{Compression, Options};

/// What a record takes besides its key and value, in its segment and in the trie.
const OVERHEAD: u64 = 96;
/// A cache reads so much of a stream before it evicts for it, as it may yet be too large.
const LOOK_AHEAD: u64 = 32 << 20;

#[derive(Debug)]
pub(super) struct Encoder {
    view: Arc<View>,
    catalog: Arc<Catalog>,
    reserve: Arc<Reserve>,
    compression: Compression,
    blob_size: usize,
    trainer: Trainer,
    cache: Option<Cache>,
}

impl Encoder {
    pub(super) fn new(
        view: &Arc<View>,
        catalog: &Arc<Catalog>,
        reserve: &Arc<Reserve>,
        cache: Option<Cache>,
        options: &Options,
    ) -> Self {
        Self {
            view: view.clone(),
            catalog: catalog.clone(),
            reserve: reserve.clone(),
            compression: options.compression,
            blob_size: 1 << (options.segment_size / 4).min(1 << 20).ilog2(),
            trainer: Trainer::new(options.compression, options.segment_size),
            cache,
        }
    }

    /// Values from this size on get a file of their own.
    pub(super) fn blob_size(&self) -> usize {
        self.blob_size
    }

    /// Fails if the store is a cache that cannot hold so many bytes at once.
    #[inline]
    pub(super) fn check_fits(&self, bytes: u64) -> Result<()> {
        let Some(cache) = &self.cache else { return Ok(()) };
        Error::check_size("a write to a cache of this `max_bytes`", bytes, cache.largest_write())
    }

    /// The same for puts whose keys and values have these `sizes`.
    pub(super) fn check_batch_fits(&self, sizes: impl Iterator<Item = usize>) -> Result<()> {
        self.check_fits(
            self.cache.as_ref().map_or(0, |_| sizes.map(|it| it as u64 + OVERHEAD).sum()),
        )
    }

    /// In a cache, evicts until there is room for `bytes` more.
    #[inline]
    pub(super) fn make_room(&self, bytes: u64, drafts: &mut Drafts) -> Result<()> {
        let Some(cache) = &self.cache else { return Ok(()) };
        drafts.claim(bytes);
        cache.make_room(bytes)
    }

    /// The same for the tombstones of `keys`. A delete works even where an eviction does not, as on a
    /// full disk.
    pub(super) fn make_room_to_delete(&self, keys: &[&[u8]], drafts: &mut Drafts) {
        let _ = self.make_room(keys.iter().map(|it| it.len() as u64 + OVERHEAD / 3).sum(), drafts);
    }

    /// The body that gives `key` a value, or takes it away.
    #[inline]
    pub(super) fn encode_change<'a>(
        &self,
        key: &[u8],
        value: Option<&'a [u8]>,
        drafts: &mut Drafts,
    ) -> Result<Body<'a>> {
        let Some(value) = value else {
            self.make_room_to_delete(&[key], drafts);
            return Ok(Body::TOMBSTONE);
        };
        let body = self.encode(value, drafts)?;
        self.make_room(key.len() as u64, drafts).map(|()| body)
    }

    /// Only the last call may give anything but whole pieces.
    fn write_blob(&self, blob: &mut BlobWriter, bytes: &[u8], drafts: &mut Drafts) -> Result<()> {
        self.check_fits(blob.value_len() + bytes.len() as u64)?;
        for piece in bytes.chunks(blob.piece_len()) {
            blob.write(piece, |stored_len| self.make_room(stored_len + OVERHEAD, drafts))?;
        }
        Ok(())
    }

    /// A blob must not take the room that deletes have been given.
    fn begin_blob(&self, drafts: &mut Drafts) -> Result<BlobWriter> {
        self.reserve.between_loans(|| self.reserve.admit(0))?;
        BlobWriter::new(drafts, self.compression, self.blob_size())
    }

    pub(super) fn encode<'a>(&self, value: &'a [u8], drafts: &mut Drafts) -> Result<Body<'a>> {
        if value.len() >= self.blob_size() {
            let mut blob = self.begin_blob(drafts)?;
            self.write_blob(&mut blob, value, drafts)?;
            return blob.finish(self.view.folder());
        }
        if let Some(trained) = self.trainer.add(value, self.view.dictionaries()) {
            // It is durable before any record that needs it.
            self.catalog.add_dictionaries(&trained)?;
            self.view.use_dictionaries(&trained);
        }
        let body = compress(value, self.compression, self.view.dictionaries());
        self.make_room(body.bytes.len() as u64 + OVERHEAD, drafts).map(|()| body)
    }

    /// Encodes all that `source` gives, in bounded memory, and shows it to `inspect` on the way.
    pub(super) fn encode_stream(
        &self,
        mut source: impl Read,
        drafts: &mut Drafts,
        mut inspect: impl FnMut(&[u8]),
    ) -> Result<Body<'static>> {
        self.view.folder().check_writable()?;
        let mut fill = |buffer: &mut Vec<u8>, len: usize| {
            buffer.clear();
            let failed = |source| Error::Source { source };
            source.by_ref().take(len as u64).read_to_end(buffer).map_err(failed)?;
            inspect(buffer);
            Ok::<_, Error>(buffer.len() == len)
        };
        let mut buffer = Vec::with_capacity(4096);
        let look_ahead =
            self.cache.as_ref().map_or(1, |cache| LOOK_AHEAD.min(cache.largest_write()) + 1);
        if !fill(&mut buffer, (look_ahead as usize).next_multiple_of(self.blob_size()))? {
            let Body { form, bytes, .. } = self.encode(&buffer, drafts)?;
            let bytes = if form == Form::Plain { buffer } else { bytes.into_owned() };
            return Ok(Body::owned(form, bytes));
        }
        let mut blob = self.begin_blob(drafts)?;
        self.write_blob(&mut blob, &buffer, drafts)?;
        loop {
            let more = fill(&mut buffer, blob.piece_len())?;
            self.write_blob(&mut blob, &buffer, drafts)?;
            if !more {
                return blob.finish(self.view.folder());
            }
        }
    }
}
