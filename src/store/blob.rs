//! A large value in a file of its own: a sealed segment whose frames are pieces of equal size.
//!
//! Each piece is a record without a key, compressed by itself. The last frame lists their offsets,
//! and the owner's word in the mark is their size. The file's number is random, so it means the
//! same in a store and in its backups.

use std::sync::Arc;

use super::codec::{Dictionaries, compress};
use super::files::Drafts;
use super::key::Key;
use super::record::{BlobRef, Body, Bytes, Form};
use super::stored::inline_value;
use crate::error::{Flaw, Result};
use crate::folder::{Folder, Role};
use crate::options::Compression;
use crate::segment::{Appender, Record, Segment, Value};
use crate::sys;

const PIECE: usize = 256 << 10;

pub(super) struct BlobWriter {
    appender: Appender,
    number: u64,
    compression: Compression,
    piece_len: usize,
    offsets: Vec<u64>,
    value_len: u64,
    /// How many pieces in a row have not shrunk.
    failures: u64,
}

impl BlobWriter {
    /// `longest_piece` is the size from which values become blobs.
    pub(super) fn new(
        drafts: &mut Drafts,
        compression: Compression,
        longest_piece: usize,
    ) -> Result<Self> {
        let ([number], piece_len) = (sys::random()?, longest_piece.min(PIECE));
        let appender = drafts.create(Role::Blob.file(number), piece_len as u64)?;
        let offsets = Vec::new();
        Ok(Self { appender, number, compression, piece_len, offsets, value_len: 0, failures: 0 })
    }

    pub(super) fn piece_len(&self) -> usize {
        self.piece_len
    }

    pub(super) fn value_len(&self) -> u64 {
        self.value_len
    }

    /// Adds one piece, once `admit` has been told its stored size. Only the last may be short.
    pub(super) fn write(
        &mut self,
        piece: &[u8],
        admit: impl FnOnce(u64) -> Result<()>,
    ) -> Result<()> {
        // To try costs as much as to write, so in a long stretch that does not shrink, most are not tried.
        let tries = self.failures < 4 || self.failures.is_multiple_of(8);
        let body = compress(
            piece,
            if tries { self.compression } else { Compression::None },
            Dictionaries::NONE,
        );
        self.failures = if body.form == Form::Plain { self.failures + 1 } else { 0 };
        admit(body.bytes.len() as u64)?;
        self.offsets.push(self.appender.end().offset);
        self.append(&body)?;
        self.value_len += piece.len() as u64;
        Ok(())
    }

    fn append(&mut self, body: &Body) -> Result<()> {
        let mut prefix = Bytes::new();
        Body::new(body.form, &[]).write(Key::plain(&[]), &mut prefix);
        self.appender.append(&[Record::of_parts(&prefix, &body.bytes)])
    }

    /// Makes the blob durable, as it must be before any record can speak of it.
    pub(super) fn finish(mut self, folder: &Folder) -> Result<Body<'static>> {
        let offsets = std::mem::take(&mut self.offsets);
        self.append(&Body::new(Form::Table, bytemuck::cast_slice(&offsets)))?;
        self.appender.seal(true)?;
        folder.dir().sync()?;
        let (number, file_len) = (self.number, self.appender.end().offset);
        Ok(Body::of_blob(BlobRef { number, file_len, value_len: self.value_len }))
    }
}

/// A blob, mapped. It stays readable when its file is removed.
#[derive(Clone, Debug)]
pub(super) struct Blob {
    segment: Arc<Segment>,
    offsets: Value,
    pub(super) len: u64,
}

impl Blob {
    pub(super) fn open(folder: &Folder, blob: BlobRef) -> Result<Self> {
        let segment = Arc::new(Segment::open(folder, Role::Blob.file(blob.number))?.sequential());
        let (piece_len, (_, payload)) = (segment.mark.first, segment.frame(segment.mark.last)?);
        let offsets = payload.get(2..).unwrap_or_default();
        let fits = (1..=PIECE as u64).contains(&piece_len)
            && blob.value_len.div_ceil(piece_len) == offsets.len() as u64 / 8;
        if !fits || !payload.starts_with(&[Form::Table as u8, 0]) {
            return Err(segment.damage(segment.mark.last, Flaw::Record));
        }
        Ok(Self { offsets: Value::mapped(&segment, offsets), segment, len: blob.value_len })
    }

    /// The piece that holds `position`, which lies in the value, and where that piece begins.
    pub(super) fn piece(&self, position: u64) -> Result<(u64, Value)> {
        let (segment, piece_len) = (&self.segment, self.segment.mark.first);
        let (index, start) = (position / piece_len, position / piece_len * piece_len);
        let offset = bytemuck::pod_read_unaligned(&self.offsets[index as usize * 8..][..8]);
        let damage = || segment.damage(offset, Flaw::Record);
        let (_, body) = Body::parse(segment.frame(offset)?.1).ok_or_else(damage)?;
        let piece = inline_value(segment, offset, &body, Dictionaries::NONE)?;
        let whole = piece.len() as u64 == piece_len.min(self.len - start);
        if whole { Ok((start, piece)) } else { Err(damage()) }
    }
}
