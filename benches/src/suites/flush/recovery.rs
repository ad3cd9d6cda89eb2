//! How fast lanetrie opens an index whose writer died.

use std::process;

use anyhow::{Result, bail, ensure};

use super::SUITE;
use crate::harness::args::Args;
use crate::harness::race::{Figures, Measure, Row};
use crate::harness::timing::{per_second, timed};
use crate::harness::{child, keys, table};
use crate::stores::lanetrie::Lanetrie;
use crate::stores::{Store, drive};

const FLUSHED: Measure = Measure::plain("died after a flush");
const UNFLUSHED: Measure = Measure::plain("died with nothing flushed");

pub fn measure(args: &Args, keys: u64) -> Result<Figures> {
    Ok(Figures::from([
        (FLUSHED, keys_a_second(args, keys, true)?),
        (UNFLUSHED, keys_a_second(args, keys, false)?),
    ]))
}

pub fn print(rows: &[Row]) {
    let note = "Keys a second that `open` recovers, with the files in the page cache. Recovery \
                ends with a sync, which also has to write what the dead process had not.";
    table::print("Recovery", note, &[FLUSHED, UNFLUSHED], rows);
}

fn keys_a_second(args: &Args, keys: u64, flush: bool) -> Result<f64> {
    let dir = args.scratch()?;
    child::run(SUITE.name, &[&dir.path(), &keys.to_string(), &flush.to_string()])?;
    let (index, time) = timed(|| Ok(Lanetrie::open(&dir)?))?;
    ensure!(index.recovery().is_some(), "the index was not recovered");
    ensure!(index.len() == keys, "{} of {keys} keys were recovered", index.len());
    drive::spot_check(&index, keys)?;
    index.close()?;
    Ok(per_second(keys, time))
}

/// The child's part.
pub fn load_and_die(words: &[String]) -> Result<()> {
    let [dir, keys, flush] = words else { bail!("expected a folder, a size and a flag") };
    let index = Lanetrie::open(dir)?;
    index.write(keys::pairs(0..keys.parse()?))?;
    if flush.parse()? {
        index.flush()?;
    }
    // No destructor runs, so the index is left as a crash would leave it.
    process::exit(0)
}
