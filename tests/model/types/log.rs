//! `Log` as a subject, whole and trimmed.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use fastrand::Rng;
use lanetrie::{Log, Options, Result};

use super::{id_of, values};
use crate::script::{Batches, Key, Rules, Values};
use crate::subject::{Address, Opened, Pairs, Subject, Write};

impl Subject for Log {
    const RULES: Rules = Rules {
        deletes: false,
        values: Values::AnySize,
        batches: Batches::OfNewKeys,
        atomic_batches: true,
        backs_up_one_moment: true,
        has_keyspaces: false,
        evicts: false,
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

/// A log whose records are copied to an archive and then trimmed. The two together must read as a
/// whole log, so a record may be missing from the log only below `first`.
pub struct Trimmed {
    log: Log,
    /// It has a file for each record, and lies beside the store and its backups.
    archive: PathBuf,
    trimming: Mutex<()>,
}

impl Trimmed {
    fn archived(&self, seq: u64) -> Option<Vec<u8>> {
        (seq < self.log.first()).then(|| fs::read(self.archive.join(seq.to_string())).unwrap())
    }
}

impl Opened for Trimmed {
    type Store = Log;

    fn open(dir: &Path, options: Options) -> Result<Self> {
        let archive = dir.with_file_name("archive");
        fs::create_dir_all(&archive).unwrap();
        Ok(Self { log: Log::open_with(dir, options)?, archive, trimming: Mutex::default() })
    }

    fn store(&self) -> &Log {
        &self.log
    }

    fn into_store(self) -> Log {
        self.log
    }
}

impl Subject for Trimmed {
    const RULES: Rules = Log::RULES;

    fn trimmed(&self) -> u64 {
        self.log.first()
    }

    fn address(_: Key, _: &[u8]) -> Option<Address> {
        None
    }

    fn write(&self, writes: &[Write], rng: &mut Rng) -> Result<Vec<u64>> {
        self.log.write(writes, rng)
    }

    fn get(&self, address: &[u8]) -> Result<Option<Vec<u8>>> {
        let (first, seq) = (self.log.first(), id_of(address));
        let record = self.log.get(seq)?;
        assert!(record.is_none() || seq >= first, "record {seq} was read below {first}");
        // If it was appended and trimmed during the call, it is in the archive too.
        Ok(record.map(Vec::from).or_else(|| self.archived(seq)))
    }

    fn iter(&self) -> Result<Pairs> {
        let mut records = Vec::new();
        let fill_to = |records: &mut Vec<_>, end| {
            for seq in records.len() as u64..end {
                records.push(self.archived(seq).expect("the records have a gap"));
            }
        };
        for record in self.log.iter_from(0) {
            let (seq, bytes) = record?;
            fill_to(&mut records, seq);
            assert_eq!(seq, records.len() as u64, "the records are out of order");
            records.push(bytes.into());
        }
        fill_to(&mut records, self.log.first());
        Ok((0_u64..).map(|seq| seq.to_le_bytes().into()).zip(records).collect())
    }

    fn next_id(&self) -> Result<Option<u64>> {
        Ok(Some(self.log.len()))
    }

    fn compact(&self, rng: &mut Rng) -> Result<()> {
        let _alone = self.trimming.lock().unwrap();
        let before = rng.u64(self.log.first()..=self.log.len());
        for seq in self.log.first()..before {
            fs::write(self.archive.join(seq.to_string()), self.log.get(seq)?.unwrap()).unwrap();
        }
        self.log.trim(before)
    }
}
