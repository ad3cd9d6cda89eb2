//! lanetrie's two stores of objects, with default options but for durability.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use lanetrie::{ContentStore, Digest, Durability, ObjectStore, Options, Reader};

use super::{Depot, Durable};
use crate::harness::keys;
use crate::harness::race::Role;
use crate::harness::values::Tape;

/// What only lanetrie's stores are asked to do.
pub trait Subject: Depot {
    fn put_from(&self, source: impl Read) -> Result<Self::Id>;
    fn put_many(&self, objects: &[&[u8]]) -> Result<Vec<Self::Id>>;
    fn reader(&self, id: &Self::Id) -> Result<Reader>;
    fn remove(&self, id: &Self::Id) -> Result<()>;
    /// Compacts.
    fn shrink(&self) -> Result<()>;

    /// Stores the first `count` records of `tape` in batches, and returns their ids.
    fn load(&self, tape: &Tape, count: u64) -> Result<Vec<Self::Id>> {
        let mut ids = Vec::with_capacity(count as usize);
        for block in keys::blocks(0..count, 10_000) {
            ids.extend(self.put_many(&block.map(|at| tape.record(at)).collect::<Vec<_>>())?);
        }
        self.sync().map(|()| ids)
    }
}

/// The two have methods of the same names, but no trait in common. `$lend` turns a reference to
/// an id into what those methods take.
macro_rules! adapt {
    ($store:ty, $name:literal, $id:ty, $lend:path) => {
        impl Depot for $store {
            const NAME: &str = $name;
            const ROLE: Role = Role::Subject;
            type Id = $id;

            fn open(dir: &Path, durable: Durable) -> Result<Self> {
                let durability = match durable {
                    Durable::OnPut => Durability::EveryWrite,
                    Durable::OnSync => Durability::OnFlush,
                };
                Ok(Self::open_with(dir, Options::new().durability(durability))?)
            }

            fn put(&self, _number: u64, object: &[u8]) -> Result<$id> {
                self.put_from(object)
            }

            fn read(&self, id: &$id, buffer: &mut Vec<u8>) -> Result<()> {
                self.reader(id)?.read_to_end(buffer)?;
                Ok(())
            }

            fn sync(&self) -> Result<()> {
                Ok(self.flush()?)
            }

            fn close(self) -> Result<()> {
                Ok(<$store>::close(self)?)
            }
        }

        impl Subject for $store {
            fn put_from(&self, source: impl Read) -> Result<$id> {
                Ok(<$store>::put(self, source)?)
            }

            fn put_many(&self, objects: &[&[u8]]) -> Result<Vec<$id>> {
                Ok(Vec::from_iter(self.put_batch(objects)?))
            }

            fn reader(&self, id: &$id) -> Result<Reader> {
                self.get($lend(id))?.context("an object is missing")
            }

            fn remove(&self, id: &$id) -> Result<()> {
                ensure!(self.delete($lend(id))?, "an object to delete is missing");
                Ok(())
            }

            fn shrink(&self) -> Result<()> {
                Ok(self.compact().map(drop)?)
            }
        }
    };
}

adapt!(ContentStore, "lanetrie-content", Digest, std::convert::identity);
adapt!(ObjectStore, "lanetrie-objects", u64, Clone::clone);
