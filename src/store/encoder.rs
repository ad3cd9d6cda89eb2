//! Making a value the body of a record: compressed, or in a file of its own. No lock is held.

use std::io::Read;
use std::sync::Arc;

use super::blob::BlobWriter;
use super::catalog::Catalog;
use super::codec::{Trainer, compress};
use super::files::Drafts;
use super::record::{Body, Form};
use super::reserve::Reserve;
use super::view::View;
use crate::error::{Error, Result};
use crate::options::{Compression, Options};

#[derive(Debug)]
pub(super) struct Encoder {
    view: Arc<View>,
    catalog: Arc<Catalog>,
    reserve: Arc<Reserve>,
    compression: Compression,
    blob_size: usize,
    trainer: Trainer,
}

impl Encoder {
    pub(super) fn new(
        view: &Arc<View>,
        catalog: &Arc<Catalog>,
        reserve: &Arc<Reserve>,
        options: &Options,
    ) -> Self {
        Self {
            view: view.clone(),
            catalog: catalog.clone(),
            reserve: reserve.clone(),
            compression: options.compression,
            blob_size: 1 << (options.segment_size / 4).min(1 << 20).ilog2(),
            trainer: Trainer::default(),
        }
    }

    /// Values from this size on get a file of their own.
    pub(super) fn blob_size(&self) -> usize {
        self.blob_size
    }

    /// A blob must not take the room that deletes have been given.
    fn begin_blob(&self, drafts: &mut Drafts) -> Result<BlobWriter> {
        self.reserve.between_loans(|| self.reserve.admit(0))?;
        BlobWriter::new(drafts, self.compression, self.blob_size())
    }

    pub(super) fn encode<'a>(&self, value: &'a [u8], drafts: &mut Drafts) -> Result<Body<'a>> {
        if value.len() >= self.blob_size() {
            let mut blob = self.begin_blob(drafts)?;
            blob.write(value)?;
            return blob.finish(self.view.folder());
        }
        if self.view.dictionary()?.is_none()
            && let Some(trained) = self.trainer.add(value, self.compression)
        {
            // It is durable before any record that needs it.
            self.catalog.set_dictionary(&trained)?;
            self.view.use_dictionary(&trained);
        }
        Ok(compress(value, self.compression, self.view.dictionary()?))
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
        if !fill(&mut buffer, self.blob_size())? {
            let Body { form, bytes } = self.encode(&buffer, drafts)?;
            let bytes = if form == Form::Plain { buffer } else { bytes.into_owned() };
            return Ok(Body { form, bytes: bytes.into() });
        }
        let mut blob = self.begin_blob(drafts)?;
        blob.write(&buffer)?;
        loop {
            let more = fill(&mut buffer, blob.piece_len())?;
            blob.write(&buffer)?;
            if !more {
                return blob.finish(self.view.folder());
            }
        }
    }
}
