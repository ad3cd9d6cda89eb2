//! `verify`, `recover`, `repair`, `compact`, `backup` and `restore`.

use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use indicatif::HumanBytes;
use lanetrie::Recovery;

use crate::args::Type;
use crate::failure::{Code, Failure, Result, bad};
use crate::output::{Output, Work, progress, say};
use crate::store::{Shape, Store};
use crate::{interrupt, remote};

/// The live bytes that are compacted between two looks for Ctrl-C.
const PART: u64 = 256 << 20;

fn while_showing<T>(doing: &'static str, work: impl FnOnce() -> T) -> T {
    let _spinner = progress(doing, Work::Unknown);
    work()
}

/// For calls that cannot wait for a lock themselves.
pub fn until_unlocked(wait: Duration, mut work: impl FnMut() -> Result) -> Result {
    let start = Instant::now();
    loop {
        match work() {
            Err(failure) if failure.code == Code::Locked && start.elapsed() < wait => {
                std::thread::sleep(Duration::from_millis(20));
            }
            result => return result,
        }
    }
}

pub fn verify(dir: &Path, out: &mut Output) -> Result {
    let (report, advice) = match remote::url(dir) {
        Some(url) => (
            remote::verify(url)?,
            "remove the damaged objects and back up again, with `--keep 1` to drop the damaged backups",
        ),
        None => {
            let (store, _) = Store::read(dir)?;
            let report = while_showing("verifying", || store.as_dyn().verify())?;
            (report, "restore a backup, or run `lanetrie repair`")
        }
    };
    // A closed pipe must not hide the verdict.
    let _ =
        report.problems.iter().try_for_each(|problem| out.line(problem)).and_then(|()| out.flush());
    let (sound, damaged) = (report.checked, report.problems.len() as u64 + report.unlisted);
    if !report.is_ok() {
        return Err(
            Code::Damaged.because(format!("{sound} sound, damage in {damaged} places; {advice}"))
        );
    }
    say(format_args!("{sound} sound, no damage"));
    Ok(())
}

pub fn recover(dir: &Path, wait: Duration) -> Result {
    let store = while_showing("recovering", || Store::write(dir, Shape::at(dir)?, wait))?;
    if store.as_dyn().recovery().is_none() {
        say("nothing to recover");
    }
    store.close()
}

pub fn repair(dir: &Path, out: &mut Output) -> Result {
    let Recovery { kept, torn, lost, problems, .. } =
        while_showing("repairing", || Store::repair(dir))?;
    problems.iter().try_for_each(|problem| out.line(problem)).and_then(|()| out.flush())?;
    say(format_args!("repaired: {kept} kept, {torn} broken ones dropped, {lost} known to be lost"));
    Ok(())
}

pub fn compact(dir: &Path, wait: Duration) -> Result {
    let shape = Shape::at(dir)?;
    let why_not = match shape.kind {
        Type::Index => Some("an index never overwrites or deletes"),
        Type::Log => Some("a log keeps all its records until they are trimmed"),
        Type::Slots => Some("a slots store reuses its slots"),
        _ => None,
    };
    if let Some(why) = why_not {
        return Err(bad(format!("{why}, so it has nothing to compact")));
    }
    let store = Store::write(dir, shape, wait)?;
    let (mut freed, mut segments) = (0, 0);
    let done = while_showing("compacting", || -> Result {
        // In parts, so that Ctrl-C need not wait for all of a large store.
        for part in [Some(PART), None] {
            loop {
                interrupt::check()?;
                let done = store.compact(part)?;
                (freed, segments) = (freed + done.freed_bytes, segments + done.segments);
                if part.is_none() || done.freed_bytes == 0 {
                    break;
                }
            }
        }
        Ok(())
    });
    store.close().and(done)?;
    say(format_args!("freed {} from {segments} segments", HumanBytes(freed)));
    Ok(())
}

pub fn backup(dir: &Path, dest: &Path, keep: Option<usize>) -> Result {
    let (store, _) = Store::read(dir)?;
    if dest.canonicalize().is_ok_and(|dest| dir.canonicalize().is_ok_and(|dir| dir == dest)) {
        return Err(bad("a backup needs a folder of its own"));
    }
    let done = match remote::url(dest) {
        Some(url) => remote::backup(store.as_dyn(), url, keep)?,
        None if keep.is_some() => return Err(only_in_a_bucket("--keep")),
        None => while_showing("backing up", || store.as_dyn().backup(dest))?,
    };
    say(format_args!("copied {} to {}", HumanBytes(done.copied_bytes), dest.display()));
    Ok(())
}

fn only_in_a_bucket(flag: &str) -> Failure {
    bad(format!("a folder holds only one backup, so {flag} needs an s3:// URL"))
}

pub fn restore(backup: &Path, dir: &Path, number: Option<u64>) -> Result {
    if remote::url(dir).is_some() {
        return Err(bad("the backup comes first, then the folder to restore it into"));
    }
    let is_free = matches!(Shape::at(dir), Err(failure) if failure.code == Code::NotFound);
    if !is_free && !dir.join("UNFINISHED-BACKUP").exists() {
        let why = "holds a store, which a restore never overwrites; move it away first";
        return Shape::at(dir).and(Err(bad(format!("{} {why}", dir.display()))));
    }
    match remote::url(backup) {
        Some(url) => remote::restore(url, number, dir)?,
        None if number.is_some() => return Err(only_in_a_bucket("--number")),
        // A backup into it would keep what is there.
        None if !is_free => {
            let why = "has the remains of a backup or a restore that was cut off; remove it first";
            return Err(bad(format!("{} {why}", dir.display())));
        }
        None => {
            let (store, _) = Store::read(backup)?;
            while_showing("restoring", || store.as_dyn().backup(dir))?;
        }
    }
    say(format_args!("restored {} to {}", backup.display(), dir.display()));
    Ok(())
}
