//! `Index` as a subject.

use fastrand::Rng;
use lanetrie::{Inserted, Result};

use super::{array, values};
use crate::script::{Batches, FIXED_SIZE, Key, Rules, Values};
use crate::subject::{Address, Subject, Write};

pub type Index = lanetrie::Index<[u8; 4], [u8; FIXED_SIZE]>;

impl Subject for Index {
    const RULES: Rules = Rules {
        deletes: false,
        values: Values::FixedSize,
        batches: Batches::OfNewKeys,
        atomic_batches: false,
        backs_up_one_moment: false,
        has_keyspaces: false,
        evicts: false,
    };

    fn address(key: Key, _: &[u8]) -> Option<Address> {
        Some(key.to_bytes().into())
    }

    fn write(&self, writes: &[Write], rng: &mut Rng) -> Result<Vec<u64>> {
        let keys = writes.iter().map(|(_, change)| change.key.to_bytes());
        let pairs: Vec<_> = keys.zip(values(writes).into_iter().map(array)).collect();
        match pairs[..] {
            [(key, value)] => assert_eq!(self.insert(key, value)?, Inserted::New),
            _ => assert_eq!(self.insert_many(&pairs)?, pairs.len() as u64),
        }
        // The model does not know this value, so any read that meets it fails.
        let (key, value) = pairs[rng.usize(..pairs.len())];
        assert_eq!(self.insert(key, [0xff; FIXED_SIZE])?, Inserted::Existing(value));
        Ok(Vec::new())
    }

    fn get(&self, address: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.get(&array(address))?.map(Vec::from))
    }

    fn contains(&self, address: &[u8]) -> Result<bool> {
        self.contains_key(&array(address))
    }

    fn iter(&self) -> Result<Vec<(Address, Vec<u8>)>> {
        self.iter().map(|pair| pair.map(|(key, value)| (key.into(), value.into()))).collect()
    }
}
