//! `verify`, `recover`, `repair`, `compact`, `backup` and `restore`.

use std::io::Write;
use std::path::Path;

use indicatif::HumanBytes;
use lanetrie::Recovery;

use crate::args::Type;
use crate::failure::{Code, Failure, Result};
use crate::output::{Output, Work, progress, say};
use crate::remote;
use crate::store::{Shape, Store};

fn while_showing<T>(doing: &'static str, work: impl FnOnce() -> T) -> T {
    let _spinner = progress(doing, Work::Unknown);
    work()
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

pub fn recover(dir: &Path) -> Result {
    let store = while_showing("recovering", || Store::write(dir, Shape::at(dir)?))?;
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

pub fn compact(dir: &Path) -> Result {
    let shape = Shape::at(dir)?;
    let why_not = match shape.kind {
        Type::Index => Some("an index never overwrites or deletes"),
        Type::Log => Some("a log keeps all its records"),
        Type::Slots => Some("a slots store reuses its slots"),
        _ => None,
    };
    if let Some(why) = why_not {
        return Err(Code::Usage.because(format!("{why}, so it has nothing to compact")));
    }
    let store = Store::write(dir, shape)?;
    let done = while_showing("compacting", || match &store {
        Store::Kv(it, _) => it.compact(),
        Store::Objects(it) => it.compact(),
        Store::Content(it) => it.compact(),
        _ => Ok(Default::default()),
    })?;
    store.close()?;
    say(format_args!("freed {} from {} segments", HumanBytes(done.freed_bytes), done.segments));
    Ok(())
}

pub fn backup(dir: &Path, dest: &Path, keep: Option<usize>) -> Result {
    let (store, _) = Store::read(dir)?;
    if dest.canonicalize().is_ok_and(|dest| dir.canonicalize().is_ok_and(|dir| dir == dest)) {
        return Err(Code::Usage.because("a backup needs a folder of its own"));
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
    Code::Usage.because(format!("a folder holds only one backup, so {flag} needs an s3:// URL"))
}

pub fn restore(backup: &Path, dir: &Path, number: Option<u64>) -> Result {
    if remote::url(dir).is_some() {
        return Err(
            Code::Usage.because("the backup comes first, then the folder to restore it into")
        );
    }
    let is_free = matches!(Shape::at(dir), Err(failure) if failure.code == Code::NotFound);
    if !is_free && !dir.join("UNFINISHED-BACKUP").exists() {
        let why = "holds a store, which a restore never overwrites; move it away first";
        return Shape::at(dir).and(Err(Code::Usage.because(format!("{} {why}", dir.display()))));
    }
    match remote::url(backup) {
        Some(url) => remote::restore(url, number, dir)?,
        None if number.is_some() => return Err(only_in_a_bucket("--number")),
        // A backup into it would keep what is there.
        None if !is_free => {
            let why = "has the remains of a backup or a restore that was cut off; remove it first";
            return Err(Code::Usage.because(format!("{} {why}", dir.display())));
        }
        None => {
            let (store, _) = Store::read(backup)?;
            while_showing("restoring", || store.as_dyn().backup(dir))?;
        }
    }
    say(format_args!("restored {} to {}", backup.display(), dir.display()));
    Ok(())
}
