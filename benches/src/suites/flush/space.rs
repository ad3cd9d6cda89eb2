//! How large lanetrie gets when it is not loaded in one go. It then has a journal, and pages
//! that wait for a checkpoint before they can be reused.

use anyhow::Result;

use super::ROUND;
use crate::harness::args::Args;
use crate::harness::race::{Figures, Measure, Row};
use crate::harness::table::{self, grouped};
use crate::harness::{disk, keys};
use crate::stores::lanetrie::Lanetrie;
use crate::stores::{Store, drive};

const LARGEST: Measure = Measure::plain("flushed: largest");
const FINAL: Measure = Measure::plain("flushed: final");
const CLOSED: Measure = Measure::plain("flushed: closed");
const REOPENED: Measure = Measure::plain("reopened");

const OPENINGS: u64 = 20;

pub fn measure(args: &Args, keys: u64) -> Result<Figures> {
    let mut figures = in_rounds(args, keys)?;
    figures.insert(REOPENED, over_openings(args, keys)?);
    Ok(figures)
}

pub fn print(rows: &[Row]) {
    let note = format!(
        "Allocated bytes a key. One index is flushed after every {} inserts; its largest figure \
         is from the second half of that load. The other is loaded over {OPENINGS} openings.",
        grouped(ROUND)
    );
    table::print("Space", &note, &[LARGEST, FINAL, CLOSED, REOPENED], rows);
}

fn in_rounds(args: &Args, keys: u64) -> Result<Figures> {
    let dir = args.scratch()?;
    let index = Lanetrie::open(&dir)?;
    let mut largest = 0.0_f64;
    for round in keys::blocks(0..keys, ROUND) {
        let stored = round.end;
        index.write(keys::pairs(round))?;
        // Before the flush too, as one that checkpoints empties the journal.
        let before = disk::bytes_each(dir.path(), stored)?;
        index.flush()?;
        if stored > keys / 2 {
            largest = largest.max(before).max(disk::bytes_each(dir.path(), stored)?);
        }
    }
    let last = disk::bytes_each(dir.path(), keys)?;
    drive::spot_check(&index, keys)?;
    index.close()?;
    let closed = disk::bytes_each(dir.path(), keys)?;
    Ok(Figures::from([(LARGEST, largest), (FINAL, last), (CLOSED, closed)]))
}

fn over_openings(args: &Args, keys: u64) -> Result<f64> {
    let dir = args.scratch()?;
    for share in keys::blocks(0..keys, keys.div_ceil(OPENINGS)) {
        let index = Lanetrie::open(&dir)?;
        index.write(keys::pairs(share))?;
        index.close()?;
    }
    drive::spot_check(&Lanetrie::open_read_only(&dir)?, keys)?;
    disk::bytes_each(dir.path(), keys)
}
