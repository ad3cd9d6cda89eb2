//! [`Value`]: bytes that were read, usually without a copy.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::{Deref, Range};
use std::sync::Arc;

use super::Segment;

/// A record, key or value. It derefs to `[u8]`, and its checksum has been checked.
///
/// The bytes never change while it is held, whatever is overwritten, deleted, compacted or closed
/// meanwhile. Unless they were compressed they are not copied, but lie in a mapped file, whose
/// disk space is not freed before the value is dropped.
#[derive(Clone)]
pub struct Value(Bytes);

#[derive(Clone)]
enum Bytes {
    Mapped(Arc<Segment>, Range<usize>),
    Owned(Vec<u8>),
    Shared(Arc<[u8]>),
}

impl Value {
    /// `bytes` must be part of a frame of `segment`.
    #[inline]
    pub(crate) fn mapped(segment: &Arc<Segment>, bytes: &[u8]) -> Self {
        let start = bytes.as_ptr().addr() - segment.map.base().addr();
        Self(Bytes::Mapped(segment.clone(), start..start + bytes.len()))
    }

    /// Hints that what follows it in its segment will be read next.
    #[inline]
    pub(crate) fn read_on(&self) {
        if let Bytes::Mapped(segment, range) = &self.0 {
            segment.read_on(range.start as u64..range.end as u64);
        }
    }

    pub(crate) fn owned(bytes: Vec<u8>) -> Self {
        Self(Bytes::Owned(bytes))
    }

    pub(crate) fn shared(bytes: Arc<[u8]>) -> Self {
        Self(Bytes::Shared(bytes))
    }
}

impl Deref for Value {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Bytes::Mapped(segment, range) => segment.map.settled(range.clone()).unwrap_or_default(),
            Bytes::Owned(bytes) => bytes,
            Bytes::Shared(bytes) => bytes,
        }
    }
}

impl AsRef<[u8]> for Value {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl<T: AsRef<[u8]> + ?Sized> PartialEq<T> for Value {
    fn eq(&self, other: &T) -> bool {
        **self == *other.as_ref()
    }
}

impl Eq for Value {}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Value {
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl Borrow<[u8]> for Value {
    fn borrow(&self) -> &[u8] {
        self
    }
}

/// The bytes are copied, unless the value has a copy of its own already.
impl From<Value> for Vec<u8> {
    fn from(value: Value) -> Self {
        match value.0 {
            Bytes::Owned(bytes) => bytes,
            _ => value.to_vec(),
        }
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.escape_ascii())
    }
}
