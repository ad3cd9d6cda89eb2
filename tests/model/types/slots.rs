//! `SlotStore` as a subject.

use fastrand::Rng;
use lanetrie::{Result, SlotStore};

use super::array;
use crate::script::{Batches, FIXED_SIZE, Key, Rules, Values};
use crate::subject::{Address, Subject, Write};

pub type Slots = SlotStore<[u8; 4], [u8; FIXED_SIZE]>;

impl Subject for Slots {
    const RULES: Rules = Rules {
        deletes: true,
        values: Values::FixedSize,
        batches: Batches::None,
        atomic_batches: true,
        backs_up_one_moment: false,
        has_keyspaces: false,
        evicts: false,
    };

    fn address(key: Key, _: &[u8]) -> Option<Address> {
        Some(key.to_bytes().into())
    }

    fn write(&self, writes: &[Write], rng: &mut Rng) -> Result<Vec<u64>> {
        let [(_, change)] = writes else { panic!("a slot store has no batches") };
        let key = change.key.to_bytes();
        let (old, new) = (change.old.as_deref().map(array), change.new.as_deref().map(array));
        if rng.u8(..4) == 0 {
            let replace = |found| {
                assert_eq!(found, old);
                new
            };
            assert_eq!(self.update(key, replace)?, new);
        } else if let Some(value) = new {
            self.put(key, value)?;
        } else {
            assert_eq!(self.delete(&key)?, old.is_some());
        }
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
