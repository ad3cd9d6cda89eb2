//! Suite `kv`: `KvStore` with 24-byte random keys and 150-byte values.

mod batch;
mod compare;
mod recovery;
mod single;
mod space;

use std::path::Path;

use anyhow::Result;
use lanetrie::{Durability, KvStore, Options};

use super::Suite;
use crate::harness::args::Args;
use crate::harness::race::alone;
use crate::harness::{keys, values};
use crate::stores::lanetrie_kv::Kv;

pub const SUITE: Suite = Suite {
    name: "kv",
    about: "`KvStore` (parts: noise, json, space, recovery, batch)",
    sizes: &[USUAL_KEYS],
    measure,
    child: Some(recovery::load_and_die),
};

const USUAL_KEYS: u64 = 5_000_000;

type Key = [u8; 24];
type Value = [u8; 150];
type Record = (Key, Value);

fn measure(args: &Args, keys: u64) -> Result<()> {
    if args.has_part("noise") {
        compare::incompressible(args, keys)?;
    }
    if args.has_part("json") {
        compare::json(args, keys)?;
    }
    if args.has_part("space") {
        space::print(&alone(args, || space::measure(args, keys))?);
    }
    if args.has_part("recovery") {
        recovery::print(&alone(args, || recovery::measure(args, keys))?);
    }
    if args.has_part("batch") {
        batch::print(&alone(args, || batch::measure(args, keys))?);
    }
    Ok(())
}

/// An incompressible record, as it is after `version` overwrites.
fn versioned(number: u64, version: u64) -> Record {
    (keys::key(number), values::noise(number, version))
}

fn record(number: u64) -> Record {
    versioned(number, 0)
}

/// For single puts, which would otherwise take a sync each.
fn open_unsynced(dir: &Path) -> Result<Kv> {
    Ok(Kv(KvStore::open_with(dir, Options::new().durability(Durability::OnFlush))?))
}

fn put(store: &Kv, (key, value): Record) -> Result<()> {
    Ok(store.0.put(&key, &value)?)
}
