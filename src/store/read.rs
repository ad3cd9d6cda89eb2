//! Finding and reading records. Nothing here takes a writer's lock.

use std::borrow::Cow;
use std::sync::Arc;

use super::blob::Blob;
use super::codec::{Dictionary, decompress};
use super::engine::Core;
use super::keys::{Fingerprint, Location};
use super::reader::Reader;
use super::record::{Body, Form};
use crate::error::{Error, Flaw, Result};
use crate::segment::{Segment, Value};
use crate::sys::Access;

/// A record whose checksum holds.
pub(super) struct Stored<'a> {
    pub(super) segment: &'a Arc<Segment>,
    offset: u64,
    pub(super) key: &'a [u8],
    pub(super) body: Body<'a>,
}

impl Stored<'_> {
    pub(super) fn damage(&self) -> Error {
        self.segment.damage(self.offset, Flaw::Record)
    }

    pub(super) fn value_len(&self) -> Result<u64> {
        self.body.value_len().ok_or_else(|| self.damage())
    }

    /// The key, for a store whose keys have one size.
    pub(super) fn sized_key<const N: usize>(&self) -> Result<[u8; N]> {
        self.key.try_into().map_err(|_| self.damage())
    }
}

/// The value in a body that lies in `segment`, in the frame at `offset`.
#[inline]
pub(super) fn inline_value(
    segment: &Arc<Segment>,
    offset: u64,
    body: &Body,
    dictionary: Option<&Dictionary>,
) -> Result<Value> {
    match (body.form, &body.bytes) {
        (Form::Plain, Cow::Borrowed(bytes)) => Ok(Value::mapped(segment, bytes)),
        #[cfg(not(feature = "zstd"))]
        (Form::Zstd | Form::ZstdWithDictionary, _) => Err(Error::Unsupported {
            path: segment.path().to_owned(),
            what: "compression",
            found: "zstd".into(),
            supported: "only LZ4, as its `zstd` feature is off".into(),
        }),
        _ => decompress(body, dictionary)
            .map(Value::owned)
            .ok_or_else(|| segment.damage(offset, Flaw::Record)),
    }
}

impl Core {
    #[inline]
    pub(super) fn at<T>(
        &self,
        location: Location,
        mut read: impl FnMut(Stored) -> Result<T>,
    ) -> Result<T> {
        let offset = location.offset.into();
        self.litter.segments.read(location.segment.into(), |segment| {
            let parsed = Body::parse(segment.frame(offset)?.1);
            let (key, body) = parsed.ok_or_else(|| segment.damage(offset, Flaw::Record))?;
            read(Stored { segment, offset, key, body })
        })
    }

    #[inline]
    pub(super) fn reader(&self, stored: &Stored) -> Result<Reader> {
        let dictionary = match stored.body.form {
            Form::Blob => {
                let blob = stored.body.blob().ok_or_else(|| stored.damage())?;
                return Blob::open(&self.folder, blob).map(Reader::of_blob);
            }
            Form::ZstdWithDictionary => self.dictionary()?,
            _ => None,
        };
        inline_value(stored.segment, stored.offset, &stored.body, dictionary).map(Reader::of_value)
    }

    /// A reader in another process learns of the dictionary from the first record that needs it.
    fn dictionary(&self) -> Result<Option<&Dictionary>> {
        if self.dictionary.get().is_none() && self.folder.access() == Access::Read {
            self.use_dictionary(&self.manifest()?.dictionary);
        }
        Ok(self.dictionary.get().and_then(Option::as_ref))
    }

    pub(super) fn use_dictionary(&self, bytes: &[u8]) {
        #[cfg(feature = "zstd")]
        if !bytes.is_empty() {
            use crate::Compression::Zstd;
            let level = if let Zstd { level } = self.options.compression { level } else { 0 };
            self.dictionary.get_or_init(|| Dictionary::new(bytes, level));
        }
        let _ = bytes;
    }

    /// Runs `read` on the places of a fingerprint's records. A compaction may remove a file
    /// between the search and the read, so an error counts only if the places still stand.
    pub(super) fn with_places<T>(
        &self,
        fingerprint: Fingerprint,
        mut read: impl FnMut(&[Location]) -> Result<T>,
    ) -> Result<T> {
        let mut places = self.keys.visible(fingerprint)?;
        loop {
            let result = read(&places);
            if result.is_ok()
                || std::mem::replace(&mut places, self.keys.visible(fingerprint)?) == places
            {
                return result;
            }
        }
    }

    /// What `open` makes of the record of `key`.
    #[inline]
    pub(super) fn find<T>(
        &self,
        key: &[u8],
        open: impl Fn(&Stored) -> Result<T>,
    ) -> Result<Option<T>> {
        let fingerprint = self.keys.fingerprint(key);
        // Nothing if the record is another key's.
        let answer = |location| {
            self.at(location, |stored| match stored.body.form {
                _ if stored.key != key => Ok(None),
                Form::Tombstone => Ok(Some(None)),
                _ => open(&stored).map(|found| Some(Some(found))),
            })
        };
        match self.keys.glance(fingerprint).map(|first| first.map(answer)) {
            Some(None) => Ok(None),
            Some(Some(Ok(Some(found)))) => Ok(found),
            _ => self.with_places(fingerprint, |places| {
                let found = places.iter().find_map(|place| answer(*place).transpose());
                Ok(found.transpose()?.flatten())
            }),
        }
    }

    pub(super) fn contains(&self, key: &[u8]) -> Result<bool> {
        Ok(self.find(key, |_| Ok(()))?.is_some())
    }

    pub(super) fn fingerprints(&self) -> impl Iterator<Item = Result<Fingerprint>> {
        self.keys.0.keys().map(|key| key.map(|key| Fingerprint(bytemuck::pod_read_unaligned(&key))))
    }

    /// What `open` makes of each key's record, in no useful order. The scan gives fingerprints,
    /// and each is looked up afresh, so a key that moves meanwhile comes once.
    pub(super) fn each<T>(
        &self,
        open: impl Fn(&Stored) -> Result<T>,
    ) -> impl Iterator<Item = Result<T>> {
        self.fingerprints().flat_map(move |fingerprint| {
            let read = |places: &[Location]| {
                let (mut keys, mut found) = (Vec::new(), Vec::new());
                for place in places {
                    let (key, value) = self.at(*place, |stored| {
                        let key = (places.len() > 1).then(|| stored.key.to_vec());
                        let counts = stored.body.form != Form::Tombstone && !keys.contains(&key);
                        Ok((key, counts.then(|| open(&stored)).transpose()?))
                    })?;
                    keys.push(key);
                    found.extend(value.map(Ok));
                }
                Ok(found)
            };
            let found = fingerprint.and_then(|fingerprint| self.with_places(fingerprint, read));
            found.unwrap_or_else(|error| vec![Err(error)])
        })
    }
}
