//! Finding and reading records. Nothing here takes a writer's lock.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::blob::Blob;
use super::codec::Dictionary;
use super::current::{CURRENT, read_manifest};
use super::expiry::Deadline;
use super::key::{Key, Space};
use super::keys::{Keys, Lookup};
use super::location::{Fingerprint, Location, Tag};
use super::manifest::SegmentId;
use super::marks::ReadMarks;
use super::reader::Reader;
use super::record::Form;
use super::registry::{COPIES, Registry, Stamp, UNNAMED, count_key};
use super::stored::{Stored, inline_value, key_in, same_key};
use crate::durable::or_error;
use crate::error::{Error, Result};
use crate::folder::{Folder, Kind};
use crate::mapped::FLIGHT;
use crate::options::{Compression, Options};
use crate::segment::{Segments, Value};
use crate::sys::{Access, coarse_millis};

/// What a record says of the key that is being looked up.
enum Answer<T> {
    Value(T),
    Deleted,
    OtherKey,
}

#[derive(Debug)]
pub(super) struct View {
    folder: Arc<Folder>,
    segments: Arc<Segments>,
    keys: Keys,
    dictionary: OnceLock<Option<Dictionary>>,
    compression: Compression,
    /// Only a cache has them.
    read_marks: Option<ReadMarks>,
    /// For a reader: the writer's removals that it has followed, and when it may next do so.
    tidied: Mutex<(u64, u64)>,
    /// The registry as it was last read, with the stamp that was shared before that.
    registry: ArcSwap<(Stamp, Arc<Registry>)>,
    /// It was seen to have none, which stays so until there is a stamp.
    had_no_registry: AtomicBool,
}

impl View {
    /// Its keys have yet to be opened.
    pub(super) fn new(folder: Arc<Folder>, options: &Options) -> Self {
        let (segments, keys) =
            (Segments::new(&folder, options.segment_size).into(), Keys::new(&folder));
        Self {
            had_no_registry: (folder.identity().schema.kind != Kind::KvStore).into(),
            registry: ArcSwap::from_pointee((Stamp::UNSURE, Arc::default())),
            folder,
            segments,
            keys,
            dictionary: OnceLock::new(),
            compression: options.compression,
            read_marks: options.max_bytes.map(|it| ReadMarks::new(it, options.segment_size)),
            tidied: Mutex::default(),
        }
    }

    #[inline]
    pub(super) fn folder(&self) -> &Arc<Folder> {
        &self.folder
    }

    pub(super) fn segments(&self) -> &Arc<Segments> {
        &self.segments
    }

    #[inline]
    pub(super) fn keys(&self) -> &Keys {
        &self.keys
    }

    /// The space that the keyspace `name` has now.
    #[inline(always)]
    pub(super) fn space(&self, name: &str) -> Result<Space> {
        if name == UNNAMED
            && self.keys.stamp() == Stamp::NONE
            && self.had_no_registry.load(Ordering::Relaxed)
        {
            return Ok(Space::FIRST);
        }
        self.listed_space(name)
    }

    fn listed_space(&self, name: &str) -> Result<Space> {
        let space = self.with_registry(|it| it.space(name))?;
        space
            .ok_or_else(|| Error::NoKeyspace { path: self.folder.path().into(), name: name.into() })
    }

    pub(super) fn registry(&self) -> Result<Arc<Registry>> {
        self.with_registry(Arc::clone)
    }

    fn with_registry<T>(&self, read: impl FnOnce(&Arc<Registry>) -> T) -> Result<T> {
        let (stamp, known) = (self.keys.stamp(), self.registry.load());
        if stamp == known.0 && stamp != Stamp::UNSURE {
            return Ok(read(&known.1));
        }
        let registry = Arc::new(match self.read_registry() {
            // Damage where a store would have a registry must not keep all its keys from being read.
            // The stamp has no checksum, so the header has to agree.
            Err(Error::Damaged(_))
                if stamp == Stamp::NONE && !self.folder.state().has_keyspaces =>
            {
                Registry::default()
            }
            read => read?,
        });
        self.had_no_registry.store(registry.stamp() == Stamp::NONE, Ordering::Relaxed);
        self.registry.store(Arc::new((stamp, registry.clone())));
        Ok(read(&registry))
    }

    #[inline]
    pub(super) fn has_cleared_spaces(&self) -> bool {
        self.keys.stamp() != Stamp::NONE
            && self.with_registry(|it| !it.cleared().is_empty()).unwrap_or(false)
    }

    /// The registry as its records have it.
    pub(super) fn read_registry(&self) -> Result<Registry> {
        let decode = |it: &Stored| Registry::decode(&it.body.bytes).ok_or_else(|| it.damage());
        let mut outcome = Ok(Registry::default());
        for key in COPIES {
            match self.find_record(key, decode) {
                Ok(Some(registry)) => return Ok(registry),
                Ok(None) => {}
                Err(error) => outcome = outcome.and(Err(error)),
            }
        }
        outcome
    }

    /// The number of keys in a space that is not the unnamed keyspace's.
    pub(super) fn count(&self, space: Space) -> Result<u64> {
        Ok(self.find_record(count_key(&space), Stored::count)?.unwrap_or(0))
    }

    /// The number of keys in the keyspace `name`.
    pub(super) fn len_of(&self, name: &str) -> Result<u64> {
        loop {
            let space = self.space(name)?;
            let len = if name == UNNAMED { self.keys.len() } else { self.count(space)? };
            // The count of a cleared space goes down through numbers that the keyspace never had.
            if self.space(name)? == space {
                return Ok(len);
            }
        }
    }

    /// For a reader: lets go of the segments that the writer has compacted away.
    pub(super) fn tidy(&self) {
        const INTERVAL_MILLIS: u64 = 250;
        let (removals, now) = (self.keys.removals(), coarse_millis());
        if let Some(mut tidied) =
            self.tidied.try_lock().filter(|it| it.0 != removals && it.1 <= now)
        {
            tidied.1 = now + INTERVAL_MILLIS;
            if let Ok(manifest) = read_manifest(&self.folder, CURRENT) {
                tidied.0 = removals;
                self.segments.retain(|it| {
                    manifest.contains(SegmentId {
                        number: it.name.number as u32,
                        identity: it.mark.first,
                    })
                });
            }
        }
    }

    /// As [`same_key`], in the live segments.
    pub(super) fn same_key(
        &self,
        new: Location,
        candidates: impl Iterator<Item = Location>,
    ) -> Result<Option<(Location, u64)>> {
        let key_at = |at: Location, checked| {
            self.segments.read(at.segment.into(), |it| key_in(it, at.offset.into(), checked))
        };
        same_key(key_at, new, candidates)
    }

    #[inline]
    pub(super) fn at<T>(
        &self,
        location: Location,
        mut read: impl FnMut(Stored) -> Result<T>,
    ) -> Result<T> {
        self.segments
            .read(location.segment.into(), |it| read(Stored::at(it, location.offset.into())?))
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

    #[inline]
    pub(super) fn value(&self, stored: &Stored) -> Result<Value> {
        self.reader(stored)?.into_value()
    }

    pub(super) fn pair(&self, stored: &Stored) -> Result<(Value, Value)> {
        Ok((stored.key_value(), self.value(stored)?))
    }

    /// A reader in another process learns of the dictionary from the first record that needs it.
    pub(super) fn dictionary(&self) -> Result<Option<&Dictionary>> {
        if self.dictionary.get().is_none() && self.folder.access() == Access::Read {
            self.use_dictionary(&read_manifest(&self.folder, CURRENT)?.dictionary);
        }
        Ok(self.dictionary.get().and_then(Option::as_ref))
    }

    pub(super) fn use_dictionary(&self, bytes: &[u8]) {
        #[cfg(feature = "zstd")]
        if !bytes.is_empty() {
            use crate::Compression::Zstd;
            let level = if let Zstd { level } = self.compression { level } else { 0 };
            self.dictionary.get_or_init(|| Dictionary::new(bytes, level));
        }
        let _ = (bytes, self.compression);
    }

    /// Runs `read` on the locations of a fingerprint's records. A compaction may remove a file
    /// between the search and the read, so an error counts only if the locations still stand.
    pub(super) fn with_locations<T>(
        &self,
        fingerprint: Fingerprint,
        mut read: impl FnMut(&[Location]) -> Result<T>,
    ) -> Result<T> {
        let mut locations = self.keys.visible(fingerprint)?;
        loop {
            let result = read(&locations);
            if result.is_ok()
                || std::mem::replace(&mut locations, self.keys.visible(fingerprint)?) == locations
            {
                return result;
            }
        }
    }

    /// What `open` makes of the record of `key`, unless that has expired. It counts as read.
    #[inline]
    pub(super) fn find<T>(
        &self,
        key: Key,
        open: impl Fn(&Stored) -> Result<T>,
    ) -> Result<Option<T>> {
        let read = |stored: &Stored| {
            if let Some(marks) = &self.read_marks {
                marks.set(stored.location());
            }
            open(stored)
        };
        Ok(self.find_record(key, |it| it.unless_expired(Deadline::now, || read(it)))?.flatten())
    }

    /// Whether `key` has a record that counts, and if so, whether that has yet to expire.
    pub(super) fn has_record(&self, key: Key) -> Result<Option<bool>> {
        let is_fresh =
            |stored: &Stored| Ok(stored.unless_expired(Deadline::now, || Ok(()))?.is_some());
        self.find_record(key, is_fresh)
    }

    pub(super) fn read_marks(&self) -> Option<&ReadMarks> {
        self.read_marks.as_ref()
    }

    #[inline]
    fn answer<T>(
        &self,
        location: Location,
        key: Key,
        open: impl Fn(&Stored) -> Result<T>,
    ) -> Result<Answer<T>> {
        self.at(location, |stored| match stored.body.form {
            _ if stored.key != key => Ok(Answer::OtherKey),
            Form::Tombstone => Ok(Answer::Deleted),
            _ => open(&stored).map(Answer::Value),
        })
    }

    #[inline]
    fn find_record<T>(&self, key: Key, open: impl Fn(&Stored) -> Result<T>) -> Result<Option<T>> {
        let fingerprint = self.keys.fingerprint(key);
        match self.keys.first(fingerprint) {
            Lookup::Absent => return Ok(None),
            Lookup::At(location) => {
                if let Ok(Answer::Value(found)) = self.answer(location, key, &open) {
                    return Ok(Some(found));
                }
            }
            Lookup::Unsure => {}
        }
        self.with_locations(fingerprint, |locations| self.find_among(locations, key, &open))
    }

    /// What `open` makes of the first record of `key` at one of `locations`.
    pub(super) fn find_among<T>(
        &self,
        locations: &[Location],
        key: Key,
        open: impl Fn(&Stored) -> Result<T>,
    ) -> Result<Option<T>> {
        for location in locations {
            match self.answer(*location, key, &open)? {
                Answer::Value(found) => return Ok(Some(found)),
                Answer::Deleted => break,
                Answer::OtherKey => {}
            }
        }
        Ok(None)
    }

    /// Starts loading the entries and the records of up to [`FLIGHT`] keys.
    pub(super) fn prefetch<'a>(&self, keys: impl Iterator<Item = Key<'a>>) {
        let fingerprints: arrayvec::ArrayVec<_, FLIGHT> =
            keys.take(FLIGHT).map(|key| self.keys.fingerprint(key)).collect();
        self.keys.prefetch(fingerprints.iter().copied());
        for fingerprint in fingerprints {
            if let Lookup::At(Location { segment, offset }) = self.keys.first(fingerprint) {
                // The lookup that follows reports any error.
                let _ = self.segments.read(segment.into(), |segment| {
                    segment.fetch_frame(offset.into());
                    Ok(())
                });
            }
        }
    }

    pub(super) fn contains(&self, key: Key) -> Result<bool> {
        Ok(self.find(key, |_| Ok(()))?.is_some())
    }

    /// What `open` makes of each key's record in the keyspace `name`, until that is cleared.
    pub(super) fn each<T>(
        &self,
        name: &str,
        open: impl Fn(&Stored) -> Result<T>,
    ) -> impl Iterator<Item = Result<T>> {
        or_error(self.space(name).map(move |space| {
            self.each_in(space, open).map_while(move |item| match self.space(name) {
                Ok(now) => (now == space).then_some(item),
                Err(Error::NoKeyspace { .. }) => None,
                Err(error) => Some(Err(error)),
            })
        }))
    }

    /// The same for a space, in no useful order. The scan gives fingerprints, and each is looked up
    /// afresh, so a key that moves meanwhile comes once.
    pub(super) fn each_in<T>(
        &self,
        space: Space,
        open: impl Fn(&Stored) -> Result<T>,
    ) -> impl Iterator<Item = Result<T>> {
        let (is_reader, tag) = (self.folder.access() == Access::Read, Tag::of(space));
        let may_count = move |found: &Result<Fingerprint>| {
            found.as_ref().ok().zip(tag).is_none_or(|(fingerprint, tag)| fingerprint.tag() == tag)
        };
        self.keys.fingerprints().filter(may_count).flat_map(move |fingerprint| {
            if is_reader {
                self.tidy();
            }
            let open = |stored: &Stored| stored.unless_expired(Deadline::now, || open(stored));
            let read = |locations: &[Location]| self.each_among(locations, space, open);
            let found = fingerprint.and_then(|fingerprint| self.with_locations(fingerprint, read));
            found.unwrap_or_else(|error| vec![Err(error)])
        })
    }

    /// What `open` makes of the first record of each key of `space` at `locations`, as items of an iteration.
    pub(super) fn each_among<T>(
        &self,
        locations: &[Location],
        space: Space,
        open: impl Fn(&Stored) -> Result<Option<T>>,
    ) -> Result<Vec<Result<T>>> {
        let (mut keys, mut found) = (Vec::new(), Vec::new());
        for location in locations {
            let (key, value) = self.at(*location, |stored| {
                if stored.key.space != space {
                    return Ok((None, None));
                }
                let key = (locations.len() > 1).then(|| stored.key.bytes.to_vec());
                let counts = stored.body.form != Form::Tombstone
                    && !key.as_ref().is_some_and(|it| keys.contains(it));
                Ok((key, if counts { open(&stored)? } else { None }))
            })?;
            keys.extend(key);
            found.extend(value.map(Ok));
        }
        Ok(found)
    }
}
