//! A memory limit for a child process that also covers the page cache.

use std::path::{Path, PathBuf};
use std::{fs, process};

use anyhow::{Context, Result};

/// A memory cgroup, which is removed when dropped.
pub struct Cgroup {
    path: PathBuf,
}

impl Cgroup {
    pub fn new(limit_bytes: u64) -> Result<Self> {
        let (parent, limit_file) = place()?;
        let path = parent.join(format!("lanetrie-bench-{}", process::id()));
        fs::create_dir(&path).with_context(|| format!("cannot create {}", path.display()))?;
        let cgroup = Self { path };
        write(&cgroup.path.join(limit_file), limit_bytes)?;
        Ok(cgroup)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Moves this process into the cgroup at `path`. Memory that it already has is not counted.
    pub fn join(path: &Path) -> Result<()> {
        write(&path.join("cgroup.procs"), process::id().into())
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir(&self.path) {
            eprintln!("cannot remove {}: {error}", self.path.display());
        }
    }
}

/// The folder to make a cgroup in, and the name of the file that holds its limit.
fn place() -> Result<(PathBuf, &'static str)> {
    let root = Path::new("/sys/fs/cgroup");
    let memberships = fs::read_to_string("/proc/self/cgroup")?;
    let own = |marker| memberships.lines().find_map(|line| Some(line.split_once(marker)?.1));
    if let Some(own) = own(":memory:/") {
        // Below our own, so that the limits on this process hold for its child too.
        return Ok((root.join("memory").join(own), "memory.limit_in_bytes"));
    }
    // In version 2, a cgroup that holds processes cannot have children with limits.
    let own = Path::new(own("0::/").context("this process is in no memory cgroup")?);
    Ok((root.join(own.parent().unwrap_or(own)), "memory.max"))
}

fn write(file: &Path, number: u64) -> Result<()> {
    fs::write(file, number.to_string()).with_context(|| format!("cannot write {}", file.display()))
}
