//! How many entries fit in a leaf, and where each lies.
//!
//! ```text
//! leaf:  2 header words | one tag word for each group of 7 slots | the slots
//! slot:  key | value | zeros | checksum of 4 to 8 bytes, ending on a word boundary
//! ```

use super::tags::GROUP;
use crate::platform::PAGE_WORDS;

/// The most bytes that a key and its value may have together.
pub(crate) const MAX_PAIR_SIZE: usize = 512;

/// The trie itself takes a little more, for what its owner and a young trie add to a value.
pub(crate) const MAX_ENTRY_SIZE: usize = MAX_PAIR_SIZE + 5;

pub(super) const HEADER_WORDS: usize = 2;

/// The size of keys and values. All the rest follows from those two.
pub(crate) trait Geometry: Copy + Send + Sync + 'static {
    fn key_size(self) -> usize;

    fn value_size(self) -> usize;

    #[inline(always)]
    fn pair_size(self) -> usize {
        self.key_size() + self.value_size()
    }

    #[inline(always)]
    fn entry_words(self) -> usize {
        (self.pair_size() + 4).div_ceil(8)
    }

    /// Entries in a full leaf.
    #[inline(always)]
    fn slots(self) -> usize {
        slots_for(self.entry_words())
    }

    #[inline(always)]
    fn groups(self) -> usize {
        self.slots().div_ceil(GROUP)
    }

    /// The first word of a slot.
    #[inline(always)]
    fn slot_word(self, slot: Slot) -> usize {
        HEADER_WORDS + self.groups() + slot.0 * self.entry_words()
    }
}

/// Each entry takes its words and a seventh of a tag word.
#[inline(always)]
fn slots_for(entry_words: usize) -> usize {
    (PAGE_WORDS - HEADER_WORDS) * GROUP / (entry_words * GROUP + 1)
}

/// Sizes that are known only at run time, and what would take a division to work out.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sizes {
    key: u16,
    value: u16,
    slots: u16,
    groups: u16,
}

impl Sizes {
    /// They have at most [`MAX_ENTRY_SIZE`] bytes together.
    pub(crate) fn new(key: usize, value: usize) -> Self {
        let sizes = Self { key: key as u16, value: value as u16, slots: 0, groups: 0 };
        let slots = slots_for(sizes.entry_words());
        Self { slots: slots as u16, groups: slots.div_ceil(GROUP) as u16, ..sizes }
    }

    pub(crate) fn of(geometry: impl Geometry) -> Self {
        Self::new(geometry.key_size(), geometry.value_size())
    }
}

impl Geometry for Sizes {
    #[inline(always)]
    fn key_size(self) -> usize {
        self.key.into()
    }

    #[inline(always)]
    fn value_size(self) -> usize {
        self.value.into()
    }

    #[inline(always)]
    fn slots(self) -> usize {
        self.slots.into()
    }

    #[inline(always)]
    fn groups(self) -> usize {
        self.groups.into()
    }
}

/// A place for an entry in a leaf.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot(pub(super) usize);

/// Sizes known at compile time, which turn every loop over an entry into straight code.
#[derive(Debug)]
pub(crate) struct Fixed<K, V>(std::marker::PhantomData<fn() -> (K, V)>);

impl<K, V> Fixed<K, V> {
    pub(crate) const fn new() -> Self {
        const {
            assert!(
                size_of::<K>() + size_of::<V>() <= MAX_PAIR_SIZE,
                "lanetrie: a key and its value may have at most 512 bytes together"
            );
        }
        Self(std::marker::PhantomData)
    }
}

impl<K, V> Clone for Fixed<K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Fixed<K, V> {}

impl<K: 'static, V: 'static> Geometry for Fixed<K, V> {
    #[inline(always)]
    fn key_size(self) -> usize {
        size_of::<K>()
    }

    #[inline(always)]
    fn value_size(self) -> usize {
        size_of::<V>()
    }
}
