//! What a frame's payload holds.
//!
//! ```text
//! form u8 | space varint, if flagged | key length varint | key | deadline u64, if flagged | body
//! ```

use std::borrow::Cow;

use super::expiry::Deadline;
use super::key::{Key, Space};

/// In the form's byte: a deadline follows the key.
const EXPIRES: u8 = 0x80;
/// In the same byte: a space follows it. Otherwise the key is in the first.
const SPACED: u8 = 0x40;

/// Payloads on their way to a segment. That of one small record takes no allocation.
pub(super) type Bytes = smallvec::SmallVec<[u8; 256]>;

/// What kind of body a record has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Form {
    /// None: the key is deleted.
    Tombstone = 0,
    Plain = 1,
    /// This and the next two: the value's length as a varint, then the compressed bytes.
    Lz4 = 2,
    Zstd = 3,
    ZstdWithDictionary = 4,
    /// A [`BlobRef`].
    Blob = 5,
    /// Not a record, but the table at the end of a segment or blob, or a copy of the store's symbols.
    Table = 6,
    /// As `Lz4`, with the codes of those symbols.
    Symbols = 7,
}

impl Form {
    #[inline]
    fn from_byte(byte: u8) -> Option<Self> {
        use Form::*;
        [Tombstone, Plain, Lz4, Zstd, ZstdWithDictionary, Blob, Table, Symbols]
            .get(usize::from(byte))
            .copied()
    }
}

/// Stands for a value that has a file of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct BlobRef {
    pub(super) number: u64,
    pub(super) file_len: u64,
    pub(super) value_len: u64,
}

#[derive(Clone, Debug)]
pub(super) struct Body<'a> {
    pub(super) form: Form,
    pub(super) bytes: Cow<'a, [u8]>,
    pub(super) expires: Option<Deadline>,
}

impl<'a> Body<'a> {
    pub(super) const TOMBSTONE: Self = Self::new(Form::Tombstone, &[]);

    pub(super) const fn new(form: Form, bytes: &'a [u8]) -> Self {
        Self { form, bytes: Cow::Borrowed(bytes), expires: None }
    }

    pub(super) fn owned(form: Form, bytes: Vec<u8>) -> Self {
        Self { form, bytes: bytes.into(), expires: None }
    }

    pub(super) fn of_blob(blob: BlobRef) -> Self {
        let words = [blob.number, blob.file_len, blob.value_len];
        Self::owned(Form::Blob, bytemuck::cast_slice(&words).to_vec())
    }

    pub(super) fn blob(&self) -> Option<BlobRef> {
        let words = bytemuck::try_pod_read_unaligned::<[u64; 3]>(&self.bytes).ok();
        let [number, file_len, value_len] = words.filter(|_| self.form == Form::Blob)?;
        Some(BlobRef { number, file_len, value_len })
    }

    pub(super) fn value_len(&self) -> Option<u64> {
        match self.form {
            Form::Tombstone | Form::Table => None,
            Form::Plain => Some(self.bytes.len() as u64),
            Form::Blob => Some(self.blob()?.value_len),
            _ => Some(take_varint(&self.bytes)?.0 as u64),
        }
    }

    /// Adds the payload with this body and `key` to `out`.
    #[inline]
    pub(super) fn write(&self, key: Key, out: &mut Bytes) {
        out.reserve(key.bytes.len() + self.bytes.len() + 4);
        let form = self.form as u8 | if self.expires.is_some() { EXPIRES } else { 0 };
        if key.space == Space::FIRST {
            out.push(form);
        } else {
            out.push(form | SPACED);
            put_varint(key.space.0, out);
        }
        put_varint(key.bytes.len() as u64, out);
        out.extend_from_slice(key.bytes);
        if let Some(deadline) = self.expires {
            out.extend_from_slice(&deadline.word().to_le_bytes());
        }
        out.extend_from_slice(&self.bytes);
    }

    /// The key and the body in a payload.
    #[inline(always)]
    pub(super) fn parse(payload: &'a [u8]) -> Option<(Key<'a>, Self)> {
        let (flagged, mut rest) = payload.split_first()?;
        let form = Form::from_byte(flagged & !(EXPIRES | SPACED))?;
        let space = Space(if flagged & SPACED == 0 { 0 } else { take_long_varint(&mut rest)? });
        let (key_len, rest) = take_varint(rest)?;
        let (key, bytes) = rest.split_at_checked(key_len)?;
        if flagged & EXPIRES == 0 {
            return Some((Key::new(space, key), Self::new(form, bytes)));
        }
        let (deadline, bytes) = bytes.split_first_chunk()?;
        let expires = Some(Deadline::from_word(u64::from_le_bytes(*deadline))?);
        Some((Key::new(space, key), Self { expires, ..Self::new(form, bytes) }))
    }
}

/// Seven bits a byte, the lowest first, with the top bit set on all but the last.
pub(super) fn put_varint(mut number: u64, out: &mut impl Extend<u8>) {
    while number >= 0x80 {
        out.extend([number as u8 | 0x80]);
        number >>= 7;
    }
    out.extend([number as u8]);
}

/// No length in a record needs more than three bytes, which also bounds what reading one allocates.
#[inline(always)]
pub(super) fn take_varint(bytes: &[u8]) -> Option<(usize, &[u8])> {
    if let [byte @ ..0x80, rest @ ..] = bytes {
        return Some(((*byte).into(), rest));
    }
    let (digits, rest) = bytes.split_at(bytes.iter().take(3).position(|byte| *byte < 0x80)? + 1);
    Some((digits.iter().rfold(0, |number, byte| number << 7 | usize::from(byte & 0x7f)), rest))
}

/// Takes a number below 2⁶³ off the front of `bytes`.
pub(super) fn take_long_varint(bytes: &mut &[u8]) -> Option<u64> {
    let digits = bytes.split_off(..bytes.iter().take(9).position(|byte| *byte < 0x80)? + 1)?;
    Some(digits.iter().rfold(0, |number, byte| number << 7 | u64::from(byte & 0x7f)))
}
