//! [`ContentStore`]: objects by their hash.

use std::collections::HashSet;
use std::fmt;
use std::io::Read;
use std::str::FromStr;

use super::changes::Changes;
use super::engine::{Engine, store_methods};
use super::files::Drafts;
use super::reader::Reader;
use super::record::Body;
use crate::durable::{Handle, impl_store};
use crate::error::Result;
use crate::report::Report;

/// The BLAKE3 hash of an object. As text it is the 64 hex digits that `b3sum` prints.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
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
        let writer = self.engine.writer()?;
        let (mut hasher, mut drafts) = (blake3::Hasher::new(), writer.files.drafts());
        let body =
            writer.encoder.encode_stream(data, &mut drafts, |piece| _ = hasher.update(piece))?;
        let digest = Digest(hasher.finalize().into());
        self.add(&mut [(digest, body, drafts)]).map(|()| digest)
    }

    /// Stores `objects` with one sync, all or none, and returns their digests.
    ///
    /// # Errors
    ///
    /// Those of [`put`](Self::put), and [`TooLarge`](crate::Error::TooLarge) if the objects that
    /// get no file of their own have more than 1.5 GiB together.
    pub fn put_batch(&self, objects: &[impl AsRef<[u8]>]) -> Result<Vec<Digest>> {
        let writer = self.engine.writer()?;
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

    fn add<'a>(&'a self, incoming: &mut [Incoming<'a>]) -> Result<()> {
        let (writer, mut seen) = (self.engine.writer()?, HashSet::new());
        let (mut changes, mut kept) = (Changes::default(), writer.files.drafts());
        // Under the lock, so that of threads that race one stores it.
        let mut head = writer.head_for_put();
        for (digest, body, drafts) in &mut *incoming {
            // A copy that is seen to be damaged is replaced.
            let found = Report::default().note(self.get(digest))?.flatten();
            if found.is_none() && seen.insert(*digest) {
                changes.push(writer.view.keys(), &digest.0, body);
                kept.absorb(drafts);
            }
        }
        head.commit(&changes, &mut kept)?;
        drop(head);
        // Also if all were there: the thread that stored them may not have synced them yet.
        self.engine.after_writing(incoming.len() as u64)
    }

    /// The object with the hash `digest`.
    ///
    /// # Errors
    ///
    /// [`Damaged`](crate::Error::Damaged) if it is. In a large object the [`Reader`] finds that out.
    pub fn get(&self, digest: &Digest) -> Result<Option<Reader>> {
        let view = self.engine.view()?;
        view.find(&digest.0, |stored| view.reader(stored))
    }

    /// Whether there is an object with the hash `digest`.
    pub fn contains(&self, digest: &Digest) -> Result<bool> {
        self.engine.view()?.contains(&digest.0)
    }

    /// Removes an object, however often it was put, and says whether it was there. Compaction
    /// frees its space.
    pub fn delete(&self, digest: &Digest) -> Result<bool> {
        let found = self.engine.writer()?.delete(&digest.0)?;
        self.engine.after_writing(1).map(|()| found)
    }

    /// Each digest with the size of its object, in no useful order. Each object that is there
    /// throughout comes exactly once. No lock is held, so the loop may write.
    pub fn list(&self) -> impl Iterator<Item = Result<(Digest, u64)>> + '_ {
        self.engine.each(|_, stored| Ok((Digest(stored.sized_key()?), stored.value_len()?)))
    }
}

impl_store!(ContentStore);
