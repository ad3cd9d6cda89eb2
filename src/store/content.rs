//! [`ContentStore`]: objects by their hash.

use std::collections::HashMap;
use std::fmt;
use std::io::Read;
use std::str::FromStr;

use bytemuck::{Pod, Zeroable};

use super::changes::Changes;
use super::engine::{Engine, store_methods};
use super::files::Drafts;
use super::key::Key;
use super::reader::Reader;
use super::recent::KeptPuts;
use super::record::Body;
use super::registry::UNNAMED;
use crate::durable::{Handle, impl_store};
use crate::error::Result;
use crate::report::Report;

/// The BLAKE3 hash of an object. As text it is the 64 hex digits that `b3sum` prints.
///
/// It is [`Pod`], and so can be a key or a value of an [`Index`](crate::Index). With the feature `serde`
/// it is serialized as that text, or in a binary format as its 32 bytes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Digest([u8; 32]);

impl Digest {
    /// The digest that `data` has in any store.
    pub fn of(data: &[u8]) -> Self {
        Self(blake3::hash(data).into())
    }

    /// The hash itself.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }
}

impl From<[u8; 32]> for Digest {
    fn from(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }
}

impl From<Digest> for [u8; 32] {
    fn from(digest: Digest) -> Self {
        digest.0
    }
}

impl AsRef<[u8]> for Digest {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&blake3::Hash::from(self.0).to_hex())
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Digest({self})")
    }
}

impl FromStr for Digest {
    type Err = ParseDigestError;

    fn from_str(text: &str) -> Result<Self, ParseDigestError> {
        blake3::Hash::from_hex(text).map(|hash| Self(hash.into())).map_err(|_| ParseDigestError)
    }
}

#[cfg(feature = "serde")]
impl serde::Serialize for Digest {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            self.0.serialize(serializer)
        }
    }
}

#[cfg(feature = "serde")]
impl<'de> serde::Deserialize<'de> for Digest {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if !deserializer.is_human_readable() {
            return serde::Deserialize::deserialize(deserializer).map(Self);
        }
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

/// A text is not a [`Digest`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ParseDigestError;

impl fmt::Display for ParseDigestError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a digest is 64 hex digits")
    }
}

impl std::error::Error for ParseDigestError {}

/// Objects of any size, each stored once, under the BLAKE3 hash of its content.
///
/// Objects stream in and out in bounded memory. By default one is on disk when
/// [`put`](Self::put) returns. [`verify`](Self::verify) hashes them all again.
///
/// ```
/// use lanetrie::ContentStore;
///
/// # let dir = tempfile::tempdir()?;
/// let store = ContentStore::open(&dir)?;
/// let digest = store.put(&b"the same"[..])?;
/// assert_eq!(store.put(&b"the same"[..])?, digest);
/// assert_eq!(store.len(), 1);
/// assert_eq!(std::io::read_to_string(store.get(&digest)?.unwrap())?, "the same");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct ContentStore {
    engine: Handle<Engine>,
}

/// An object on its way in, with its blob if it has one.
type Incoming<'a> = (Digest, Body<'a>, Drafts<'a>);

impl ContentStore {
    store_methods!(ContentStore);

    /// Stores all that `data` gives, unless the store has it, and returns its digest. No lock is
    /// held while it is read, so a slow source holds nobody up.
    ///
    /// # Errors
    ///
    /// [`Source`](crate::Error::Source) if `data` fails, and [`Io`](crate::Error::Io) if the disk
    /// does. Then nothing is left, unless what failed was the last sync.
    pub fn put(&self, data: impl Read) -> Result<Digest> {
        Ok(self.insert(data)?.0)
    }

    /// As [`put`](Self::put), and also says whether the object was new. Of threads that race to
    /// store the same content, exactly one is told so.
    pub fn insert(&self, data: impl Read) -> Result<(Digest, bool)> {
        let writer = self.engine.writer()?;
        let (mut hasher, mut drafts) = (blake3::Hasher::new(), writer.files.drafts());
        let body =
            writer.encoder.encode_stream(data, &mut drafts, |piece| _ = hasher.update(piece))?;
        let digest = Digest(hasher.finalize().into());
        self.add(&mut [(digest, body, drafts)]).map(|new| (digest, new > 0))
    }

    /// Stores `objects` with one sync, all or none, and returns their digests.
    ///
    /// # Errors
    ///
    /// Those of [`put`](Self::put), and [`TooLarge`](crate::Error::TooLarge) if the objects that
    /// get no file of their own have more than 1.5 GiB together.
    pub fn put_batch(&self, objects: &[impl AsRef<[u8]>]) -> Result<Vec<Digest>> {
        let writer = self.engine.writer()?;
        writer
            .encoder
            .check_batch_fits(objects.iter().map(|it| size_of::<Digest>() + it.as_ref().len()))?;
        let mut incoming = Vec::with_capacity(objects.len());
        for object in objects.iter().map(AsRef::as_ref) {
            let mut drafts = writer.files.drafts();
            incoming.push((
                Digest::of(object),
                writer.encoder.encode(object, &mut drafts)?,
                drafts,
            ));
        }
        self.add(&mut incoming)?;
        Ok(incoming.iter().map(|(digest, ..)| *digest).collect())
    }

    /// Says how many were new.
    fn add<'a>(&'a self, incoming: &mut [Incoming<'a>]) -> Result<u64> {
        let writer = self.engine.writer()?;
        let new = writer.retrying(false, || {
            let (mut changes, mut new) = (Changes::default(), HashMap::new());
            // Under the lock, so that of threads that race one stores it.
            let mut head = writer.head.lock();
            for (index, (digest, body, _)) in incoming.iter().enumerate() {
                // A copy that is seen to be damaged is replaced.
                let found = Report::default().note(self.get(digest))?.flatten();
                if found.is_none() && *new.entry(*digest).or_insert(index) == index {
                    changes.push(writer.view.keys(), Key::plain(&digest.0), body);
                }
            }
            let mut blobs: Vec<_> = incoming
                .iter_mut()
                .enumerate()
                .filter(|(index, (digest, ..))| new.get(digest) == Some(index))
                .map(|(_, (.., drafts))| drafts)
                .collect();
            head.commit_with(&changes, &mut blobs)?;
            writer.recent_puts.note(incoming.iter().map(|(digest, ..)| digest.0));
            Ok(changes.count())
        })?;
        // Also if all were there: the thread that stored them may not have synced them yet.
        self.engine.after_writing(incoming.len() as u64).map(|()| new)
    }

    /// The object with the hash `digest`.
    ///
    /// # Errors
    ///
    /// [`Damaged`](crate::Error::Damaged) if it is. In a large object the [`Reader`] finds that out.
    pub fn get(&self, digest: &Digest) -> Result<Option<Reader>> {
        let view = self.engine.view()?;
        view.find(Key::plain(&digest.0), |stored| view.reader(stored))
    }

    /// Whether there is an object with the hash `digest`.
    pub fn contains(&self, digest: &Digest) -> Result<bool> {
        self.engine.view()?.contains(Key::plain(&digest.0))
    }

    /// Removes an object, however often it was put, and says whether it was there. Compaction
    /// frees its space.
    pub fn delete(&self, digest: &Digest) -> Result<bool> {
        Ok(self.engine.delete(UNNAMED, &[&digest.0])? > 0)
    }

    /// Removes objects with one sync, all or none, and says how many were there. To remove what is no
    /// longer used while others put, use [`retain`](Self::retain).
    pub fn delete_batch(&self, digests: &[Digest]) -> Result<u64> {
        self.engine.delete(UNNAMED, &digests.iter().map(AsRef::as_ref).collect::<Vec<_>>())
    }

    /// Removes the objects that `keep` refuses, with one sync at the end, and says how many went.
    /// `keep` runs with no lock held. An object that is put meanwhile stays, even if it was there before.
    ///
    /// # Mark and sweep
    ///
    /// A put of content that the store has writes nothing, and so gives new life to an object that
    /// you may have found unused a moment ago. Call [`keep_puts`](Self::keep_puts) before you mark, and
    /// hold its result until this returns. What was put before that call must be reachable by then: if
    /// writers record a digest only after its put, have them share a read lock from the one to the other,
    /// and take that lock for writing around `keep_puts`.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// let store = lanetrie::ContentStore::open(&dir)?;
    /// let [used, unused, revived] = ["a", "b", "c"].map(|text| store.put(text.as_bytes()).unwrap());
    ///
    /// let _kept = store.keep_puts()?;
    /// let marked = std::collections::HashSet::from([used]);
    /// store.put("c".as_bytes())?;
    /// assert_eq!(store.retain(|digest| marked.contains(digest))?, 1);
    /// assert!(store.contains(&revived)? && !store.contains(&unused)?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Those of [`list`](Self::list) and [`delete`](Self::delete). It is not atomic: after an error or a
    /// crash, some of the objects may be gone.
    pub fn retain(&self, mut keep: impl FnMut(&Digest) -> bool) -> Result<u64> {
        let (writer, _kept) = (self.engine.writer()?, self.keep_puts()?);
        let digests = self.engine.each_to_delete(UNNAMED, |_, it| it.sized_key().map(Digest));
        let unwanted = digests.filter_map(|digest| match digest {
            Ok(digest) if keep(&digest) => None,
            digest => Some(digest.map(|digest| (digest, ()))),
        });
        self.engine
            .delete_all(UNNAMED, unwanted, |digest, ()| Ok(!writer.recent_puts.has(&digest.0)))
    }

    /// Has [`retain`](Self::retain) spare all that is put from now on, until the result is dropped. The
    /// digests are kept in memory until no such result is held any more.
    pub fn keep_puts(&self) -> Result<KeptPuts<'_>> {
        Ok(self.engine.writer()?.recent_puts.keep())
    }

    /// Each digest with the size of its object, in no useful order. Each object that is there
    /// throughout comes exactly once. No lock is held, so the loop may write.
    pub fn list(&self) -> impl Iterator<Item = Result<(Digest, u64)>> + '_ {
        self.engine
            .each(UNNAMED, |_, stored| Ok((Digest(stored.sized_key()?), stored.value_len()?)))
    }
}

impl_store!(ContentStore);
