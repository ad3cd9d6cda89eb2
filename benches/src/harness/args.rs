//! The command line.

use std::fs;
use std::num::{NonZeroU64, NonZeroUsize};
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use lexopt::prelude::*;
use tempfile::TempDir;

pub struct Args {
    pub suites: Vec<String>,
    /// Ascending. Empty if each suite is to use its own sizes.
    pub keys: Vec<u64>,
    /// Empty if all stores are to run.
    pub only: Vec<String>,
    /// Empty if all parts of a suite are to run.
    parts: Vec<String>,
    pub runs: usize,
    pub chart: Option<PathBuf>,
    dir: PathBuf,
}

impl Args {
    pub const USAGE: &str = "\
Usage: lanetrie-bench [SUITE]... [OPTION]...

With no suite, runs `index`.

Options:
  --keys N[,N]    sizes, such as 100000, 100k or 10M (default: the suite's own)
  --only A,B      only these stores, by their names in the tables
  --parts A,B     only these parts of suite `life`, `kv` or `objects`
  --runs N        report the median of N interleaved runs (default: 1)
  --dir PATH      where stores are made, and removed again (default: the package's target folder)
  --chart FILE    write an SVG chart of suite `index` or `life` at its largest size";

    /// `None` if help was asked for.
    pub fn parse() -> Result<Option<Self>> {
        let mut args = Self {
            suites: Vec::new(),
            keys: Vec::new(),
            only: Vec::new(),
            parts: Vec::new(),
            runs: 1,
            chart: None,
            // The system's temporary folder is often in memory, where a sync costs nothing.
            dir: PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("target"),
        };
        let mut parser = lexopt::Parser::from_env();
        while let Some(arg) = parser.next()? {
            match arg {
                Value(suite) => args.suites.push(suite.string()?),
                Long("keys") => {
                    for size in parser.value()?.string()?.split(',') {
                        args.keys.push(parse_count(size)?);
                    }
                }
                Long("only") => {
                    args.only.extend(parser.value()?.string()?.split(',').map(String::from));
                }
                Long("parts") => {
                    args.parts.extend(parser.value()?.string()?.split(',').map(String::from));
                }
                Long("runs") => args.runs = parser.value()?.parse::<NonZeroUsize>()?.get(),
                Long("dir") => args.dir = parser.value()?.into(),
                Long("chart") => args.chart = Some(parser.value()?.into()),
                Short('h') | Long("help") => return Ok(None),
                _ => bail!("{}; see --help", arg.unexpected()),
            }
        }
        if args.suites.is_empty() {
            args.suites.push("index".into());
        }
        args.keys.sort_unstable();
        Ok(Some(args))
    }

    pub fn selects(&self, store: &str) -> bool {
        self.only.is_empty() || self.only.iter().any(|name| name == store)
    }

    pub fn has_part(&self, part: &str) -> bool {
        self.parts.is_empty() || self.parts.iter().any(|name| name == part)
    }

    /// An empty folder for one store, which is removed when dropped.
    pub fn scratch(&self) -> Result<TempDir> {
        fs::create_dir_all(&self.dir)
            .and_then(|()| TempDir::with_prefix_in("lanetrie-bench-", &self.dir))
            .with_context(|| format!("cannot make a folder in {}", self.dir.display()))
    }
}

fn parse_count(text: &str) -> Result<u64> {
    let digits = text.replace('k', "000").replace('M', "000000");
    let count = digits.parse::<NonZeroU64>();
    Ok(count.with_context(|| format!("--keys: `{text}` is not a positive number"))?.get())
}
