//! Finding and reading records. Nothing here takes a writer's lock.

use std::borrow::Cow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use arrayvec::ArrayVec;
use parking_lot::Mutex;

use super::blob::Blob;
use super::codec::{Dictionaries, Dictionary};
use super::current::{CURRENT, read_manifest};
use super::expiry::Deadline;
use super::key::{Key, Space};
use super::keys::{Keys, Lookup};
use super::location::{Fingerprint, Location};
use super::manifest::{SegmentId, StoredDictionaries};
use super::marks::ReadMarks;
use super::reader::Reader;
use super::record::Form;
use super::registry::{COPIES, Registry, Stamp, UNNAMED, count_key};
use super::stored::{Stored, borrowed_key_in, inline_value, key_in, same_key};
use super::symbols::Symbols;
use crate::error::{Error, Result};
use crate::folder::{Folder, Kind};
use crate::mapped::FLIGHT;
use crate::options::{Compression, Options};
use crate::segment::{Segment, Segments, Value};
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
    symbols: OnceLock<Option<Symbols>>,
    compression: Compression,
    /// Only a cache has them.
    read_marks: Option<ReadMarks>,
    /// For a reader: the removals and mappings of segments that it has followed, and when it may next do so.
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
            symbols: OnceLock::new(),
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

    /// Whether the disk has that much, and plenty besides.
    pub(super) fn has_room_for_another_trie(&self) -> bool {
        let needed = self.keys.count_entries().saturating_mul(40).saturating_add(1 << 30);
        self.folder.dir().free_space().is_none_or(|free| free > needed)
    }

    /// For a reader: lets go of the segments that the writer has compacted away.
    pub(super) fn tidy(&self) {
        const INTERVAL_MILLIS: u64 = 250;
        // A segment may be mapped after its removal, while a snapshot or a backup keeps its file.
        let (changes, now) =
            (self.keys.removals().wrapping_add(self.segments.loads()), coarse_millis());
        if let Some(mut tidied) = self.tidied.try_lock().filter(|it| it.0 != changes && it.1 <= now)
        {
            tidied.1 = now + INTERVAL_MILLIS;
            if let Ok(manifest) = read_manifest(&self.folder, CURRENT) {
                tidied.0 = changes;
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

    /// The garbage that the record at `location` would become, if it can be read and has `key`.
    #[inline]
    pub(super) fn weight_if_of(&self, location: Location, key: Key) -> Option<u64> {
        let read = |segment: &Arc<Segment>| {
            let (found, weight) = borrowed_key_in(segment, location.offset.into(), false)?;
            Ok((found == key).then_some(weight))
        };
        self.segments.read(location.segment.into(), read).ok()?
    }

    /// Brings what a write under `fingerprint` will read into the processor's cache, so that no lock is
    /// held while that comes from memory or disk.
    #[inline]
    pub(super) fn prepare_write(&self, fingerprint: Fingerprint) {
        if let Lookup::At(Location { segment, offset }) = self.keys.first(fingerprint) {
            let head = self.segments.read(segment.into(), |segment| {
                segment.prefetch_frame(offset.into());
                Ok(segment.head(offset.into()))
            });
            std::hint::black_box(head.is_ok_and(|head| head.is_some()));
        }
    }

    pub(super) fn reader(&self, stored: &Stored) -> Result<Reader> {
        if stored.body.form == Form::Blob {
            let blob = stored.body.blob().ok_or_else(|| stored.damage())?;
            return Blob::open(&self.folder, blob).map(Reader::of_blob);
        }
        self.inline_value(stored).map(Reader::of_value)
    }

    #[inline]
    fn inline_value(&self, stored: &Stored) -> Result<Value> {
        let is_missing = match stored.body.form {
            Form::Symbols => self.symbols.get().is_none(),
            Form::ZstdWithDictionary => self.dictionary.get().is_none(),
            _ => false,
        };
        // A reader in another process learns of a dictionary from the first record that needs it.
        if is_missing && self.folder.access() == Access::Read {
            self.use_dictionaries(&read_manifest(&self.folder, CURRENT)?.dictionaries);
        }
        inline_value(stored.segment, stored.offset, &stored.body, self.dictionaries())
    }

    #[inline(always)]
    pub(super) fn value(&self, stored: &Stored) -> Result<Value> {
        match (stored.body.form, &stored.body.bytes) {
            (Form::Plain, Cow::Borrowed(bytes)) => Ok(Value::mapped(stored.segment, bytes)),
            (Form::Blob, _) => self.reader(stored)?.into_value(),
            _ => self.inline_value(stored),
        }
    }

    #[inline]
    pub(super) fn symbols(&self) -> Option<&Symbols> {
        self.symbols.get()?.as_ref()
    }

    #[inline]
    pub(super) fn dictionaries(&self) -> Dictionaries<'_> {
        Dictionaries {
            zstd: self.dictionary.get().and_then(Option::as_ref),
            symbols: self.symbols(),
        }
    }

    pub(super) fn use_dictionaries(&self, stored: &StoredDictionaries) {
        #[cfg(feature = "zstd")]
        if !stored.zstd.is_empty() {
            use crate::Compression::Zstd;
            let level = if let Zstd { level } = self.compression { level } else { 0 };
            self.dictionary.get_or_init(|| Dictionary::new(&stored.zstd, level));
        }
        let _ = self.compression;
        if !stored.symbols.is_empty() {
            self.symbols.get_or_init(|| Symbols::from_stored(&stored.symbols));
        }
    }

    #[inline(always)]
    pub(super) fn pair(&self, stored: &Stored) -> Result<(Value, Value)> {
        Ok((stored.key_value(), self.value(stored)?))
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
    #[inline(always)]
    pub(super) fn find<T>(
        &self,
        key: Key,
        open: impl Fn(&Stored) -> Result<T>,
    ) -> Result<Option<T>> {
        let fingerprint = self.keys.fingerprint(key);
        self.find_from(self.keys.first(fingerprint), fingerprint, key, open)
    }

    /// The same where the trie has just been asked.
    #[inline(always)]
    fn find_from<T>(
        &self,
        first: Lookup,
        fingerprint: Fingerprint,
        key: Key,
        open: impl Fn(&Stored) -> Result<T>,
    ) -> Result<Option<T>> {
        let read = |stored: &Stored| {
            if let Some(marks) = &self.read_marks {
                marks.set(stored.location());
            }
            open(stored)
        };
        match first {
            Lookup::Absent => return Ok(None),
            Lookup::At(location) => {
                let found = self.try_record(
                    location,
                    key,
                    #[inline(always)]
                    |stored| {
                        if stored.has_expired(Deadline::now) { None } else { read(stored).ok() }
                    },
                );
                if found.is_some() {
                    return Ok(found);
                }
            }
            Lookup::Unsure => {}
        }
        let fresh = |stored: &Stored| stored.unless_expired(Deadline::now, || read(stored));
        Ok(self.search(fingerprint, key, fresh)?.flatten())
    }

    /// The usual end of a lookup, which gives up on anything else. It is spared the copies that
    /// errors in between would take.
    #[inline(always)]
    fn try_record<T>(
        &self,
        at: Location,
        key: Key,
        open: impl Fn(&Stored) -> Option<T>,
    ) -> Option<T> {
        self.segments.if_mapped(
            at.segment.into(),
            #[inline(always)]
            |segment| {
                let stored = Stored::at(segment, at.offset.into()).ok()?;
                if stored.key == key && stored.body.form != Form::Tombstone {
                    open(&stored)
                } else {
                    None
                }
            },
        )
    }

    /// Adds the values of up to [`FLIGHT`] keys to `values`. Their entries are loaded together, and then
    /// their records.
    pub(super) fn get_flight<'a>(
        &self,
        keys: impl Iterator<Item = Key<'a>>,
        values: &mut Vec<Option<Value>>,
    ) -> Result<()> {
        let keys: ArrayVec<_, FLIGHT> = keys.map(|key| (key, self.keys.fingerprint(key))).collect();
        self.keys.prefetch(keys.iter().map(|(_, fingerprint)| *fingerprint));
        let firsts: ArrayVec<_, FLIGHT> = keys.iter().map(|(_, it)| self.keys.first(*it)).collect();
        for first in &firsts {
            if let Lookup::At(Location { segment, offset }) = *first {
                // The read that follows reports any error.
                let _ = self.segments.read(segment.into(), |segment| {
                    segment.fetch_frame(offset.into());
                    Ok(())
                });
            }
        }
        for (&(key, fingerprint), &first) in keys.iter().zip(&firsts) {
            values.push(self.find_from(first, fingerprint, key, |stored| self.value(stored))?);
        }
        Ok(())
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

    /// What `open` makes of the record of `key`, even if that has expired.
    #[inline]
    fn find_record<T>(&self, key: Key, open: impl Fn(&Stored) -> Result<T>) -> Result<Option<T>> {
        let fingerprint = self.keys.fingerprint(key);
        match self.keys.first(fingerprint) {
            Lookup::Absent => return Ok(None),
            Lookup::At(location) => {
                if let Some(found) = self.try_record(location, key, |stored| open(stored).ok()) {
                    return Ok(Some(found));
                }
            }
            Lookup::Unsure => {}
        }
        self.search(fingerprint, key, open)
    }

    #[inline(never)]
    fn search<T>(
        &self,
        fingerprint: Fingerprint,
        key: Key,
        open: impl Fn(&Stored) -> Result<T>,
    ) -> Result<Option<T>> {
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

    pub(super) fn contains(&self, key: Key) -> Result<bool> {
        Ok(self.find(key, |_| Ok(()))?.is_some())
    }
}
