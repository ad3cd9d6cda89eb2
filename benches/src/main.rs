//! Benchmarks of lanetrie beside other stores. Markdown goes to stdout, and progress to stderr.
//!
//! - [`harness`] is what all suites share.
//! - [`peers`] opens each other database with its best settings, whatever is then kept in it.
//! - [`stores`] puts one face on all maps with keys and values of fixed sizes.
//! - [`suites`] holds the workloads.

mod harness;
mod peers;
mod stores;
mod suites;

use anyhow::Result;

use harness::args::Args;
use harness::{child, machine};

fn main() -> Result<()> {
    if let Some((suite, words)) = child::request() {
        return suites::find(&suite)?.run_child(&words);
    }
    let Some(args) = Args::parse()? else {
        println!("{}\n\nSuites:", Args::USAGE);
        suites::ALL.iter().for_each(|suite| println!("  {:<16}{}", suite.name, suite.about));
        return Ok(());
    };
    // All names are looked up first, so that a typo does not show only after a long run.
    let chosen = args.suites.iter().map(|name| suites::find(name)).collect::<Result<Vec<_>>>()?;
    machine::print(&args);
    chosen.iter().try_for_each(|suite| suite.run(&args))
}
