//! How much of the space of deleted objects comes back.

use anyhow::Result;

use super::lanetrie::Subject;
use super::{Durable, OBJECT_LEN};
use crate::harness::args::Args;
use crate::harness::race::{Figures, Measure, Row};
use crate::harness::table::{self, mib};
use crate::harness::values::Tape;
use crate::harness::{disk, keys};

const LOADED: Measure = Measure::plain("loaded, MiB");
const COMPACTED: Measure = Measure::plain("compacted, MiB");
const TO_RAW: Measure = Measure::plain("÷ bytes of the objects left");
const CLOSED: Measure = Measure::plain("the same after closing");

pub fn measure<S: Subject>(args: &Args, objects: u64) -> Result<Figures> {
    let (dir, tape) = (args.scratch()?, Tape::new(objects, OBJECT_LEN));
    let store = S::open(dir.path(), Durable::OnSync)?;
    let ids = store.load(&tape, objects)?;
    let loaded = disk::allocated_bytes(dir.path())?;

    let order = keys::shuffled(objects, 0);
    let (kept, doomed) = order.split_at(order.len().div_ceil(10));
    doomed.iter().try_for_each(|&number| store.remove(&ids[number as usize]))?;
    store.shrink()?;
    let compacted = disk::allocated_bytes(dir.path())?;

    store.check(kept.iter().map(|&number| (&ids[number as usize], tape.record(number))))?;
    store.close()?;
    Ok(Figures::from([
        (LOADED, mib(loaded)),
        (COMPACTED, mib(compacted)),
        (TO_RAW, compacted as f64 / (kept.len() * OBJECT_LEN) as f64),
        (CLOSED, disk::allocated_bytes(dir.path())? as f64 / (kept.len() * OBJECT_LEN) as f64),
    ]))
}

pub fn print(rows: &[Row]) {
    let note = "Allocated blocks of the open store, before and after a random 90% of the objects \
                are deleted and `compact` is called.";
    table::print("Space after deleting", note, &[LOADED, COMPACTED, TO_RAW, CLOSED], rows);
}
