//! Whether a store grows when its records are only overwritten.

use anyhow::Result;

use super::{Lanetrie, Value, record};
use crate::harness::args::Args;
use crate::harness::race::{Figures, Row};
use crate::harness::table::grouped;
use crate::stores::{SYNC_EVERY, Store, drive};
use crate::suites::churn::Churn;

const CHURN: Churn = Churn { rounds: 10, raw_bytes: size_of::<(u64, Value)>() };

pub fn measure(args: &Args, keys: u64) -> Result<Figures> {
    let dir = args.scratch()?;
    let store: Lanetrie = Store::open(dir.path(), keys)?;
    let overwrite = |number, version| store.write([record(number, version)].into_iter());
    let figures = CHURN.measure(dir.path(), keys, overwrite, || Ok(store.flush()?))?;
    drive::spot_check_of(&store, keys, |number| record(number, CHURN.rounds))?;
    store.close()?;
    Ok(figures)
}

pub fn print(rows: &[Row]) {
    CHURN.print(&format!("with a sync every {} writes", grouped(SYNC_EVERY)), rows);
}
