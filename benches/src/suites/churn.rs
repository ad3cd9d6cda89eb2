//! How large a store gets when all its records are overwritten again and again.

use std::path::Path;

use anyhow::Result;

use crate::harness::race::{Figures, Measure, Row};
use crate::harness::{disk, keys, table};

const LOADED: Measure = Measure::plain("loaded, bytes a key");
const LARGEST: Measure = Measure::plain("largest ÷ loaded");
const FINAL: Measure = Measure::plain("final ÷ loaded");
const LARGEST_TO_RAW: Measure = Measure::plain("largest ÷ raw");
const FINAL_TO_RAW: Measure = Measure::plain("final ÷ raw");

const SAMPLES_A_ROUND: u64 = 500;

pub struct Churn {
    pub rounds: u64,
    /// The bytes in one key and its value.
    pub raw_bytes: usize,
}

impl Churn {
    /// Loads the open store in `dir` and overwrites it. `put` takes a record's number and its
    /// version, of which the last is `rounds`.
    pub fn measure(
        &self,
        dir: &Path,
        keys: u64,
        put: impl Fn(u64, u64) -> Result<()>,
        flush: impl Fn() -> Result<()>,
    ) -> Result<Figures> {
        let size = || disk::bytes_each(dir, keys);
        (0..keys).try_for_each(|number| put(number, 0))?;
        flush()?;
        let loaded = size()?;

        let mut largest = loaded;
        for version in 1..=self.rounds {
            let order = keys::shuffled(keys, version);
            for numbers in order.chunks(keys.div_ceil(SAMPLES_A_ROUND) as usize) {
                numbers.iter().try_for_each(|&number| put(number, version))?;
                largest = largest.max(size()?);
            }
        }
        flush()?;
        let last = size()?;
        let (largest, raw) = (largest.max(last), self.raw_bytes as f64);
        Ok(Figures::from([
            (LOADED, loaded),
            (LARGEST, largest / loaded),
            (FINAL, last / loaded),
            (LARGEST_TO_RAW, largest / raw),
            (FINAL_TO_RAW, last / raw),
        ]))
    }

    pub fn print(&self, settings: &str, rows: &[Row]) {
        let title = format!("Space while all is overwritten {} times", self.rounds);
        let note = format!(
            "Single puts in random order, {settings}. Sizes are of allocated blocks of the open \
             store, taken {SAMPLES_A_ROUND} times a round. Raw is the {} bytes of key and value.",
            self.raw_bytes
        );
        table::print(&title, &note, &[LOADED, LARGEST, FINAL, LARGEST_TO_RAW, FINAL_TO_RAW], rows);
    }
}
