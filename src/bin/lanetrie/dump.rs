//! `list` and `dump`.

use std::io::{self, Write};
use std::path::Path;
use std::time::SystemTime;

use indicatif::ProgressBar;

use crate::failure::{Code, Failure, Result};
use crate::output::{Output, Work, progress, say};
use crate::store::{Items, Key, Store};

/// Begins the first line of a dump, which goes on with `name=value` words.
pub const OPENING: &str = "# lanetrie dump 1";
/// Begins a line that says when the next pair expires, in milliseconds since 1970.
pub const EXPIRES: &str = "# expires ";
/// The last line, so that a dump that was cut off is noticed.
pub const CLOSING: &str = "# end of dump";

/// Prints a line for each item. Damage is reported and passed over, and fails the command at the end.
fn print_all<T>(
    store: &Store,
    items: Items<T>,
    out: &mut Output,
    print: impl Fn(&mut Output, Key, T) -> io::Result<()>,
) -> Result {
    // Lines on the same terminal show the progress themselves.
    let bar = if out.is_terminal {
        ProgressBar::hidden()
    } else {
        let trimmed = if let Store::Log(log) = store { log.first() } else { 0 };
        progress("reading", Work::Items(store.as_dyn().len().saturating_sub(trimmed)))
    };
    let mut damaged = 0;
    for item in bar.wrap_iter(items) {
        let printed =
            item.map_err(Failure::from).and_then(|(key, value)| Ok(print(out, key, value)?));
        match printed {
            Err(failure) if failure.code == Code::Damaged => {
                damaged += 1;
                bar.suspend(|| say(failure));
            }
            other => other?,
        }
    }
    let incomplete = || Code::Damaged.because(format!("{damaged} damaged places were left out"));
    if damaged == 0 { Ok(()) } else { Err(incomplete()) }
}

pub fn list(dir: &Path, text: bool, out: &mut Output) -> Result {
    let (store, _) = Store::read(dir)?;
    print_all(&store, store.list(), out, |out, key, size| {
        match key {
            Key::Bytes(key) if text => out.text(&key[..], "")?,
            key => write!(out, "{key}")?,
        }
        writeln!(out, "\t{size}")
    })
}

pub fn dump(dir: &Path, out: &mut Output) -> Result {
    let (store, shape) = Store::read(dir)?;
    match &store {
        Store::Log(it) if it.first() > 0 => {
            writeln!(out, "{OPENING} {shape} first={} next={}", it.first(), it.len())?
        }
        Store::Log(it) => writeln!(out, "{OPENING} {shape} next={}", it.len())?,
        Store::Objects(it) => writeln!(out, "{OPENING} {shape} next={}", it.next_id()?)?,
        _ => writeln!(out, "{OPENING} {shape}")?,
    }
    print_all(&store, store.items(), out, |out, key, (value, expires)| {
        if let Some(since) = expires.and_then(|it| it.duration_since(SystemTime::UNIX_EPOCH).ok()) {
            writeln!(out, "{EXPIRES}{}", since.as_millis())?;
        }
        write!(out, "{key}\t")?;
        if let Err(error) = out.hex(value) {
            // The word makes sure that the part of a damaged object is never loaded as a whole one.
            let _ = writeln!(out, " damaged");
            return Err(error);
        }
        writeln!(out)
    })?;
    Ok(writeln!(out, "{CLOSING}")?)
}
