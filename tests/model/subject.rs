//! What the test needs of a type.

use std::path::Path;

use fastrand::Rng;
use lanetrie::{Options, Result, Store};

use crate::script::{Change, Key, Rules};

/// What a store finds a value by: a key, a digest, or an id in little-endian order.
pub type Address = Vec<u8>;

/// A change, with its address unless the store has yet to give it an id.
pub type Write<'a> = (Option<Address>, &'a Change);

pub type Pairs = Vec<(Address, Vec<u8>)>;

/// A store, with whatever else a subject keeps beside it.
pub trait Opened: Sized + Sync {
    type Store: Store;

    fn open(dir: &Path, options: Options) -> Result<Self>;
    fn store(&self) -> &Self::Store;
    fn into_store(self) -> Self::Store;
}

impl<S: Store> Opened for S {
    type Store = S;

    fn open(dir: &Path, options: Options) -> Result<S> {
        S::open_with(dir, options)
    }

    fn store(&self) -> &S {
        self
    }

    fn into_store(self) -> S {
        self
    }
}

pub trait Subject: Opened {
    const RULES: Rules;

    fn len(&self) -> u64 {
        Store::len(self.store())
    }

    /// How many of those have been trimmed, and so are not checked by `verify`.
    fn trimmed(&self) -> u64 {
        0
    }

    /// The address of `key`, whose first value is `value`, unless the store gives out ids.
    fn address(key: Key, value: &[u8]) -> Option<Address>;

    /// Makes one write, or one batch of several, and checks what the call says of the old state.
    /// Returns the ids that the store gave out.
    fn write(&self, writes: &[Write], rng: &mut Rng) -> Result<Vec<u64>>;

    fn get(&self, address: &[u8]) -> Result<Option<Vec<u8>>>;

    fn contains(&self, address: &[u8]) -> Result<bool> {
        Ok(self.get(address)?.is_some())
    }

    fn iter(&self) -> Result<Vec<(Address, Vec<u8>)>>;

    /// Each address with the size of its value.
    fn list(&self) -> Result<Vec<(Address, u64)>> {
        let pairs = self.iter()?.into_iter();
        Ok(pairs.map(|(address, value)| (address, value.len() as u64)).collect())
    }

    /// All pairs at one moment, if the type and the handle have snapshots.
    fn snapshot(&self) -> Result<Option<Pairs>> {
        Ok(None)
    }

    /// The next id, if the store gives out ids.
    fn next_id(&self) -> Result<Option<u64>> {
        Ok(None)
    }

    /// Compacts all or a part, if the type can.
    fn compact(&self, _rng: &mut Rng) -> Result<()> {
        Ok(())
    }
}
