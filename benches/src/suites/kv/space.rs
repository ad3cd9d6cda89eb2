//! How well automatic compaction keeps up with a writer that overwrites at full speed.

use anyhow::Result;

use super::{Record, open_unsynced, put, versioned};
use crate::harness::args::Args;
use crate::harness::race::{Figures, Row};
use crate::stores::drive;
use crate::suites::churn::Churn;

const CHURN: Churn = Churn { rounds: 5, raw_bytes: size_of::<Record>() };

pub fn measure(args: &Args, keys: u64) -> Result<Figures> {
    let dir = args.scratch()?;
    let store = open_unsynced(dir.path())?;
    let overwrite = |number, version| put(&store, versioned(number, version));
    let figures = CHURN.measure(dir.path(), keys, overwrite, || Ok(store.0.flush()?))?;
    drive::spot_check_of(&store, keys, |number| versioned(number, CHURN.rounds))?;
    store.0.close()?;
    Ok(figures)
}

pub fn print(rows: &[Row]) {
    CHURN.print("of incompressible values, with `OnFlush` and only automatic compaction", rows);
}
