//! `list` and `dump`.

use std::io::Write;
use std::path::Path;
use std::time::SystemTime;

use indicatif::ProgressBar;

use crate::args::{Dump, Format};
use crate::failure::{Code, Failure, Result, bad};
use crate::key::Key;
use crate::output::{Output, Work, progress, say};
use crate::printer::Printer;
use crate::store::{Items, Shape, Store};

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
    mut print: impl FnMut(&mut Output, Key, T) -> Result,
) -> Result<u64> {
    // Lines on the same terminal show the progress themselves.
    let bar =
        if out.is_terminal { ProgressBar::hidden() } else { progress("reading", Work::Items(len)) };
    let mut damaged = 0;
    for item in bar.wrap_iter(items) {
        let printed = item.map_err(Failure::from).and_then(|(key, value)| print(out, key, value));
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

pub fn check_complete(damaged: u64) -> Result {
    let incomplete = || Code::Damaged.because(format!("{damaged} damaged places were left out"));
    if damaged == 0 { Ok(()) } else { Err(incomplete()) }
}

pub fn list(dir: &Path, text: bool, keyspace: &str, out: &mut Output) -> Result {
    let (store, _) = Store::read_in(dir, keyspace)?;
    let damaged = print_all(store.count(), store.list(), out, |out, key, size| {
        match key {
            Key::Bytes(key) if text => out.text(&key[..], "")?,
            key => write!(out, "{key}")?,
        }
        Ok(writeln!(out, "\t{size}")?)
    })?;
    out.warn_if_escaped("leave --text out for the exact keys in hex");
    check_complete(damaged)
}

pub fn dump(args: &Dump, out: &mut Output) -> Result {
    if args.header && args.format != Format::Csv {
        return Err(bad("--header needs --format csv"));
    }
    let (store, shape) = Store::read_in(&args.dir, args.keyspace.as_deref().unwrap_or_default())?;
    let names = if args.keyspace.is_none() { store.keyspaces()? } else { Vec::new() };
    if args.format == Format::Hex {
        return dump_hex(store, shape, names, out);
    }
    args.format.check(shape.kind)?;
    if args.header {
        writeln!(out, "key,value")?;
    }
    let (mut printer, mut expiring) = (Printer::new(args.format, args.exact), 0);
    let damaged = print_all(store.count(), store.items(), out, |out, key, (value, expires)| {
        expiring += u64::from(expires.is_some());
        printer.print(out, &key, value)
    })?;
    if expiring > 0 {
        say(format_args!("{expiring} values expire, which only --format hex records"));
    }
    if !names.is_empty() {
        say(format_args!("the keyspaces {names:?} were left out; give --keyspace to dump one"));
    }
    check_complete(damaged)
}

/// Dumps the keyspace that is selected, and then those with these `names`.
fn dump_hex(store: Store, shape: Shape, names: Vec<String>, out: &mut Output) -> Result {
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
    let mut printer = Printer::new(Format::Hex, true);
    print_all(store.count(), store.items(), out, |out, key, (value, expires)| {
        if let Some(since) = expires.and_then(|it| it.duration_since(SystemTime::UNIX_EPOCH).ok()) {
            writeln!(out, "{EXPIRES}{}", since.as_millis())?;
        }
        printer.print(out, &key, value)
    })
}
