//! Whether the heap of a `Log` grows with its length.

use anyhow::Result;

use super::SMALL;
use super::lanetrie::{extend, open_unsynced};
use super::workload::spot_check;
use crate::harness::args::Args;
use crate::harness::heap::Gauge;
use crate::harness::keys::Prober;
use crate::harness::race::{Figures, Measure, Row};
use crate::harness::table;
use crate::harness::values::Tape;
use crate::suites::loaded::lookups;

const TENTH: Measure = Measure::plain("a tenth of the records");
const ALL: Measure = Measure::plain("all records");

pub fn measure(args: &Args, records: u64) -> Result<Figures> {
    let (dir, tape) = (args.scratch()?, Tape::new(records, SMALL));
    let gauge = Gauge::start();
    let log = open_unsynced(dir.path())?;
    let grow_to = |len| {
        extend(&log, (log.len()..len).map(|number| tape.record(number)))?;
        spot_check(&log, &tape, Prober::new(len).numbers(lookups(len))).map(|()| gauge.held_kib())
    };
    let figures =
        Figures::from([(TENTH, grow_to(records.div_ceil(10))?), (ALL, grow_to(records)?)]);
    log.close()?;
    Ok(figures)
}

pub fn print(rows: &[Row]) {
    let note = "KiB that the writing handle holds after a flush and random gets. Mapped files are \
                not heap.";
    table::print("Heap", note, &[TENTH, ALL], rows);
}
