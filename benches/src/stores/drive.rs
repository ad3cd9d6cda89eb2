//! The loads and lookups that suites are made of. Every answer is checked.

use std::path::Path;

use anyhow::{Result, ensure};
use bytemuck::bytes_of;

use super::{Datum, Store};
use crate::harness::keys::{self, Prober, Probes};
use crate::harness::timing::{millis, time_each, timed};

/// How many keys go into one call of `get_many`.
pub const GET_BATCH: usize = 1024;

/// Creates a store with the pairs `0..keys`, and syncs it.
pub fn load<S: Store>(dir: &Path, keys: u64) -> Result<S> {
    load_by(dir, keys, |store: &S| store.write(keys::pairs(0..keys)))
}

/// Creates a store, has `fill` write to it, and syncs it.
pub fn load_by<K: Datum, V: Datum, S: Store<K, V>>(
    dir: &Path,
    keys: u64,
    fill: impl FnOnce(&S) -> Result<()>,
) -> Result<S> {
    let mut store = S::open(dir, keys)?;
    fill(&store)?;
    store.sync()?;
    Ok(store)
}

/// Checks that a sample of the pairs `0..keys` is there.
pub fn spot_check(store: &impl Store, keys: u64) -> Result<()> {
    spot_check_of(store, keys, keys::pair)
}

/// Checks that a sample of the records `0..count` is there.
pub fn spot_check_of<K: Datum, V: Datum>(
    store: &impl Store<K, V>,
    count: u64,
    record: impl Fn(u64) -> (K, V),
) -> Result<()> {
    get(store, &Prober::new(count).hits_of(count.min(50_000), record))
}

/// Opens a closed store, and returns it with the milliseconds until it has answered `first`.
pub fn reopen<K: Datum, V: Datum, S: Store<K, V>>(
    dir: &Path,
    keys: u64,
    first: &Probes<K, V>,
) -> Result<(S, f64)> {
    let (store, time) = timed(|| {
        let store = S::open(dir, keys)?;
        get(&store, first).map(|()| store)
    })?;
    Ok((store, millis(time)))
}

pub fn get<K: Datum, V: Datum>(store: &impl Store<K, V>, probes: &Probes<K, V>) -> Result<()> {
    get_each(store, probes.keys.iter().zip(&probes.answers))
}

pub fn get_each<'a, K: Datum, V: Datum>(
    store: &impl Store<K, V>,
    probes: impl Iterator<Item = (&'a K, &'a Option<V>)>,
) -> Result<()> {
    let mut get = store.reader()?;
    for (key, expected) in probes {
        let answer = get(key)?;
        ensure!(answer == *expected, "a get gave {answer:?} instead of {expected:?}");
    }
    Ok(())
}

pub fn get_many<K: Datum, V: Datum>(store: &impl Store<K, V>, probes: &Probes<K, V>) -> Result<()> {
    for (keys, expected) in probes.keys.chunks(GET_BATCH).zip(probes.answers.chunks(GET_BATCH)) {
        ensure!(store.get_many(keys)? == expected, "get_many gave a wrong answer");
    }
    Ok(())
}

/// The nanoseconds a key that a scan takes of a store with the records `0..count`.
pub fn scan<K: Datum, V: Datum>(
    store: &impl Store<K, V>,
    count: u64,
    record: impl Fn(u64) -> (K, V),
) -> Result<f64> {
    // Both ends of the value, so that all of a small one is brought from memory.
    let digest = |key: &[u8], value: &[u8]| {
        let word = |bytes: Option<&[u8; 8]>| bytes.map_or(0, |it| u64::from_le_bytes(*it));
        word(key.first_chunk())
            ^ word(value.first_chunk()).rotate_left(1)
            ^ word(value.last_chunk())
    };
    let (mut found, mut expected) = (0_u64, 0_u64);
    let nanos = time_each(count, || {
        store.scan(|key, value| found = found.wrapping_add(digest(key, value)))
    })?;
    for (key, value) in (0..count).map(record) {
        expected = expected.wrapping_add(digest(bytes_of(&key), bytes_of(&value)));
    }
    ensure!(found == expected, "a scan gave wrong pairs");
    Ok(nanos)
}
