//! A record's key, and the space that it lies in.

/// One life of a keyspace: `clear` gives the keyspace a new one. No number is used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Space(pub(super) u64);

impl Space {
    /// That of the unnamed keyspace until it is cleared, and the only one that most stores have.
    pub(super) const FIRST: Self = Self(0);
    /// That of the records which list the keyspaces and count their keys.
    pub(super) const OWN: Self = Self(1);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Key<'a> {
    pub(super) space: Space,
    pub(super) bytes: &'a [u8],
}

impl<'a> Key<'a> {
    #[inline]
    pub(super) const fn new(space: Space, bytes: &'a [u8]) -> Self {
        Self { space, bytes }
    }

    /// For a store that has no keyspaces.
    #[inline]
    pub(super) const fn plain(bytes: &'a [u8]) -> Self {
        Self::new(Space::FIRST, bytes)
    }
}
