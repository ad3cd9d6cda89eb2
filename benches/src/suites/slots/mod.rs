//! Suite `slots`: `SlotStore` with 8-byte random keys and 32-byte values.

mod compare;
mod space;

use anyhow::Result;

use super::Suite;
use crate::harness::args::Args;
use crate::harness::race::alone;
use crate::harness::{keys, values};

pub const SUITE: Suite = Suite {
    name: "slots",
    about: "loads, overwrites, gets and size of `SlotStore`",
    sizes: &[5_000_000],
    measure,
    child: None,
};

type Value = [u8; 32];
type Lanetrie = lanetrie::SlotStore<u64, Value>;

fn measure(args: &Args, keys: u64) -> Result<()> {
    compare::report(args, keys)?;
    space::print(&alone(args, || space::measure(args, keys))?);
    Ok(())
}

/// A record as it is after `version` overwrites.
#[inline]
fn record(number: u64, version: u64) -> (u64, Value) {
    (keys::mix(number), values::noise(number, version))
}
