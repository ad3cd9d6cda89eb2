//! [`Batch`]: a few writes that appear together.

use super::keyspace::Keyspace;
use super::registry::UNNAMED;

/// Puts and deletes that [`KvStore::apply`](crate::KvStore::apply) makes all together or not at all.
///
/// It lies in memory and belongs to no store, so any number of threads may each fill and apply one.
/// Of several writes to one key the last wins. For more writes than fit in memory there is
/// [`WriteBatch`](crate::WriteBatch).
///
/// ```
/// use lanetrie::{Batch, KvStore};
///
/// # let dir = tempfile::tempdir()?;
/// let store = KvStore::open(&dir)?;
/// let mut batch = Batch::new();
/// batch.put(b"paid/17", b"5.00");
/// batch.delete(b"due/17");
/// store.apply(&batch)?;
/// assert_eq!(store.get(b"paid/17")?.unwrap(), b"5.00");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Default)]
pub struct Batch {
    /// Each key, and after it its value.
    bytes: Vec<u8>,
    writes: Vec<Lengths>,
    /// The names of the keyspaces that it writes to.
    keyspaces: Vec<String>,
}

#[derive(Clone, Copy)]
struct Lengths {
    keyspace: usize,
    key: usize,
    /// A delete has none.
    value: Option<usize>,
}

pub(super) struct Write<'a> {
    /// Its place in [`Batch::keyspaces`].
    pub(super) keyspace: usize,
    pub(super) key: &'a [u8],
    pub(super) value: Option<&'a [u8]>,
}

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a put.
    pub fn put(&mut self, key: &[u8], value: &[u8]) {
        self.add(UNNAMED, key, Some(value));
    }

    /// Adds a delete, whether the key is there or not.
    pub fn delete(&mut self, key: &[u8]) {
        self.add(UNNAMED, key, None);
    }

    /// Adds a put in a keyspace. The batch keeps only its name.
    pub fn put_in(&mut self, space: &Keyspace, key: &[u8], value: &[u8]) {
        self.add(space.name(), key, Some(value));
    }

    /// Adds a delete in a keyspace.
    pub fn delete_in(&mut self, space: &Keyspace, key: &[u8]) {
        self.add(space.name(), key, None);
    }

    fn add(&mut self, name: &str, key: &[u8], value: Option<&[u8]>) {
        let keyspace =
            self.keyspaces.iter().rposition(|it| it == name).unwrap_or(self.keyspaces.len());
        if keyspace == self.keyspaces.len() {
            self.keyspaces.push(name.into());
        }
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value.unwrap_or_default());
        self.writes.push(Lengths { keyspace, key: key.len(), value: value.map(<[u8]>::len) });
    }

    /// The number of puts and deletes.
    pub fn len(&self) -> usize {
        self.writes.len()
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    /// Empties it, and keeps its memory for the next writes.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.writes.clear();
        self.keyspaces.clear();
    }

    pub(super) fn keyspaces(&self) -> &[String] {
        &self.keyspaces
    }

    pub(super) fn writes(&self) -> impl Iterator<Item = Write<'_>> {
        let mut rest = &self.bytes[..];
        self.writes.iter().map(move |&Lengths { keyspace, key, value }| {
            let mut take = |len| rest.split_off(..len).unwrap_or_default();
            Write { keyspace, key: take(key), value: value.map(take) }
        })
    }
}

impl std::fmt::Debug for Batch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Batch").field("len", &self.len()).finish_non_exhaustive()
    }
}
