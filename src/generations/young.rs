//! A young trie: the same trie, with a mark after each value that says what becomes of the key's
//! values in the generations below.

use crate::error::Result;
use crate::lanes::Pages;
use crate::trie::{Change, Geometry, Hash, MAX_ENTRY_SIZE, Sizes, Trie};

pub(crate) type Young<P> = Trie<P, Sizes>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mark {
    /// The value counts beside those below.
    Adds = 0,
    /// The value counts, and none of those below does.
    Hides = 1,
    /// The key has no value. Such an entry is the only one of its key.
    Removed = 2,
}

impl Mark {
    /// Splits what ends in a mark.
    pub(super) fn split(marked: &[u8]) -> (&[u8], Self) {
        match marked {
            [value @ .., 0] => (value, Self::Adds),
            [value @ .., 1] => (value, Self::Hides),
            [value @ .., _] | value => (value, Self::Removed),
        }
    }
}

/// A value with its mark.
pub(super) type Item<'a> = (&'a [u8], Mark);

/// The entries of one key.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Items {
    pub(super) bytes: smallvec::SmallVec<[u8; 48]>,
    size: usize,
}

impl Items {
    pub(super) fn new(value_size: usize) -> Self {
        Self { bytes: Default::default(), size: value_size + 1 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub(super) fn push(&mut self, (value, mark): Item) {
        self.bytes.extend_from_slice(value);
        self.bytes.push(mark as u8);
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Item<'_>> {
        self.bytes.chunks_exact(self.size).map(Mark::split)
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &[u8]> {
        self.iter().filter(|(_, mark)| *mark != Mark::Removed).map(|(value, _)| value)
    }

    pub(super) fn has(&self, value: &[u8]) -> bool {
        self.values().any(|held| held == value)
    }

    pub(super) fn hides(&self) -> bool {
        self.iter().any(|(_, mark)| mark != Mark::Adds)
    }

    /// Adds the values of `other` that it lacks.
    pub(super) fn merge(&mut self, other: &Self) {
        for value in other.values() {
            if !self.has(value) {
                self.push((value, Mark::Adds));
            }
        }
    }
}

/// What a young trie says of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Answer {
    Value,
    Removed,
    Nothing,
}

type Buffer = arrayvec::ArrayVec<u8, MAX_ENTRY_SIZE>;

fn encode<'a>((value, mark): Item, buffer: &'a mut Buffer) -> &'a [u8] {
    // The geometry leaves room for both.
    let _ = buffer.try_extend_from_slice(value);
    buffer.push(mark as u8);
    buffer
}

impl<P: Pages> Young<P> {
    /// The short way to the key's first entry, whose value is copied. `None` if the way is longer.
    #[inline(never)]
    pub(super) fn try_first(&self, hash: Hash, key: &[u8], value: &mut [u8]) -> Option<Answer> {
        let mut answer = Answer::Nothing;
        self.try_find(hash, key, |marked| {
            let (found, mark) = Mark::split(marked);
            value.copy_from_slice(found);
            answer = if mark == Mark::Removed { Answer::Removed } else { Answer::Value };
        })?;
        Some(answer)
    }

    /// All entries of a key. A change may move a mark from one to another, so they are read until
    /// they stay the same.
    #[inline(never)]
    pub(super) fn items(&self, hash: Hash, key: &[u8]) -> Result<Items> {
        let new = || Items::new(self.geometry().value_size() - 1);
        let mut items = new();
        if self.try_find(hash, key, |_| ()) == Some(false) {
            return Ok(items);
        }
        loop {
            let mut again = new();
            self.gather(hash, &mut again.bytes, |pair, bytes| {
                bytes.extend_from_slice(pair.strip_prefix(key).unwrap_or_default());
            })?;
            if again == items {
                return Ok(items);
            }
            items = again;
        }
    }

    /// As [`Trie::insert`]. `written` gets the pair without its mark.
    #[inline(never)]
    pub(super) fn insert_unmarked(
        &self,
        hash: Hash,
        (key, value): (&[u8], &[u8]),
        existing: &mut [u8],
        written: &dyn Fn(&[u8]),
    ) -> Result<bool> {
        let (mut marked, mut found) = (Buffer::new(), Buffer::new());
        let marked = encode((value, Mark::Adds), &mut marked);
        found.extend(marked.iter().copied());
        let written = |pair: &[u8]| written(Mark::split(pair).0);
        let new = self.insert(hash, key, marked, &mut found, written)?;
        if !new {
            existing.copy_from_slice(&found[..value.len()]);
        }
        Ok(new)
    }

    /// Takes the entry `old` away and adds `new`, in one step.
    #[inline(never)]
    pub(super) fn swap(&self, key: &[u8], old: Option<Item>, new: Option<Item>) -> Result<()> {
        let (mut first, mut second) = (Buffer::new(), Buffer::new());
        let old = old.map(|old| encode(old, &mut first));
        let new = new.map(|new| encode(new, &mut second));
        self.change(Change::new(key, old, new)).map(drop)
    }

    /// Makes a change that concerns only this trie, where the key has `held`: it adds a value, or
    /// replaces or removes one of those.
    pub(super) fn change_held(&self, held: &Items, change: Change) -> Result<()> {
        let Change { key, old, new, .. } = change;
        let old = held.iter().find(|(value, mark)| match old {
            Some(old) => *value == old && *mark != Mark::Removed,
            None => *mark == Mark::Removed,
        });
        match (old, new) {
            (None | Some((_, Mark::Adds)), new) => {
                self.swap(key, old, new.map(|it| (it, Mark::Adds)))
            }
            (Some(_), Some(new)) => self.swap(key, old, Some((new, Mark::Hides))),
            (Some((value, _)), None) => match held.values().find(|other| *other != value) {
                Some(heir) => self.make_hide(key, heir).and_then(|()| self.swap(key, old, None)),
                None => self.swap(key, old, Some((value, Mark::Removed))),
            },
        }
    }

    /// Has an entry that adds its value hide those below.
    pub(super) fn make_hide(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.swap(key, Some((value, Mark::Adds)), Some((value, Mark::Hides)))
    }
}
