//! How fast lanetrie rebuilds a store whose writer died.

use std::path::Path;
use std::process;

use anyhow::{Result, bail, ensure};
use lanetrie::KvStore;

use super::{SUITE, open_unsynced, put, record};
use crate::harness::args::Args;
use crate::harness::race::{Figures, Measure, Row};
use crate::harness::timing::{millis, per_second, timed};
use crate::harness::{child, table};
use crate::stores::drive;
use crate::stores::lanetrie_kv::Kv;

const RATE: Measure = Measure::plain("keys a second");
const TIME: Measure = Measure::plain("ms");

pub fn measure(args: &Args, keys: u64) -> Result<Figures> {
    let dir = args.scratch()?;
    child::run(SUITE.name, &[&dir.path(), &keys.to_string()])?;
    let (store, time) = timed(|| Ok(Kv::<false>(KvStore::open(&dir)?)))?;
    ensure!(store.0.recovery().is_some(), "the store was not recovered");
    ensure!(store.0.len() == keys, "{} of {keys} keys were recovered", store.0.len());
    drive::spot_check_of(&store, keys, record)?;
    store.0.close()?;
    Ok(Figures::from([(RATE, per_second(keys, time)), (TIME, millis(time))]))
}

pub fn print(rows: &[Row]) {
    let note = "`open` after the writer has made single puts, flushed and died, with the files in \
                the page cache.";
    table::print("Rebuild after a crash", note, &[RATE, TIME], rows);
}

/// The child's part.
pub fn load_and_die(words: &[String]) -> Result<()> {
    let [dir, keys] = words else { bail!("expected a folder and a size") };
    let store = open_unsynced(Path::new(dir))?;
    (0..keys.parse()?).try_for_each(|number| put(&store, record(number)))?;
    store.0.flush()?;
    // No destructor runs, so the store is left as a crash would leave it.
    process::exit(0)
}
