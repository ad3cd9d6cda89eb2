//! Suite `index`: loads and lookups of 32-byte random keys with 8-byte values, all in memory.

mod floor;
mod workload;

use std::cell::Cell;

use anyhow::Result;

use super::Suite;
use crate::harness::args::Args;
use crate::harness::race::{Entrant, Measure, Role, Row, race};
use crate::harness::table::{self, grouped};
use crate::harness::{chart, timing};
use crate::stores::IndexLineup;
use crate::stores::drive::GET_BATCH;
use workload::{INSERT_BATCH, IndexWorkload};

pub const SUITE: Suite = Suite {
    name: "index",
    about: "loads, lookups, latency and size of `Index`",
    sizes: &[1_000_000, 10_000_000],
    measure,
    child: None,
};

const LOAD: Measure = Measure::compared("load and sync");
const LOAD_TWO: Measure = Measure::compared("2 writers");
const LOAD_MANY: Measure = Measure::against("`insert_many`", LOAD);
const BYTES: Measure = Measure::compared("bytes a key");
const REOPEN: Measure = Measure::compared("reopen, ms");
const HIT: Measure = Measure::compared("get");
const MISS: Measure = Measure::compared("get, absent");
const HIT_MANY: Measure = Measure::against("`get_many`", HIT);
const HIT_TWO: Measure = Measure::compared("2 readers");
const HIT_BESIDE: Measure = Measure::compared("beside a writer");
const WRITE_BESIDE: Measure = Measure::compared("that writer");
const PERCENTILES: [f64; 3] = [50.0, 99.0, 99.9];
const GET_LATENCY: [Measure; 3] =
    [Measure::compared("get p50"), Measure::compared("get p99"), Measure::compared("get p99.9")];
const INSERT_LATENCY: [Measure; 3] = [
    Measure::compared("insert p50"),
    Measure::compared("insert p99"),
    Measure::compared("insert p99.9"),
];

/// The most operations that one measure times.
const MOST_TIMED: u64 = 1_000_000;

fn measure(args: &Args, keys: u64) -> Result<()> {
    // Stands in for lanetrie's size when `--only` leaves it out.
    const USUAL_BYTES_A_KEY: u64 = 60;
    let subject_bytes = Cell::new(keys * USUAL_BYTES_A_KEY);
    let workload = IndexWorkload { args, keys, subject_bytes: &subject_bytes };
    let mut entrants = workload.on_all();
    let floor = || floor::measure(args, subject_bytes.get());
    entrants.push(Entrant::new("floor", Role::Reference, floor));
    let rows = race(args, entrants)?;
    print(&rows);

    // Sizes ascend, so the chart of the largest is the one that stays.
    if let Some(file) = &args.chart {
        let title = format!("Nanoseconds a key at {} keys; shorter is better", grouped(keys));
        chart::write(file, &title, &[HIT, LOAD], &rows)?;
    }
    Ok(())
}

fn print(rows: &[Row]) {
    let note = format!(
        "Nanoseconds of wall time a key, until all is synced. `insert_many` takes up to {} pairs \
         a call, and is compared with the peers' load. Sizes are of allocated blocks after \
         closing, and after an untimed compaction of the LSM trees. Reopening includes one get.",
        grouped(INSERT_BATCH)
    );
    table::print("Load", &note, &[LOAD, LOAD_TWO, LOAD_MANY, BYTES, REOPEN], rows);

    let note = format!(
        "Nanoseconds of wall time a key, in random order, on the reopened and warmed store. \
         `get_many` takes {} keys a call, and is compared with the peers' get. The writer inserts \
         new keys for as long as the reader runs, and its sync is not counted.",
        grouped(GET_BATCH as u64)
    );
    table::print("Read", &note, &[HIT, MISS, HIT_MANY, HIT_TWO, HIT_BESIDE, WRITE_BESIDE], rows);

    let note = "Nanoseconds for a random read of one word of a mapped file as large as \
                lanetrie's index. A dependent read needs the result of the one before.";
    table::print("Floor", note, &[floor::DEPENDENT, floor::INDEPENDENT], rows);

    let note = format!(
        "Nanoseconds for one call, of which {:.0} go to reading the clock. Inserts are not synced. \
         LMDB and redb make them in one open transaction, whose commit is not counted, and \
         parity-db only queues them.",
        timing::clock_cost()
    );
    table::print("Latency", &note, &[GET_LATENCY, INSERT_LATENCY].concat(), rows);
}
