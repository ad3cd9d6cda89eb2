//! One face for all types: a set of items, each of which says what it is.

use std::path::Path;

use crate::{Backup, Options, Recovery, Report, Result, Store};

/// What an item is fetched by: its key, or the number that the store gave it.
pub(in crate::tests) type Address = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::tests) struct Item {
    pub(in crate::tests) key: u64,
    pub(in crate::tests) version: u64,
}

impl Item {
    pub(in crate::tests) fn first(key: u64) -> Self {
        Self { key, version: 0 }
    }

    /// `len` bytes, at least 16, that no other item has. Half of all items compress well.
    pub(in crate::tests) fn bytes(self, len: usize) -> Vec<u8> {
        let mut bytes = vec![b'x'; len];
        if self.key.is_multiple_of(2) {
            fastrand::Rng::with_seed(self.key ^ self.version << 40).fill(&mut bytes);
        }
        bytes[..16].copy_from_slice(bytemuck::cast_slice(&[self.key, self.version]));
        bytes
    }

    /// The item whose bytes these are. Bytes that were never written fail the test.
    pub(in crate::tests) fn parse(bytes: &[u8], len: impl Fn(Self) -> usize) -> Self {
        let [key, version] = bytemuck::pod_read_unaligned(&bytes[..16]);
        let item = Self { key, version };
        assert!(bytes == item.bytes(len(item)), "invented bytes for {item:?}");
        item
    }
}

pub(in crate::tests) trait Subject: Sized + Send + Sync + 'static {
    /// The type under test. It and the three conversions come from `wraps!`.
    type Inner: Store;

    const HAS_TRIE: bool = true;
    /// A key may be put again, with a later version.
    const OVERWRITES: bool = false;
    const DELETES: bool = false;
    /// A key that was deleted gets the same address when it is put again.
    const KEEPS_ADDRESSES: bool = true;
    /// A backup keeps what it has when it is updated from an older store.
    const MERGES_BACKUPS: bool = false;
    /// A batch is there whole or not at all.
    const ATOMIC: bool = false;

    fn wrap(inner: Self::Inner) -> Self;
    fn inner(&self) -> &Self::Inner;
    fn into_inner(self) -> Self::Inner;

    fn put(&self, item: Item) -> Result<Address>;
    fn put_batch(&self, items: &[Item]) -> Result<Vec<Address>>;
    fn get(&self, address: Address) -> Result<Option<Item>>;
    fn items(&self) -> impl Iterator<Item = Result<(Address, Item)>>;

    fn delete(&self, _: Address) -> Result<bool> {
        unreachable!("DELETES is not set")
    }

    fn compact(&self) -> Result<()> {
        Ok(())
    }

    fn open_with(dir: &Path, options: Options) -> Result<Self> {
        Self::Inner::open_with(dir, options).map(Self::wrap)
    }

    fn repair(dir: &Path) -> Result<Recovery> {
        Self::Inner::repair(dir)
    }

    fn recovery(&self) -> Option<Recovery> {
        self.inner().recovery().cloned()
    }

    fn len(&self) -> u64 {
        self.inner().len()
    }

    fn flush(&self) -> Result<()> {
        self.inner().flush()
    }

    fn verify(&self) -> Result<Report> {
        self.inner().verify()
    }

    fn backup(&self, dest: &Path) -> Result<Backup> {
        self.inner().backup(dest)
    }

    fn close(self) -> Result<()> {
        self.into_inner().close()
    }

    /// Small files and buffers, so that a little data takes the rare paths.
    fn options() -> Options {
        Options::new()
            .durability(crate::Durability::OnFlush)
            .segment_size(16 << 10)
            .garbage_share(1.0)
            .shards(2)
            .growth_step(4096)
    }

    /// With so little memory, a trie of any size has a young one, which is swept after a few writes.
    fn cramped_options() -> Options {
        Self::options().memory_limit(2_000)
    }

    fn open(dir: &Path) -> Result<Self> {
        Self::open_with(dir, Self::options())
    }

    fn open_read_only(dir: &Path) -> Result<Self> {
        Self::open_with(dir, Self::options().read_only(true))
    }

    /// Puts the first version of each of `keys`.
    fn fill(&self, keys: std::ops::Range<u64>) -> Vec<(Address, Item)> {
        keys.map(Item::first).map(|item| (self.put(item).unwrap(), item)).collect()
    }

    #[track_caller]
    fn assert_has(&self, items: &[(Address, Item)]) {
        for (address, item) in items {
            assert_eq!(self.get(*address).unwrap(), Some(*item));
        }
    }

    #[track_caller]
    fn assert_sound(&self) {
        let report = self.verify().unwrap();
        assert!(report.is_ok(), "{report}");
    }
}

/// Ties a subject `struct S($store)` to the store in it.
macro_rules! wraps {
    ($store:ty) => {
        type Inner = $store;

        fn wrap(inner: $store) -> Self {
            Self(inner)
        }

        fn inner(&self) -> &$store {
            &self.0
        }

        fn into_inner(self) -> $store {
            self.0
        }
    };
}
pub(in crate::tests) use wraps;
