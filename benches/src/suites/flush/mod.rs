//! Suite `flush`: what durability in small steps costs in time and space, and recovery.

mod recovery;
mod rounds;
mod space;

use anyhow::Result;

use super::Suite;
use crate::harness::args::Args;
use crate::harness::race::alone;

pub const SUITE: Suite = Suite {
    name: "flush",
    about: "small durable batches, the space they take, and recovery",
    sizes: &[10_000_000],
    measure,
    child: Some(recovery::load_and_die),
};

/// The inserts between two syncs.
const ROUND: u64 = 1000;

fn measure(args: &Args, keys: u64) -> Result<()> {
    rounds::compare(args, keys)?;
    recovery::print(&alone(args, || recovery::measure(args, keys))?);
    space::print(&alone(args, || space::measure(args, keys))?);
    Ok(())
}
