//! `Log` as a subject.

use fastrand::Rng;
use lanetrie::{Log, Result};

use super::{id_of, values};
use crate::script::{Batches, Key, Rules, Values};
use crate::subject::{Address, Subject, Write};

impl Subject for Log {
    const RULES: Rules = Rules {
        deletes: false,
        values: Values::AnySize,
        batches: Batches::OfNewKeys,
        atomic_batches: true,
        backs_up_one_moment: true,
    };

    fn address(_: Key, _: &[u8]) -> Option<Address> {
        None
    }

    fn write(&self, writes: &[Write], _: &mut Rng) -> Result<Vec<u64>> {
        match &values(writes)[..] {
            [record] => Ok(vec![self.append(record)?]),
            records => Ok(self.append_batch(records)?.collect()),
        }
    }

    fn get(&self, address: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.get(id_of(address))?.map(|record| record.to_vec()))
    }

    fn iter(&self) -> Result<Vec<(Address, Vec<u8>)>> {
        let mut records = Vec::new();
        for record in self.iter_from(0) {
            let (seq, bytes) = record?;
            assert_eq!(seq, records.len() as u64, "the records have a gap, or are out of order");
            records.push((seq.to_le_bytes().into(), bytes.to_vec()));
        }
        Ok(records)
    }

    fn next_id(&self) -> Result<Option<u64>> {
        Ok(Some(self.len()))
    }
}
