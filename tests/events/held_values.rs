//! A reader holds a value whose batch a recovery or a repair then discards.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::Path;

use lanetrie::{ContentStore, Digest, Error, KvStore, Log, ObjectStore, Options, Result};

use crate::files::{Files, begin_case};
use crate::store::{Item, Store, small_files};

test_types!([log, kv, objects, content]: a_held_value_outlasts_its_batch);

/// A type whose reads borrow from its files.
trait Lender: Store {
    fn put_together(&self, items: &[Item]);
    /// Finds the value, and looks at its bytes only when they are read.
    fn hold(&self, item: Item) -> Result<Option<Box<dyn Read>>>;
}

fn values(items: &[Item]) -> Vec<Vec<u8>> {
    items.iter().map(|item| item.bytes()).collect()
}

impl Lender for Log {
    fn put_together(&self, items: &[Item]) {
        self.append_batch(&values(items).iter().map(Vec::as_slice).collect::<Vec<_>>()).unwrap();
    }

    fn hold(&self, item: Item) -> Result<Option<Box<dyn Read>>> {
        Ok(self.get(item.key)?.map(|value| Box::new(std::io::Cursor::new(value)) as _))
    }
}

impl Lender for KvStore {
    fn put_together(&self, items: &[Item]) {
        let batch = self.write_batch().unwrap();
        for item in items {
            batch.put(&item.key.to_le_bytes(), &item.bytes()).unwrap();
        }
        batch.commit().unwrap();
    }

    fn hold(&self, item: Item) -> Result<Option<Box<dyn Read>>> {
        let value = self.get(&item.key.to_le_bytes())?;
        Ok(value.map(|value| Box::new(std::io::Cursor::new(value)) as _))
    }
}

impl Lender for ObjectStore {
    fn put_together(&self, items: &[Item]) {
        self.put_batch(&values(items)).unwrap();
    }

    fn hold(&self, item: Item) -> Result<Option<Box<dyn Read>>> {
        Ok(self.get(item.key)?.map(|reader| Box::new(reader) as _))
    }
}

impl Lender for ContentStore {
    fn put_together(&self, items: &[Item]) {
        self.put_batch(&values(items)).unwrap();
    }

    fn hold(&self, item: Item) -> Result<Option<Box<dyn Read>>> {
        Ok(self.get(&Digest::of(&item.bytes()))?.map(|reader| Box::new(reader) as _))
    }
}

#[derive(Clone, Copy, Debug)]
enum Harm {
    Cut,
    Flip,
}

impl Harm {
    /// Harms the file that holds `item`, in the middle of its value.
    fn strike(self, dir: &Path, item: Item) {
        let (files, value) = (Files::of(dir), item.bytes());
        let place = files.0.iter().find_map(|(name, bytes)| {
            Some((name, bytes.windows(value.len()).position(|window| window == value)?))
        });
        let (name, start) = place.unwrap();
        let file = File::options().write(true).open(dir.join(name)).unwrap();
        match self {
            Self::Cut => file.set_len(start as u64 + 50).unwrap(),
            Self::Flip => file.write_all_at(&[!value[50]], start as u64 + 50).unwrap(),
        }
    }
}

/// Holds each of `items` that a new reader gives. It may refuse those of a batch that is not whole.
fn hold_all<S: Lender>(dir: &Path, items: &[Item]) -> Vec<(Item, Box<dyn Read>)> {
    let mut held = Vec::new();
    for &item in items {
        match S::open_with(dir, Options::new().read_only(true)).and_then(|it| it.hold(item)) {
            Ok(Some(value)) => held.push((item, value)),
            Ok(None) | Err(Error::Damaged(_) | Error::NeedsRecovery { .. }) => {}
            Err(error) => panic!("{error}"),
        }
    }
    held
}

fn a_held_value_outlasts_its_batch<S: Lender>(dir: &Path) {
    let items: Vec<_> = (0..8).map(|key| Item { key, version: 0, len: 1500 }).collect();
    let (whole, harmed) = (&items[..7], items[7]);
    for harm in [Harm::Cut, Harm::Flip] {
        for repairs in [false, true] {
            begin_case(dir, (harm, repairs));
            let store = S::writer(dir);
            store.put_together(&items[..2]);
            store.put_together(&items[2..]);
            store.close().unwrap();
            let mut held = hold_all::<S>(dir, whole);
            assert_eq!(held.len(), whole.len());
            harm.strike(dir, harmed);
            held.extend(hold_all::<S>(dir, whole));

            let refused = || matches!(S::open_with(dir, small_files()), Err(Error::Damaged(_)));
            if repairs || refused() {
                S::repair(dir).unwrap();
            }
            let store = S::writer(dir);
            let first = store.len();
            for key in first..first + 20 {
                store.put(Item { key, version: 1, len: 1000 }).unwrap();
            }
            store.close().unwrap();
            for (item, mut value) in held {
                let mut bytes = Vec::new();
                value.read_to_end(&mut bytes).unwrap();
                assert!(bytes == item.bytes(), "the held bytes of {item:?} changed");
            }
        }
    }
}
