//! The workloads. A new suite needs a module and a line in [`ALL`].

mod churn;
#[cfg(target_os = "linux")]
mod cold;
mod flush;
mod index;
mod kv;
#[cfg(target_os = "linux")]
mod life;
mod loaded;
mod log;
#[cfg(target_os = "linux")]
mod objects;
#[cfg(feature = "s3")]
mod remote;
mod shards;
mod sharing;
mod slots;

use anyhow::{Context, Result};

use crate::harness::args::Args;
use crate::harness::table::grouped;

pub const ALL: &[Suite] = &[
    index::SUITE,
    shards::SUITE,
    flush::SUITE,
    #[cfg(target_os = "linux")]
    cold::SUITE,
    #[cfg(target_os = "linux")]
    life::SUITE,
    log::SUITE,
    kv::SUITE,
    #[cfg(target_os = "linux")]
    objects::SUITE,
    slots::SUITE,
    sharing::SUITE,
    #[cfg(feature = "s3")]
    remote::SUITE,
];

/// The part of a suite that [`child::run`](crate::harness::child::run) starts.
type Child = fn(words: &[String]) -> Result<()>;

pub struct Suite {
    pub name: &'static str,
    pub about: &'static str,
    /// The sizes to run without `--keys`, ascending.
    sizes: &'static [u64],
    /// Measures at one size, and prints the tables.
    measure: fn(&Args, keys: u64) -> Result<()>,
    child: Option<Child>,
}

impl Suite {
    pub fn run(&self, args: &Args) -> Result<()> {
        let sizes = if args.keys.is_empty() { self.sizes } else { &args.keys };
        sizes.iter().try_for_each(|&keys| {
            let title = format!("{}, {} keys", self.name, grouped(keys));
            eprintln!("{title}");
            println!("\n## {title}");
            (self.measure)(args, keys).context(title)
        })
    }

    pub fn run_child(&self, words: &[String]) -> Result<()> {
        self.child.context("this suite starts no child process")?(words)
    }
}

pub fn find(name: &str) -> Result<&'static Suite> {
    let suite = ALL.iter().find(|suite| suite.name == name);
    suite.with_context(|| format!("there is no suite `{name}`; see --help"))
}
