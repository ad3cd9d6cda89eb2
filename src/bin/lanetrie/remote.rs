//! `backup`, `backups`, `restore` and `verify` for an `s3://` URL.

use std::path::Path;

/// The URL, if that is what was meant in place of a folder. One that is mistyped is refused later.
pub fn url(place: &Path) -> Option<&str> {
    let start = place.as_os_str().as_encoded_bytes().get(..4)?;
    start.eq_ignore_ascii_case(b"s3:/").then(|| place.to_str().unwrap_or_default())
}

#[cfg(feature = "s3")]
pub use with_feature::*;
#[cfg(not(feature = "s3"))]
pub use without_feature::*;

#[cfg(feature = "s3")]
mod with_feature {
    use std::io::Write;
    use std::path::Path;

    use lanetrie::remote::Remote;
    use lanetrie::{Backup, Report, Store};

    use crate::failure::{Code, Result};
    use crate::output::{Output, Work, progress};

    /// Runs `work` with a bar that shows the bytes on their way.
    fn at<T>(
        url: &str,
        doing: &'static str,
        work: impl FnOnce(Remote) -> lanetrie::Result<T>,
    ) -> Result<T> {
        let remote = Remote::from_url(url).map_err(|error| Code::Usage.because(error))?;
        let bar = progress(doing, Work::Bytes(None));
        let shown = bar.clone();
        let outcome = work(remote.on_progress(move |bytes| shown.inc(bytes)));
        bar.finish_and_clear();
        outcome.map_err(|error| match error {
            lanetrie::Error::Damaged(damage) if damage.path.starts_with("s3:") => {
                Code::Damaged.because(format!("{damage}; `lanetrie verify {url}` lists all damage"))
            }
            error => error.into(),
        })
    }

    pub fn backup(store: &dyn Store, url: &str, keep: Option<usize>) -> Result<Backup> {
        at(url, "backing up", |remote| match keep {
            Some(count) => remote.keep(count).backup(store),
            None => remote.backup(store),
        })
    }

    pub fn restore(url: &str, number: Option<u64>, dir: &Path) -> Result {
        at(url, "restoring", |remote| match number {
            Some(number) => remote.restore_number(number, dir),
            None => remote.restore(dir),
        })
    }

    pub fn verify(url: &str) -> Result<Report> {
        at(url, "verifying", |remote| remote.verify())
    }

    pub fn list(url: &str, out: &mut Output) -> Result {
        let backups = at(url, "listing", |remote| remote.backups())?;
        for it in &backups {
            let time = humantime::format_rfc3339_seconds(it.time);
            writeln!(out, "{}\t{time}\t{}\t{}\t{}", it.number, it.schema.kind, it.len, it.bytes)?;
        }
        if backups.is_empty() {
            Err(Code::NotFound.because(format!("there is no backup in {url}")))
        } else {
            Ok(())
        }
    }
}

#[cfg(not(feature = "s3"))]
mod without_feature {
    use std::path::Path;

    use lanetrie::{Backup, Report, Store};

    use crate::failure::{Code, Result};
    use crate::output::Output;

    fn refuse<T>() -> Result<T> {
        Err(Code::Usage.because("this build cannot reach S3; install it with `--features cli,s3`"))
    }

    pub fn backup(_: &dyn Store, _: &str, _: Option<usize>) -> Result<Backup> {
        refuse()
    }

    pub fn restore(_: &str, _: Option<u64>, _: &Path) -> Result {
        refuse()
    }

    pub fn verify(_: &str) -> Result<Report> {
        refuse()
    }

    pub fn list(_: &str, _: &mut Output) -> Result {
        refuse()
    }
}
