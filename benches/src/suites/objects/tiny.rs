//! Whether a great many objects make a store slow to open, or take heap.

use anyhow::Result;

use super::Durable;
use super::lanetrie::Subject;
use crate::harness::args::Args;
use crate::harness::heap::Gauge;
use crate::harness::keys::Prober;
use crate::harness::race::{Figures, Measure, Row};
use crate::harness::table::{self, grouped};
use crate::harness::timing::{millis, timed};
use crate::harness::values::Tape;
use crate::suites::loaded::REOPEN;

const OBJECTS: Measure = Measure::plain("objects");
const HEAP: Measure = Measure::plain("heap, KiB");

const TINY: usize = 16;
const READS: u64 = 100_000;

pub fn measure<S: Subject>(args: &Args, objects: u64) -> Result<Figures> {
    let count = objects * 10;
    let (dir, tape) = (args.scratch()?, Tape::new(count, TINY));
    let store = S::open(dir.path(), Durable::OnSync)?;
    let ids = store.load(&tape, count)?;
    store.close()?;

    let mut prober = Prober::new(count);
    let object = |number| (&ids[number as usize], tape.record(number));
    let gauge = Gauge::start();
    let (store, time) = timed(|| {
        let store = S::open(dir.path(), Durable::OnPut)?;
        store.check(prober.numbers(1).map(object)).map(|()| store)
    })?;
    store.check(prober.numbers(READS).map(object))?;
    let heap = gauge.held_kib();
    store.close()?;
    Ok(Figures::from([(OBJECTS, count as f64), (REOPEN, millis(time)), (HEAP, heap)]))
}

pub fn print(rows: &[Row]) {
    let note = format!(
        "Reopening includes one read. The heap is what the handle holds after {} more. Mapped \
         files are not heap.",
        grouped(READS)
    );
    table::print(&format!("Objects of {TINY} bytes"), &note, &[OBJECTS, REOPEN, HEAP], rows);
}
