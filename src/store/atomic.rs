//! [`Batch`]: a few writes that appear together.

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
    /// The lengths of those. A delete has no value.
    lengths: Vec<(usize, Option<usize>)>,
}

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a put.
    pub fn put(&mut self, key: &[u8], value: &[u8]) {
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
        self.lengths.push((key.len(), Some(value.len())));
    }

    /// Adds a delete, whether the key is there or not.
    pub fn delete(&mut self, key: &[u8]) {
        self.bytes.extend_from_slice(key);
        self.lengths.push((key.len(), None));
    }

    /// The number of puts and deletes.
    pub fn len(&self) -> usize {
        self.lengths.len()
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.lengths.is_empty()
    }

    /// Empties it, and keeps its memory for the next writes.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.lengths.clear();
    }

    pub(super) fn writes(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        let mut rest = &self.bytes[..];
        self.lengths.iter().map(move |(key, value)| {
            let mut take = |len| rest.split_off(..len).unwrap_or_default();
            (take(*key), value.map(take))
        })
    }
}

impl std::fmt::Debug for Batch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Batch").field("len", &self.len()).finish_non_exhaustive()
    }
}
