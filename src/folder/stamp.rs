//! The 80 bytes that begin every file. They carry the store's whole identity, so a file from
//! another store is noticed, and any one file is enough to rebuild a lost header.
//!
//! ```text
//!  0  "lanetrie"          12  key size    u16     24  store id    2 x u64
//!  8  format version u16  14  value size  u16     40  hash seeds  4 x u64
//! 10  store type     u8   16  file number u64     72  checksum    u64
//! 11  file role      u8
//! ```

use std::fmt;
use std::path::Path;

use super::name::FileName;
use crate::error::{Error, Flaw, Result};
use crate::sys::{self, File};

pub(crate) const STAMP_LEN: usize = 80;
const MAGIC: u64 = u64::from_le_bytes(*b"lanetrie");
/// The format that is written. All earlier ones are read too.
const VERSION: u16 = 2;
/// In the byte of the store's type: its keys are not hashed with seahash.
const FOLDED: u8 = 0x80;

/// The format in which a file was written. A store that has been migrated has files of both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Version {
    One,
    Two,
}

/// The type of a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// An `Index`.
    Index = 1,
    /// A `Log`.
    Log = 2,
    /// A `KvStore`.
    KvStore = 3,
    /// An `ObjectStore`.
    ObjectStore = 4,
    /// A `ContentStore`.
    ContentStore = 5,
    /// A `SlotStore`.
    SlotStore = 6,
}

impl Kind {
    fn from_byte(byte: u8) -> Option<Self> {
        use Kind::*;
        [Index, Log, KvStore, ObjectStore, ContentStore, SlotStore]
            .into_iter()
            .find(|kind| *kind as u8 == byte)
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Index => "Index",
            Self::Log => "Log",
            Self::KvStore => "KvStore",
            Self::ObjectStore => "ObjectStore",
            Self::ContentStore => "ContentStore",
            Self::SlotStore => "SlotStore",
        })
    }
}

/// A store's type with its key and value sizes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Schema {
    /// The type.
    pub kind: Kind,
    /// The bytes in a key of an `Index` or a `SlotStore`; otherwise zero.
    pub key_size: u16,
    /// The same for a value.
    pub value_size: u16,
}

impl Schema {
    pub(crate) fn sized(kind: Kind, key_size: usize, value_size: usize) -> Self {
        Self { kind, key_size: key_size as u16, value_size: value_size as u16 }
    }

    /// Fails unless `self`, read from `path`, is the `expected` one.
    pub(crate) fn check(self, expected: Self, path: &Path) -> Result<()> {
        same(path, "type", self.kind, expected.kind)?;
        same(path, "key size", self.key_size, expected.key_size)?;
        same(path, "value size", self.value_size, expected.value_size)
    }
}

/// What all files of one store have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    pub(crate) schema: Schema,
    pub(crate) id: [u64; 2],
    pub(crate) seeds: [u64; 4],
    /// Keys are hashed as in format 1, in which the store or its source was created.
    pub(crate) is_seahash: bool,
}

impl Identity {
    pub(crate) fn random(schema: Schema) -> Result<Self> {
        Ok(Self { schema, id: sys::random()?, seeds: sys::random()?, is_seahash: false })
    }

    /// What a new backup of this store is known by: the same seeds, and an id of its own.
    pub(crate) fn for_backup(&self) -> Result<Self> {
        Ok(Self { id: sys::random()?, ..*self })
    }

    /// Fails unless `other`, read from `path`, is a backup or the source of this store.
    pub(crate) fn check_related(&self, other: &Self, path: &Path) -> Result<()> {
        let expected = "that of a backup of this store".to_owned();
        if self.seeds == other.seeds {
            Ok(())
        } else {
            same(path, "store id", other.id_text(), expected)
        }
    }

    /// The stamp of this store's file `name`.
    pub(crate) fn stamp(&self, name: FileName) -> [u8; STAMP_LEN] {
        let Schema { kind, key_size, value_size } = self.schema;
        let form = u64::from(VERSION)
            | u64::from(kind as u8 | if self.is_seahash { 0 } else { FOLDED }) << 16
            | (name.role as u64) << 24
            | u64::from(key_size) << 32
            | u64::from(value_size) << 48;
        let ([id0, id1], [s0, s1, s2, s3]) = (self.id, self.seeds);
        let mut words = [MAGIC, form, name.number, id0, id1, s0, s1, s2, s3, 0];
        words[9] = checksum(&words[..9]);
        bytemuck::cast(words)
    }

    /// Reads the stamp of `file`, which must say that the file is `name`.
    pub(crate) fn read(file: &File, name: FileName) -> Result<Self> {
        Ok(Self::read_with_version(file, name)?.0)
    }

    pub(crate) fn read_with_version(file: &File, name: FileName) -> Result<(Self, Version)> {
        let mut stamp = [0; STAMP_LEN];
        file.read_at(&mut stamp, 0)?;
        Self::decode(&stamp, file.path(), name)
    }

    pub(crate) fn decode(
        stamp: &[u8; STAMP_LEN],
        path: &Path,
        name: FileName,
    ) -> Result<(Self, Version)> {
        let words: [u64; STAMP_LEN / 8] = bytemuck::cast(*stamp);
        let [magic, form, number, id0, id1, s0, s1, s2, s3, sum] = words;
        if magic != MAGIC || sum != checksum(&words[..9]) {
            return Err(Flaw::FileHeader.at(path, 0));
        }
        let unsupported = |what, found: u64, supported: String| Error::Unsupported {
            path: path.to_owned(),
            what,
            found: found.to_string(),
            supported,
        };
        let (version, kind) = (form as u16, (form >> 16) as u8 & !FOLDED);
        let is_seahash = (form >> 16) as u8 & FOLDED == 0;
        if !(1..=VERSION).contains(&version) {
            return Err(unsupported("format version", version.into(), format!("1 to {VERSION}")));
        }
        let kind = Kind::from_byte(kind)
            .ok_or_else(|| unsupported("store type", kind.into(), "1 to 6".into()))?;
        same(path, "file role", (form >> 24) as u8, name.role as u8)?;
        same(path, "file number", number, name.number)?;
        let (key_size, value_size) = ((form >> 32) as u16, (form >> 48) as u16);
        let schema = Schema { kind, key_size, value_size };
        let version = if version == 1 { Version::One } else { Version::Two };
        Ok((Self { schema, id: [id0, id1], seeds: [s0, s1, s2, s3], is_seahash }, version))
    }

    /// Fails unless `file` is this store's file `name`, and returns its format.
    pub(crate) fn check(&self, file: &File, name: FileName) -> Result<Version> {
        let (found, version) = Self::read_with_version(file, name)?;
        same(file.path(), "store id", found.id_text(), self.id_text())?;
        found.schema.check(self.schema, file.path()).map(|()| version)
    }

    pub(crate) fn id_text(&self) -> String {
        format!("{:016x}{:016x}", self.id[0], self.id[1])
    }
}

pub(crate) fn checksum(words: &[u64]) -> u64 {
    twox_hash::XxHash3_64::oneshot(bytemuck::cast_slice(words))
}

/// A [`Error::Mismatch`] unless the two are equal.
pub(crate) fn same<T: PartialEq + fmt::Display>(
    path: &Path,
    what: &'static str,
    found: T,
    expected: T,
) -> Result<()> {
    if found == expected {
        return Ok(());
    }
    let (found, expected) = (found.to_string(), expected.to_string());
    Err(Error::Mismatch { path: path.to_owned(), what, found, expected })
}

/// The error for a backup folder whose content the source would overwrite.
pub(crate) fn diverged(path: &Path) -> Error {
    Error::Diverged { path: path.to_owned(), cause: "it has writes of its own" }
}
