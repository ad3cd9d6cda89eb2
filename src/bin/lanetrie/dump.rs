//! `list` and `dump`.

use std::io::{self, Write};
use std::path::Path;
use std::time::SystemTime;

use indicatif::ProgressBar;

use crate::failure::{Code, Failure, Result};
use crate::output::{Output, Work, progress, say};
use crate::store::{Items, Key, Store};

/// Begins the first line of a dump, which goes on with `name=value` words.
pub const OPENING: &str = "# lanetrie dump";
/// The version that follows it: 1, or 2 if there are keyspaces, which a build that knows only 1 would mix up.
pub const VERSIONS: [&str; 2] = ["1", "2"];
/// Begins a line that gives, in hex, the name of the keyspace that all further pairs are in.
pub const KEYSPACE: &str = "# keyspace ";
/// Begins a line that says when the next pair expires, in milliseconds since 1970.
pub const EXPIRES: &str = "# expires ";
/// The last line, so that a dump that was cut off is noticed.
pub const CLOSING: &str = "# end of dump";

/// Prints a line for each item. Damage is reported and passed over, and its places are counted.
fn print_all<T>(
    len: u64,
    items: Items<T>,
    out: &mut Output,
    print: impl Fn(&mut Output, Key, T) -> io::Result<()>,
) -> Result<u64> {
    // Lines on the same terminal show the progress themselves.
    let bar =
        if out.is_terminal { ProgressBar::hidden() } else { progress("reading", Work::Items(len)) };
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
    Ok(damaged)
}

fn check_complete(damaged: u64) -> Result {
    let incomplete = || Code::Damaged.because(format!("{damaged} damaged places were left out"));
    if damaged == 0 { Ok(()) } else { Err(incomplete()) }
}

pub fn list(dir: &Path, text: bool, out: &mut Output) -> Result {
    let (store, _) = Store::read(dir)?;
    let damaged = print_all(store.count(), store.list(), out, |out, key, size| {
        match key {
            Key::Bytes(key) if text => out.text(&key[..], "")?,
            key => write!(out, "{key}")?,
        }
        writeln!(out, "\t{size}")
    })?;
    check_complete(damaged)
}

pub fn dump(dir: &Path, out: &mut Output) -> Result {
    let (store, shape) = Store::read(dir)?;
    let names = if let Store::Kv(it, _) = &store { it.keyspaces()? } else { Vec::new() };
    write!(out, "{OPENING} {} {shape}", VERSIONS[usize::from(!names.is_empty())])?;
    match &store {
        Store::Log(it) if it.first() > 0 => write!(out, " first={} next={}", it.first(), it.len())?,
        Store::Log(it) => write!(out, " next={}", it.len())?,
        Store::Objects(it) => write!(out, " next={}", it.next_id()?)?,
        _ => {}
    }
    writeln!(out)?;
    let (mut damaged, mut store) = (dump_items(&store, out)?, store);
    for name in names {
        match store.select(&name) {
            // A writer has removed it meanwhile.
            Err(failure) if failure.code == Code::NotFound => continue,
            selected => selected?,
        }
        writeln!(out, "{KEYSPACE}{} {name:?}", hex::encode(&name))?;
        damaged += dump_items(&store, out)?;
    }
    check_complete(damaged)?;
    Ok(writeln!(out, "{CLOSING}")?)
}

fn dump_items(store: &Store, out: &mut Output) -> Result<u64> {
    print_all(store.count(), store.items(), out, |out, key, (value, expires)| {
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
    })
}
