//! The heap that one very large batch takes.

use anyhow::{Result, ensure};
use lanetrie::KvStore;

use super::{Record, USUAL_KEYS, record};
use crate::harness::args::Args;
use crate::harness::heap::Gauge;
use crate::harness::race::{Figures, Measure, Row};
use crate::harness::table::{self, mib};
use crate::stores::lanetrie_kv::Kv;
use crate::stores::{Store, drive};

const SIZE: Measure = Measure::plain("batch, MiB");
const KEYS: Measure = Measure::plain("keys");
const PEAK: Measure = Measure::plain("peak heap, MiB");
const ALLOWANCE: Measure = Measure::plain("allowance, MiB");

const USUAL_BYTES: u64 = 4 << 30;
const ALLOWED_MIB: u64 = 128;
const ALLOWED_A_KEY: u64 = 32;

pub fn measure(args: &Args, keys: u64) -> Result<Figures> {
    let bytes = USUAL_BYTES * keys / USUAL_KEYS;
    let count = bytes.div_ceil(size_of::<Record>() as u64);
    let dir = args.scratch()?;

    let gauge = Gauge::start();
    let store = Kv::<false>(KvStore::open(&dir)?);
    store.write((0..count).map(record))?;
    let peak = gauge.peak_bytes();

    ensure!(store.0.len() == count, "{} of {count} keys were committed", store.0.len());
    drive::spot_check_of(&store, count, record)?;
    store.0.close()?;
    Ok(Figures::from([
        (SIZE, mib(bytes)),
        (KEYS, count as f64),
        (PEAK, mib(peak)),
        (ALLOWANCE, mib((ALLOWED_MIB << 20) + ALLOWED_A_KEY * count)),
    ]))
}

pub fn print(rows: &[Row]) {
    let note = format!(
        "From opening the store until the batch is committed. Mapped files are not heap. The \
         allowance is {ALLOWED_MIB} MiB and {ALLOWED_A_KEY} bytes a key."
    );
    table::print("One large batch", &note, &[SIZE, KEYS, PEAK, ALLOWANCE], rows);
}
