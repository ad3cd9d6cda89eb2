//! The loads and lookups that suites are made of. Every answer is checked.

use std::path::Path;

use anyhow::{Result, ensure};

use super::Store;
use crate::harness::keys::{self, Key, Probes};

/// How many keys go into one call of `get_many`.
pub const GET_BATCH: usize = 1024;

/// Creates a store with the pairs `0..keys`, and syncs it.
pub fn load<S: Store>(dir: &Path, keys: u64) -> Result<S> {
    load_by(dir, keys, |store: &S| store.write(keys::pairs(0..keys)))
}

/// Creates a store, has `fill` write to it, and syncs it.
pub fn load_by<S: Store>(dir: &Path, keys: u64, fill: impl FnOnce(&S) -> Result<()>) -> Result<S> {
    let mut store = S::open(dir, keys)?;
    fill(&store)?;
    store.sync()?;
    Ok(store)
}

/// Checks that a sample of the pairs `0..keys` is there.
pub fn spot_check(store: &impl Store, keys: u64) -> Result<()> {
    get(store, &keys::Prober::new(keys).hits(keys.min(50_000)))
}

pub fn get(store: &impl Store, probes: &Probes) -> Result<()> {
    get_each(store, probes.keys.iter().zip(&probes.answers))
}

pub fn get_each<'a>(
    store: &impl Store,
    probes: impl Iterator<Item = (&'a Key, &'a Option<u64>)>,
) -> Result<()> {
    let mut get = store.reader()?;
    for (key, expected) in probes {
        let answer = get(key)?;
        ensure!(answer == *expected, "a get gave {answer:?} instead of {expected:?}");
    }
    Ok(())
}

pub fn get_many(store: &impl Store, probes: &Probes) -> Result<()> {
    for (keys, expected) in probes.keys.chunks(GET_BATCH).zip(probes.answers.chunks(GET_BATCH)) {
        ensure!(store.get_many(keys)? == expected, "get_many gave a wrong answer");
    }
    Ok(())
}
