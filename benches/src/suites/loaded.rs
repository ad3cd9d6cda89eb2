//! What several suites measure on a store once it is loaded.

use std::path::Path;

use anyhow::Result;

use crate::harness::keys::Prober;
use crate::harness::race::{Figures, Measure};
use crate::harness::timing::time_each;
use crate::stores::{Datum, Store, drive};

pub const GET: Measure = Measure::compared("get, ns");
pub const BYTES: Measure = Measure::compared("bytes a key");
pub const REOPEN: Measure = Measure::compared("reopen, ms");

pub const NOTE: &str = "Reopening includes one get. Gets are random, on the reopened and warmed \
                        store, and include comparing the value.";

/// How many gets are timed in a store of `count` records. As many again come before, to bring its
/// pages into its cache or the page tables.
pub fn lookups(count: u64) -> u64 {
    count.min(1_000_000)
}

/// Takes [`BYTES`], [`REOPEN`] and [`GET`] of a store that holds the records `0..keys`, and
/// returns it reopened.
pub fn inspect<K: Datum, V: Datum, S: Store<K, V>>(
    store: S,
    dir: &Path,
    keys: u64,
    record: impl Fn(u64) -> (K, V),
    figures: &mut Figures,
) -> Result<S> {
    store.settle()?;
    store.close()?;
    figures.insert(BYTES, S::allocated_bytes(dir)? as f64 / keys as f64);

    let (mut prober, count) = (Prober::new(keys), lookups(keys));
    let (store, millis) = drive::reopen::<K, V, S>(dir, keys, &prober.hits_of(1, &record))?;
    figures.insert(REOPEN, millis);

    drive::get(&store, &prober.hits_of(count, &record))?;
    let probes = prober.hits_of(count, &record);
    figures.insert(GET, time_each(count, || drive::get(&store, &probes))?);
    Ok(store)
}
