//! One trait over the six types, and a model of what a store should hold.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;

use lanetrie::{
    ContentStore, Digest, Durability, KvStore, Log, ObjectStore, Options, Reader, Result,
};

pub type Index = lanetrie::Index<u64, Fixed>;
pub type SlotStore = lanetrie::SlotStore<u64, Fixed>;
type Fixed = [u32; 14];

/// Options under which a few hundred writes make new segments and blobs, and no thread of the
/// store's own changes the files while a test looks at them.
pub fn small_files() -> Options {
    let options = Options::new().durability(Durability::OnFlush).garbage_share(1.0);
    options.segment_size(16 << 10).shards(2).growth_step(4096)
}

/// A key and its value. The value's bytes follow from these numbers, and begin with them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Item {
    pub key: u64,
    pub version: u32,
    pub len: u32,
}

impl Item {
    /// The shortest value, which holds nothing but the three numbers.
    pub const TINY: u32 = 16;
    /// The one version whose values shrink when they are compressed.
    pub const COMPRESSIBLE: u32 = u32::MAX;

    pub fn tiny(key: u64, version: u32) -> Self {
        Self { key, version, len: Self::TINY }
    }

    /// Most are short, and every fiftieth is a blob under [`small_files`].
    pub fn new(key: u64, version: u32) -> Self {
        Self { key, version, len: if key % 50 == 49 { 6000 } else { 100 } }
    }

    pub fn bytes(self) -> Vec<u8> {
        let mut bytes = vec![0; self.len as usize];
        bytes[..8].copy_from_slice(&self.key.to_le_bytes());
        bytes[8..12].copy_from_slice(&self.version.to_le_bytes());
        bytes[12..16].copy_from_slice(&self.len.to_le_bytes());
        if self.version != Self::COMPRESSIBLE {
            fastrand::Rng::with_seed(self.key ^ u64::from(self.version) << 32)
                .fill(&mut bytes[16..]);
        }
        bytes
    }

    fn from_bytes(bytes: &[u8]) -> Self {
        let item = Self {
            key: u64::from_le_bytes(bytes[..8].try_into().unwrap()),
            version: u32::from_le_bytes(bytes[8..12].try_into().unwrap()),
            len: bytes.len() as u32,
        };
        assert!(item.bytes() == bytes, "the bytes of {item:?} were never written");
        item
    }

    fn from_reader(mut reader: Reader) -> Result<Self> {
        let mut bytes = Vec::new();
        match reader.read_to_end(&mut bytes) {
            Ok(_) => Ok(Self::from_bytes(&bytes)),
            Err(error) => Err(error.downcast().unwrap()),
        }
    }

    fn fixed(self) -> Fixed {
        let mut value = [self.key as u32; 14];
        (value[0], value[1]) = (self.version, self.len);
        value
    }

    fn from_fixed((key, value): (u64, Fixed)) -> Self {
        let item = Self { key, version: value[0], len: value[1] };
        assert_eq!(item.fixed(), value, "the value of {key} was never written");
        item
    }
}

pub trait Store: lanetrie::Store + Sized {
    const OVERWRITES: bool = false;
    const DELETES: bool = false;
    const COMPACTS: bool = false;
    /// Whether a value takes the same space whatever the length of its item.
    const FIXED_SIZE: bool = false;
    /// Whether `len` also counts the records that a repair gave up.
    const COUNTS_LOST: bool = false;
    /// Whether a backup keeps keys of its own, so that it need not refuse a source that lacks them.
    const MERGES_BACKUPS: bool = false;

    fn bytes_on_disk(&self) -> Result<u64>;

    /// A log must be given its keys in order.
    fn put(&self, item: Item) -> Result<()>;
    /// What the store has under the key of `item`. A content store finds only that very item.
    fn get(&self, item: Item) -> Result<Option<Item>>;
    /// All that an iteration gives, in its order.
    fn items(&self) -> Result<Vec<Item>>;

    fn delete(&self, _item: Item) -> Result<bool> {
        unreachable!("this type does not delete")
    }

    /// Does nothing for a type that has no compaction.
    fn compact(&self) -> Result<()> {
        Ok(())
    }

    #[track_caller]
    fn writer(dir: &Path) -> Self {
        Self::open_with(dir, small_files()).unwrap()
    }

    #[track_caller]
    fn reader(dir: &Path) -> Self {
        Self::open_read_only(dir).unwrap()
    }

    fn apply(&self, change: Change) -> Result<()> {
        match change {
            Change::Put(item) => self.put(item),
            Change::Delete(item) => self.delete(item).map(drop),
        }
    }

    /// Makes the writes of [`Model::plan`] to both the store and the model.
    #[track_caller]
    fn write(&self, model: &mut Model, version: u32, new_keys: u64) {
        for change in model.plan::<Self>(version, new_keys) {
            self.apply(change).unwrap();
            model.apply(change);
        }
    }

    /// Checks lookups, iteration, `len` and `verify` against the model.
    #[track_caller]
    fn assert_holds(&self, model: &Model) {
        for &item in model.live.values() {
            assert_eq!(self.get(item).unwrap(), Some(item));
        }
        for &item in &model.deleted {
            assert_eq!(self.get(item).unwrap(), None);
        }
        let mut items = self.items().unwrap();
        items.sort();
        assert_eq!(items.len(), model.live.len(), "the number of items that an iteration gives");
        assert!(items.iter().eq(model.live.values()), "an iteration gives other items");
        assert_eq!(self.len(), items.len() as u64);
        let report = self.verify().unwrap();
        assert!(report.is_ok(), "{report}");
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Change {
    Put(Item),
    Delete(Item),
}

/// What a store should hold.
#[derive(Clone, Default)]
pub struct Model {
    pub live: BTreeMap<u64, Item>,
    pub deleted: Vec<Item>,
    pub next_key: u64,
}

impl Model {
    /// Puts of `new_keys` keys, after as many overwrites and deletes of old keys as the type and
    /// that number allow. No key is written twice.
    pub fn plan<S: Store>(&self, version: u32, new_keys: u64) -> Vec<Change> {
        let mut changes = Vec::new();
        for &item in self.live.values().take(new_keys as usize * 2) {
            match (item.key + u64::from(version)) % 5 {
                0 if S::DELETES => changes.push(Change::Delete(item)),
                1 if S::OVERWRITES => changes.push(Change::Put(Item { version, ..item })),
                _ => {}
            }
        }
        let keys = self.next_key..self.next_key + new_keys;
        changes.extend(keys.map(|key| Change::Put(Item::new(key, version))));
        changes
    }

    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Put(item) => {
                self.live.insert(item.key, item);
                self.next_key = self.next_key.max(item.key + 1);
            }
            Change::Delete(item) => self.deleted.extend(self.live.remove(&item.key)),
        }
    }

    /// The model after [`Store::write`], for when another process makes those writes.
    pub fn after<S: Store>(&self, version: u32, new_keys: u64) -> Self {
        let mut model = self.clone();
        for change in self.plan::<S>(version, new_keys) {
            model.apply(change);
        }
        model
    }
}

/// Makes a closed store with `keys` keys.
pub fn create<S: Store>(dir: &Path, version: u32, keys: u64) -> Model {
    let (store, mut model) = (S::writer(dir), Model::default());
    store.write(&mut model, version, keys);
    store.close().unwrap();
    model
}

/// The methods that read the same for several types, but are not in `lanetrie::Store`.
macro_rules! common_methods {
    () => {
        fn bytes_on_disk(&self) -> Result<u64> {
            Ok(self.stats()?.bytes_on_disk)
        }
    };
    (and compact) => {
        const DELETES: bool = true;
        const COMPACTS: bool = true;
        common_methods!();
        fn compact(&self) -> Result<()> {
            self.compact().map(drop)
        }
    };
}

impl Store for Index {
    const FIXED_SIZE: bool = true;
    const MERGES_BACKUPS: bool = true;
    common_methods!();

    fn put(&self, item: Item) -> Result<()> {
        self.insert(item.key, item.fixed()).map(drop)
    }

    fn get(&self, item: Item) -> Result<Option<Item>> {
        Ok(self.get(&item.key)?.map(|value| Item::from_fixed((item.key, value))))
    }

    fn items(&self) -> Result<Vec<Item>> {
        self.iter().map(|pair| pair.map(Item::from_fixed)).collect()
    }
}

impl Store for SlotStore {
    const FIXED_SIZE: bool = true;
    const OVERWRITES: bool = true;
    const DELETES: bool = true;
    common_methods!();

    fn put(&self, item: Item) -> Result<()> {
        self.put(item.key, item.fixed())
    }

    fn get(&self, item: Item) -> Result<Option<Item>> {
        Ok(self.get(&item.key)?.map(|value| Item::from_fixed((item.key, value))))
    }

    fn items(&self) -> Result<Vec<Item>> {
        self.iter().map(|pair| pair.map(Item::from_fixed)).collect()
    }

    fn delete(&self, item: Item) -> Result<bool> {
        self.delete(&item.key)
    }
}

impl Store for Log {
    const COUNTS_LOST: bool = true;
    common_methods!();

    fn put(&self, item: Item) -> Result<()> {
        assert_eq!(self.append(&item.bytes())?, item.key, "the number of the new record");
        Ok(())
    }

    fn get(&self, item: Item) -> Result<Option<Item>> {
        Ok(self.get(item.key)?.map(|value| Item::from_bytes(&value)))
    }

    fn items(&self) -> Result<Vec<Item>> {
        self.iter_from(0).map(|record| Ok(Item::from_bytes(&record?.1))).collect()
    }
}

impl Store for KvStore {
    const OVERWRITES: bool = true;
    common_methods!(and compact);

    fn put(&self, item: Item) -> Result<()> {
        self.put(&item.key.to_le_bytes(), &item.bytes())
    }

    fn get(&self, item: Item) -> Result<Option<Item>> {
        Ok(self.get(&item.key.to_le_bytes())?.map(|value| Item::from_bytes(&value)))
    }

    fn items(&self) -> Result<Vec<Item>> {
        self.iter().map(|pair| Ok(Item::from_bytes(&pair?.1))).collect()
    }

    fn delete(&self, item: Item) -> Result<bool> {
        self.delete(&item.key.to_le_bytes())
    }
}

impl Store for ObjectStore {
    const OVERWRITES: bool = true;
    common_methods!(and compact);

    fn put(&self, item: Item) -> Result<()> {
        self.put_at(item.key, &item.bytes()[..])
    }

    fn get(&self, item: Item) -> Result<Option<Item>> {
        self.get(item.key)?.map(Item::from_reader).transpose()
    }

    fn items(&self) -> Result<Vec<Item>> {
        let mut items = Vec::new();
        for listed in self.list() {
            items.extend(self.get(listed?.0)?.map(Item::from_reader).transpose()?);
        }
        Ok(items)
    }

    fn delete(&self, item: Item) -> Result<bool> {
        self.delete(item.key)
    }
}

impl Store for ContentStore {
    common_methods!(and compact);

    fn put(&self, item: Item) -> Result<()> {
        self.put(&item.bytes()[..]).map(drop)
    }

    fn get(&self, item: Item) -> Result<Option<Item>> {
        self.get(&Digest::of(&item.bytes()))?.map(Item::from_reader).transpose()
    }

    fn items(&self) -> Result<Vec<Item>> {
        let mut items = Vec::new();
        for listed in self.list() {
            items.extend(self.get(&listed?.0)?.map(Item::from_reader).transpose()?);
        }
        Ok(items)
    }

    fn delete(&self, item: Item) -> Result<bool> {
        self.delete(&Digest::of(&item.bytes()))
    }
}
