//! Suite `objects`: `ContentStore` and `ObjectStore` beside stores with a file for each object.

#[cfg(feature = "cacache")]
mod cacache;
mod compare;
mod files;
mod lanetrie;
mod large;
mod space;
mod tiny;

use std::path::Path;

use ::lanetrie::{ContentStore, ObjectStore};
use anyhow::{Result, ensure};

use super::Suite;
use crate::harness::args::Args;
use crate::harness::race::{Entrant, Figures, Role, Row, race};

pub const SUITE: Suite = Suite {
    name: "objects",
    about: "`ContentStore` and `ObjectStore` (parts: small, large, space, tiny)",
    sizes: &[USUAL_OBJECTS],
    measure,
    child: None,
};

const USUAL_OBJECTS: u64 = 1_000_000;
/// The size of most objects.
const OBJECT_LEN: usize = 1024;

/// When objects become durable.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Durable {
    OnPut,
    OnSync,
}

/// One face on all that keeps objects, and names them itself.
trait Depot: Sized {
    const NAME: &str;
    const ROLE: Role = Role::Peer;
    type Id: Clone;

    fn open(dir: &Path, durable: Durable) -> Result<Self>;

    /// `number` is new for each object, for a store that has no other name for it.
    fn put(&self, number: u64, object: &[u8]) -> Result<Self::Id>;

    /// Puts the object into `buffer`, which comes empty.
    fn read(&self, id: &Self::Id, buffer: &mut Vec<u8>) -> Result<()>;

    fn sync(&self) -> Result<()>;

    fn close(self) -> Result<()> {
        Ok(())
    }

    fn check<'a>(&self, objects: impl Iterator<Item = (&'a Self::Id, &'a [u8])>) -> Result<()>
    where
        Self::Id: 'a,
    {
        let mut buffer = Vec::new();
        for (id, expected) in objects {
            buffer.clear();
            self.read(id, &mut buffer)?;
            ensure!(buffer == expected, "an object came back with other bytes");
        }
        Ok(())
    }
}

fn measure(args: &Args, objects: u64) -> Result<()> {
    if args.has_part("small") {
        compare::report(args, objects)?;
    }
    if args.has_part("large") {
        large::report(args, objects)?;
    }
    if args.has_part("space") {
        let measures = [space::measure::<ContentStore>, space::measure::<ObjectStore>];
        space::print(&subjects(args, objects, measures)?);
    }
    if args.has_part("tiny") {
        let measures = [tiny::measure::<ContentStore>, tiny::measure::<ObjectStore>];
        tiny::print(&subjects(args, objects, measures)?);
    }
    Ok(())
}

type Run = fn(&Args, u64) -> Result<Figures>;

/// Races the same measure on `ContentStore` and on `ObjectStore`.
fn subjects(args: &Args, objects: u64, [by_hash, by_number]: [Run; 2]) -> Result<Vec<Row>> {
    let entrants = vec![
        entrant::<ContentStore>(|| by_hash(args, objects)),
        entrant::<ObjectStore>(|| by_number(args, objects)),
    ];
    race(args, entrants)
}

fn entrant<'a, D: Depot>(run: impl Fn() -> Result<Figures> + 'a) -> Entrant<'a> {
    Entrant::new(D::NAME, D::ROLE, run)
}
