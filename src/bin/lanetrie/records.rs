//! `tail` and `trim`, for logs.

use std::io::Write;
use std::path::Path;
use std::time::Duration;

use lanetrie::Log;

use crate::args::{Tail, Type};
use crate::failure::{Code, Failure, Result, bad};
use crate::key::Key;
use crate::output::{Output, say};
use crate::printer::Printer;
use crate::store::{Shape, Store};

fn not_a_log(dir: &Path, shape: Shape) -> Failure {
    bad(format!("{} has type={}, and this works only on a log", dir.display(), shape.kind))
}

pub fn tail(args: &Tail, out: &mut Output) -> Result {
    let (store, shape) = Store::read(&args.dir)?;
    let Store::Log(log) = &store else { return Err(not_a_log(&args.dir, shape)) };
    let mut printer = args.format.map(|format| Printer::new(format, args.exact));
    let (mut next, mut damaged) = (start_of_last(log, args.lines), 0);
    loop {
        let end = log.len();
        for item in log.iter_from(next) {
            let (seq, record) = match item.map_err(Failure::from) {
                Err(failure) if failure.code == Code::Damaged => {
                    damaged += 1;
                    say(failure);
                    continue;
                }
                item => item?,
            };
            if next < seq && next < log.first() {
                say(format_args!("records from {next} on were trimmed before they could be read"));
            }
            match &mut printer {
                Some(printer) => printer.print(out, &Key::Number(seq), &record[..])?,
                None => {
                    out.data(record.strip_suffix(b"\n").unwrap_or(&record))?;
                    writeln!(out)?;
                }
            }
            next = seq + 1;
        }
        // Beyond a gap or a damaged record at the end.
        next = next.max(end);
        if !args.follow {
            return crate::dump::check_complete(damaged);
        }
        out.flush()?;
        while !log.wait_for(next, Duration::from_millis(500))? {
            if out.is_unread() {
                return Ok(());
            }
        }
    }
}

/// Where the last `count` records begin. A damaged one counts, and a gap does not.
fn start_of_last(log: &Log, count: u64) -> u64 {
    let (mut start, mut left) = (log.len(), count);
    while left > 0 && start > log.first() {
        start -= 1;
        left -= u64::from(!matches!(log.get(start), Ok(None)));
    }
    start
}

pub fn trim(dir: &Path, before: Option<u64>, keep: Option<u64>, wait: Duration) -> Result {
    let shape = Shape::at(dir)?;
    if shape.kind != Type::Log {
        return Err(not_a_log(dir, shape));
    }
    let store = Store::write(dir, shape, wait)?;
    let Store::Log(log) = &store else { return Err(not_a_log(dir, shape)) };
    let (first, end) = (log.first(), log.len());
    let before = before.unwrap_or_else(|| start_of_last(log, keep.unwrap_or(u64::MAX)));
    if before > end {
        let why = format!("{before} is beyond the log's next number, {end}");
        return Err(bad(why).with_hint("give --keep 0 to drop all records"));
    }
    log.trim(before)?;
    store.close()?;
    match before > first {
        true => say(format_args!("dropped the records below {before}")),
        false => say(format_args!("nothing to drop; the log starts at {first}")),
    }
    Ok(())
}
