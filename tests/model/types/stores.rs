//! `KvStore`, `ObjectStore` and `ContentStore` as subjects.

use std::io::Read;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use fastrand::Rng;
use lanetrie::{
    Batch, ContentStore, Digest, Error, Keyspace, KvStore, ObjectStore, Reader, Result,
};

use super::{array, id_of, values};
use crate::script::{Batches, Change, Key, Rules, Values};
use crate::subject::{Address, Pairs, Subject, Write};

pub const RULES: Rules = Rules {
    deletes: true,
    values: Values::AnySize,
    batches: Batches::OfPutsAndDeletes,
    atomic_batches: true,
    backs_up_one_moment: true,
    has_keyspaces: false,
    evicts: false,
};

macro_rules! compact {
    () => {
        fn compact(&self, rng: &mut Rng) -> Result<()> {
            match rng.bool() {
                true => self.compact()?,
                false => self.compact_part(rng.u64(..20_000))?,
            };
            assert_eq!(self.stats()?.compaction_error, None);
            Ok(())
        }
    };
}

fn read_all(mut reader: Reader) -> Vec<u8> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).unwrap();
    assert_eq!(bytes.len() as u64, reader.len());
    bytes
}

/// Stands in for `iter` where there is only `list`. An object may be deleted between the two calls.
fn get_listed(store: &impl Subject) -> Result<Vec<(Address, Vec<u8>)>> {
    let mut objects = Vec::new();
    for (address, _) in store.list()? {
        if let Some(bytes) = store.get(&address)? {
            objects.push((address, bytes));
        }
    }
    Ok(objects)
}

/// The model does not know the values that this overwrites or discards, so no read may meet them.
fn write_batch(store: &KvStore, writes: &[Write], rng: &mut Rng) -> Result<()> {
    // A store has only one open batch at a time.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);

    let first = writes[0].0.as_ref().unwrap();
    if rng.u8(..5) == 0 {
        let discarded = store.write_batch()?;
        discarded.put(first, &vec![0xff; rng.usize(..5_000)])?;
    }
    let batch = store.write_batch()?;
    batch.put(first, b"overwritten in the batch")?;
    for (address, change) in writes {
        let key = address.as_ref().unwrap();
        match &change.new {
            Some(value) => batch.put(key, value)?,
            None => batch.delete(key)?,
        }
    }
    batch.commit()
}

/// One write, in any of the ways that a `KvStore` and a `Keyspace` have.
macro_rules! write_pair {
    ($store:expr, $key:expr, $change:expr, $rng:expr) => {{
        let (store, key, change, rng): (_, &[u8], &Change, &mut Rng) =
            ($store, $key, $change, $rng);
        match (&change.new, rng.u8(..6)) {
            (new, 0) => {
                assert!(store.compare_and_swap(key, change.old.as_deref(), new.as_deref())?)
            }
            (new, 1) => {
                let update = |old: Option<&[u8]>| {
                    assert_eq!(old, change.old.as_deref());
                    new.as_deref().map(Vec::from)
                };
                assert_eq!(store.update(key, update)?.as_deref(), new.as_deref());
            }
            (Some(value), 2) => store.put_expiring(key, value, Duration::MAX)?,
            (Some(value), _) => store.put(key, value)?,
            (None, 2) => {
                assert_eq!(store.retain(|other, _| other != key)? == 1, change.old.is_some())
            }
            (None, _) => assert_eq!(store.delete(key)?, change.old.is_some()),
        }
    }};
}

pub fn write_pair(space: &Keyspace, key: &[u8], change: &Change, rng: &mut Rng) -> Result<()> {
    write_pair!(space, key, change, rng);
    Ok(())
}

impl Subject for KvStore {
    const RULES: Rules = RULES;

    fn address(key: Key, _: &[u8]) -> Option<Address> {
        Some(key.to_bytes().repeat(1 + key.number % 7))
    }

    fn snapshot(&self) -> Result<Option<Pairs>> {
        let snapshot = match self.snapshot() {
            Err(Error::ReadOnly) => return Ok(None),
            snapshot => snapshot?,
        };
        let mut pairs = Vec::new();
        for pair in snapshot.iter() {
            let (key, value) = pair?;
            assert_eq!(snapshot.get(&key)?.as_ref(), Some(&value));
            pairs.push((key.into(), value.into()));
        }
        assert_eq!(pairs.len() as u64, snapshot.len());
        Ok(Some(pairs))
    }

    fn write(&self, writes: &[Write], rng: &mut Rng) -> Result<Vec<u64>> {
        match writes {
            [(Some(key), change)] => write_pair!(self, key, change, rng),
            _ if rng.bool() => {
                let mut batch = Batch::new();
                for (address, change) in writes {
                    let key = address.as_ref().unwrap();
                    match &change.new {
                        Some(value) => batch.put(key, value),
                        None => batch.delete(key),
                    }
                }
                self.apply(&batch)?;
            }
            _ => write_batch(self, writes, rng)?,
        }
        Ok(Vec::new())
    }

    fn get(&self, address: &[u8]) -> Result<Option<Vec<u8>>> {
        let is_single = address.len().is_multiple_of(3);
        Ok(if is_single { self.get(address)? } else { self.get_many(&[address])?.remove(0) }
            .map(Vec::from))
    }

    fn contains(&self, address: &[u8]) -> Result<bool> {
        self.contains_key(address)
    }

    fn iter(&self) -> Result<Vec<(Address, Vec<u8>)>> {
        self.iter().map(|pair| pair.map(|(key, value)| (key.to_vec(), value.to_vec()))).collect()
    }

    fn list(&self) -> Result<Vec<(Address, u64)>> {
        self.list().map(|pair| pair.map(|(key, size)| (key.to_vec(), size))).collect()
    }

    compact!();
}

impl Subject for ObjectStore {
    const RULES: Rules = Rules { batches: Batches::OfNewKeys, ..RULES };

    fn address(_: Key, _: &[u8]) -> Option<Address> {
        None
    }

    fn write(&self, writes: &[Write], rng: &mut Rng) -> Result<Vec<u64>> {
        match writes {
            [(Some(address), change)] => {
                match change.new.as_deref() {
                    Some(object) => self.put_at(id_of(address), object)?,
                    None => {
                        let found = match (id_of(address), rng.u8(..3)) {
                            (id, 0) => self.delete_batch(&[id])? == 1,
                            (id, 1) => self.retain(|other| *other != id)? == 1,
                            (id, _) => self.delete(id)?,
                        };
                        assert_eq!(found, change.old.is_some());
                    }
                }
                Ok(Vec::new())
            }
            [_] => Ok(vec![self.put(values(writes)[0])?]),
            _ => Ok(self.put_batch(&values(writes))?.collect()),
        }
    }

    fn get(&self, address: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.get(id_of(address))?.map(read_all))
    }

    fn contains(&self, address: &[u8]) -> Result<bool> {
        self.contains(id_of(address))
    }

    fn iter(&self) -> Result<Vec<(Address, Vec<u8>)>> {
        get_listed(self)
    }

    fn list(&self) -> Result<Vec<(Address, u64)>> {
        self.list().map(|pair| pair.map(|(id, size)| (id.to_le_bytes().into(), size))).collect()
    }

    fn next_id(&self) -> Result<Option<u64>> {
        self.next_id().map(Some)
    }

    compact!();
}

impl Subject for ContentStore {
    const RULES: Rules = Rules { values: Values::OneForEachKey, batches: Batches::OfPuts, ..RULES };

    fn address(_: Key, value: &[u8]) -> Option<Address> {
        Some(blake3::hash(value).as_bytes().into())
    }

    fn write(&self, writes: &[Write], rng: &mut Rng) -> Result<Vec<u64>> {
        let digest = |(address, _): &Write| Digest::from(array(address.as_ref().unwrap()));
        let digests: Vec<_> = writes.iter().map(digest).collect();
        match writes {
            [(_, change)] => match change.new.as_deref() {
                Some(object) if rng.bool() => assert_eq!(self.put(object)?, digests[0]),
                Some(object) => {
                    assert_eq!(self.insert(object)?, (digests[0], change.old.is_none()))
                }
                None if rng.bool() => {
                    assert_eq!(self.delete_batch(&digests)? == 1, change.old.is_some())
                }
                None => assert_eq!(self.delete(&digests[0])?, change.old.is_some()),
            },
            _ => assert_eq!(self.put_batch(&values(writes))?, digests),
        }
        Ok(Vec::new())
    }

    fn get(&self, address: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.get(&array(address).into())?.map(read_all))
    }

    fn contains(&self, address: &[u8]) -> Result<bool> {
        self.contains(&array(address).into())
    }

    fn iter(&self) -> Result<Vec<(Address, Vec<u8>)>> {
        get_listed(self)
    }

    fn list(&self) -> Result<Vec<(Address, u64)>> {
        self.list().map(|pair| pair.map(|(hash, size)| (hash.as_bytes().into(), size))).collect()
    }

    compact!();
}
