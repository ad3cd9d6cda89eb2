//! The registry, which says what space each keyspace has now, and the counts of their keys.
//!
//! Both are ordinary records in [`Space::OWN`], so recovery, backups and snapshots need not know of
//! them. A store that has never had a keyspace, and has never been cleared, has neither.
//!
//! ```text
//! registry:  next space | unnamed space | count of cleared spaces | each of those
//!            | for each keyspace: its space, the length of its name, the name     (all varints)
//! count:     u64, under the space's number as a u64
//! ```

use std::collections::{BTreeMap, BTreeSet};

use twox_hash::XxHash3_64;

use super::key::{Key, Space};
use super::record::{put_varint, take_long_varint};
use crate::error::{Error, Result};

/// The name of the keyspace that a store's own methods use.
pub(super) const UNNAMED: &str = "";
pub(super) const MAX_NAME: usize = 255;
/// The registry is written whole at each change, which is cheap up to this many keyspaces.
pub(super) const MAX_KEYSPACES: usize = 4096;

/// It is kept twice, so that one damaged record does not cost all names.
pub(super) const COPIES: [Key; 2] = [Key::new(Space::OWN, b"a"), Key::new(Space::OWN, b"b")];

/// The key of a space's count. The unnamed keyspace has none, and nor has a space without keys.
pub(super) fn count_key(space: &Space) -> Key<'_> {
    Key::new(Space::OWN, bytemuck::bytes_of(&space.0))
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Registry {
    next: Space,
    unnamed: Space,
    named: BTreeMap<String, Space>,
    /// Spaces that no keyspace has any more, and whose records have yet to be deleted.
    cleared: BTreeSet<Space>,
}

impl Default for Registry {
    fn default() -> Self {
        let (named, cleared) = Default::default();
        Self { next: Space(Space::OWN.0 + 1), unnamed: Space::FIRST, named, cleared }
    }
}

impl Registry {
    #[inline]
    pub(super) fn space(&self, name: &str) -> Option<Space> {
        if name == UNNAMED { Some(self.unnamed) } else { self.named.get(name).copied() }
    }

    pub(super) fn unnamed(&self) -> Space {
        self.unnamed
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.named.keys().map(String::as_str)
    }

    pub(super) fn cleared(&self) -> &BTreeSet<Space> {
        &self.cleared
    }

    /// The spaces whose keys can be read.
    pub(super) fn live(&self) -> impl Iterator<Item = Space> {
        std::iter::once(self.unnamed).chain(self.named.values().copied())
    }

    /// The spaces whose keys are counted in records.
    pub(super) fn counted(&self) -> impl Iterator<Item = Space> {
        self.named.values().chain(&self.cleared).copied()
    }

    /// Gives the keyspace `name` a new, empty space, and creates it if there is none.
    pub(super) fn renew(&mut self, name: &str) -> Result<()> {
        Error::check_size("a keyspace's name", name.len() as u64, MAX_NAME as u64)?;
        let count = self.named.len() + usize::from(self.space(name).is_none());
        Error::check_size("the count of keyspaces", count as u64, MAX_KEYSPACES as u64)?;
        Error::check_size("the count of clears", self.next.0, u64::MAX >> 2)?;
        let old = match name {
            UNNAMED => Some(std::mem::replace(&mut self.unnamed, self.next)),
            _ => self.named.insert(name.into(), self.next),
        };
        self.cleared.extend(old);
        self.next.0 += 1;
        Ok(())
    }

    /// Says whether there was such a keyspace.
    pub(super) fn remove(&mut self, name: &str) -> bool {
        let old = self.named.remove(name);
        self.cleared.extend(old);
        old.is_some()
    }

    /// For a cleared space that has no records left.
    pub(super) fn forget(&mut self, space: Space) {
        self.cleared.remove(&space);
    }

    /// For a repair: takes in `found` spaces that it does not list. One that it has given out was
    /// cleared. Of any other the name is lost, and it gets a new one.
    pub(super) fn take_in(&mut self, found: impl Iterator<Item = Space>) {
        let known: BTreeSet<_> = self.live().chain(self.counted()).chain([Space::OWN]).collect();
        let given_out = self.next;
        for space in found.filter(|space| !known.contains(space)) {
            if space < given_out {
                self.cleared.insert(space);
                continue;
            }
            let mut name = format!("lost+found-{}", space.0);
            while self.named.contains_key(&name) {
                name.push('+');
            }
            self.named.insert(name, space);
            self.next = self.next.max(Space(space.0 + 1));
        }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let start = [self.next.0, self.unnamed.0, self.cleared.len() as u64];
        for number in start.into_iter().chain(self.cleared.iter().map(|space| space.0)) {
            put_varint(number, &mut bytes);
        }
        for (name, space) in &self.named {
            put_varint(space.0, &mut bytes);
            put_varint(name.len() as u64, &mut bytes);
            bytes.extend_from_slice(name.as_bytes());
        }
        bytes
    }

    pub(super) fn decode(mut bytes: &[u8]) -> Option<Self> {
        let space = |bytes: &mut &[u8]| take_long_varint(bytes).map(Space);
        let (next, unnamed) = (space(&mut bytes)?, space(&mut bytes)?);
        let count = take_long_varint(&mut bytes)?;
        let cleared = (0..count).map(|_| space(&mut bytes)).collect::<Option<_>>()?;
        let mut named = BTreeMap::new();
        while !bytes.is_empty() {
            let (space, len) = (space(&mut bytes)?, take_long_varint(&mut bytes)?);
            named.insert(str::from_utf8(bytes.split_off(..len as usize)?).ok()?.into(), space);
        }
        Some(Self { next, unnamed, named, cleared })
    }

    pub(super) fn stamp(&self) -> Stamp {
        if *self == Self::default() {
            return Stamp::NONE;
        }
        Stamp(XxHash3_64::oneshot(&self.encode()) >> 1 | 1)
    }
}

/// A shared word that tells each handle whether the registry that it has read is still right.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stamp(pub(super) u64);

impl Stamp {
    /// The store has no registry.
    pub(super) const NONE: Self = Self(0);
    /// The registry is being changed or is damaged, and so must be read each time.
    pub(super) const UNSURE: Self = Self(u64::MAX);
}
