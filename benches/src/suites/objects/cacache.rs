//! cacache, by hash alone, so that it writes no index. Its SHA-256 is checked on each read.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::Result;
use cacache::Integrity;

use super::files::sync_new;
use super::{Depot, Durable};
use crate::harness::disk;

pub struct Cacache {
    dir: PathBuf,
    durable: Durable,
}

impl Cacache {
    /// It never syncs, nor says where it keeps an object, so this repeats its layout.
    fn path(&self, hash: &Integrity) -> PathBuf {
        let (algorithm, hex) = hash.to_hex();
        self.dir.join(format!("content-v2/{algorithm}/{}/{}/{}", &hex[..2], &hex[2..4], &hex[4..]))
    }
}

impl Depot for Cacache {
    const NAME: &str = "cacache";
    type Id = Integrity;

    fn open(dir: &Path, durable: Durable) -> Result<Self> {
        Ok(Self { dir: dir.into(), durable })
    }

    fn put(&self, _number: u64, object: &[u8]) -> Result<Integrity> {
        let hash = cacache::write_hash_sync(&self.dir, object)?;
        if self.durable == Durable::OnPut {
            let path = self.path(&hash);
            sync_new(&File::open(&path)?, &path)?;
        }
        Ok(hash)
    }

    fn read(&self, hash: &Integrity, buffer: &mut Vec<u8>) -> Result<()> {
        *buffer = cacache::read_hash_sync(&self.dir, hash)?;
        Ok(())
    }

    fn sync(&self) -> Result<()> {
        disk::sync_file_system(&self.dir)
    }
}
