//! A `KvStore` with keyspaces and values that expire, and one that is a cache, as subjects.

use std::path::Path;
use std::time::Duration;

use fastrand::Rng;
use lanetrie::{Batch, Error, Keyspace, KvStore, Options, Result};

use super::stores::{RULES, write_pair};
use crate::script::{Key, Rules, STREAMS};
use crate::subject::{Address, Opened, Pairs, Subject, Write};

/// Each stream's first key has a keyspace to itself, so that a `clear` can delete it. The others
/// lie in two that all streams share.
const NAMES: [&str; STREAMS + 2] = ["", "1", "2", "3", "4", "even", "odd"];

pub struct Spaced {
    store: KvStore,
    spaces: Vec<Keyspace>,
}

impl Spaced {
    fn space(&self, address: &[u8]) -> &Keyspace {
        let Key { stream, number } = Key::of_value(address).unwrap();
        &self.spaces[if number == 0 { stream } else { STREAMS + number % 2 }]
    }
}

impl Opened for Spaced {
    type Store = KvStore;

    fn open(dir: &Path, options: Options) -> Result<Self> {
        let store = KvStore::open_with(dir, options)?;
        let spaces = NAMES.iter().map(|name| store.keyspace(name)).collect::<Result<_>>()?;
        Ok(Self { store, spaces })
    }

    fn store(&self) -> &KvStore {
        &self.store
    }

    fn into_store(self) -> KvStore {
        self.store
    }
}

impl Subject for Spaced {
    const RULES: Rules = Rules { has_keyspaces: true, ..RULES };

    fn address(key: Key, value: &[u8]) -> Option<Address> {
        KvStore::address(key, value)
    }

    fn len(&self) -> u64 {
        self.spaces.iter().map(Keyspace::len).sum()
    }

    fn write(&self, writes: &[Write], rng: &mut Rng) -> Result<Vec<u64>> {
        let [(Some(key), change)] = writes else {
            let mut batch = Batch::new();
            for (key, change) in writes.iter().map(|(key, it)| (key.as_ref().unwrap(), it)) {
                match &change.new {
                    Some(value) => batch.put_in(self.space(key), key, value),
                    None => batch.delete_in(self.space(key), key),
                }
            }
            return self.store.apply(&batch).map(|()| Vec::new());
        };
        match (self.space(key), &change.old, &change.new) {
            (space, _, None) if change.key.number == 0 => space.clear()?,
            // The model does not know this value, so no read may meet it.
            (space, Some(_), None) if rng.bool() => {
                space.put_expiring(key, b"expired", Duration::ZERO)?;
                assert!(!space.delete(key)?);
            }
            (space, ..) => write_pair(space, key, change, rng)?,
        }
        Ok(Vec::new())
    }

    fn get(&self, address: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.space(address).get(address)?.map(Vec::from))
    }

    fn contains(&self, address: &[u8]) -> Result<bool> {
        self.space(address).contains_key(address)
    }

    fn iter(&self) -> Result<Pairs> {
        let pairs = self.spaces.iter().flat_map(Keyspace::iter);
        pairs.map(|pair| pair.map(|(key, value)| (key.into(), value.into()))).collect()
    }

    fn snapshot(&self) -> Result<Option<Pairs>> {
        let snapshot = match self.store.snapshot() {
            Err(Error::ReadOnly) => return Ok(None),
            snapshot => snapshot?,
        };
        let (mut pairs, mut len) = (Vec::new(), 0);
        for space in &self.spaces {
            for pair in snapshot.iter_in(space) {
                let (key, value) = pair?;
                assert_eq!(snapshot.get_in(self.space(&key), &key)?.as_ref(), Some(&value));
                pairs.push((key.into(), value.into()));
            }
            len += snapshot.len_in(space)?;
        }
        assert!(Self::RULES.lens_for(pairs.len()).contains(&len));
        Ok(Some(pairs))
    }

    fn compact(&self, rng: &mut Rng) -> Result<()> {
        Subject::compact(&self.store, rng)
    }
}

pub struct Cache(KvStore);

impl Opened for Cache {
    type Store = KvStore;

    fn open(dir: &Path, options: Options) -> Result<Self> {
        KvStore::open_with(dir, options.max_bytes(1 << 20)).map(Self)
    }

    fn store(&self) -> &KvStore {
        &self.0
    }

    fn into_store(self) -> KvStore {
        self.0
    }
}

impl Subject for Cache {
    const RULES: Rules = Rules { evicts: true, ..RULES };

    fn address(key: Key, value: &[u8]) -> Option<Address> {
        KvStore::address(key, value)
    }

    fn write(&self, writes: &[Write], _: &mut Rng) -> Result<Vec<u64>> {
        let mut batch = Batch::new();
        for (key, change) in writes.iter().map(|(key, it)| (key.as_ref().unwrap(), it)) {
            match &change.new {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            }
        }
        self.0.apply(&batch).map(|()| Vec::new())
    }

    fn get(&self, address: &[u8]) -> Result<Option<Vec<u8>>> {
        Subject::get(&self.0, address)
    }

    fn iter(&self) -> Result<Pairs> {
        Subject::iter(&self.0)
    }

    fn snapshot(&self) -> Result<Option<Pairs>> {
        Subject::snapshot(&self.0)
    }
}
