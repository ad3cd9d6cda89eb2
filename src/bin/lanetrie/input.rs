//! The file or the standard input that `put` and `load` read.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::Path;

use indicatif::ProgressBar;

use crate::failure::{Code, Result};
use crate::interrupt::Interruptible;
use crate::output::{Work, progress, say};

pub struct Input {
    pub bytes: Box<dyn Read>,
    pub bar: ProgressBar,
}

impl Input {
    /// Opens `file`, or without one or with `-`, standard input.
    pub fn open(file: Option<&Path>, doing: &'static str) -> Result<Self> {
        let (bytes, bar) = match file.filter(|file| *file != Path::new("-")) {
            Some(path) => {
                let (file, len) = open_file(path)?;
                (Interruptible::new(file)?, progress(doing, Work::Bytes(len)))
            }
            None if io::stdin().is_terminal() => {
                let end = if cfg!(windows) { "Ctrl-Z and Enter" } else { "Ctrl-D" };
                say(format_args!("reading from the keyboard; end with {end}"));
                (Interruptible::new(io::stdin())?, ProgressBar::hidden())
            }
            None => (Interruptible::new(io::stdin())?, progress(doing, Work::Bytes(None))),
        };
        Ok(Self { bytes: Box::new(bar.wrap_read(bytes)), bar })
    }
}

/// Gives its length too, unless it is a pipe or a device.
fn open_file(path: &Path) -> Result<(File, Option<u64>)> {
    if path.is_dir() {
        let why = "is a folder, where a file to read was expected; the store comes first";
        return Err(Code::Usage.because(format!("{} {why}", path.display())));
    }
    let refused = |error: io::Error| {
        let is_missing = error.kind() == io::ErrorKind::NotFound;
        let code = if is_missing { Code::NotFound } else { Code::Other };
        code.because(format!("cannot read {}: {error}", path.display()))
    };
    let file = File::open(path).map_err(refused)?;
    let metadata = file.metadata().map_err(refused)?;
    Ok((file, metadata.is_file().then_some(metadata.len())))
}
