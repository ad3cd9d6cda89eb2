//! Small file systems for a test to fill.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use lanetrie::Error;
use rustix::fs::{FallocateFlags, fallocate, statvfs};

use crate::process::{run, say_not_run, say_not_run_or_fail};

/// Unmounts, when dropped, all that is mounted at this folder or below it.
pub struct MountsBelow<'a>(pub &'a Path);

impl Drop for MountsBelow<'_> {
    fn drop(&mut self) {
        let Ok(dir) = self.0.canonicalize() else { return };
        let mounts = fs::read_to_string("/proc/self/mounts").unwrap_or_default();
        for point in mounts.lines().rev().filter_map(|line| line.split(' ').nth(1)) {
            if Path::new(point).starts_with(&dir) {
                let _ = run(Command::new("umount").args(["--lazy", point]));
            }
        }
    }
}

/// A mounted file system. Each way to make one says so and gives `None` if it cannot.
pub struct Volume(PathBuf);

impl Volume {
    fn mount(at: &Path, kind: &str, options: &str, source: &Path) -> Result<Self, String> {
        fs::create_dir_all(at).unwrap();
        run(Command::new("mount").args(["-t", kind, "-o", options]).args([source, at]))?;
        Ok(Self(at.to_owned()))
    }

    fn or_not_run(volume: Result<Self, String>, say: fn(&str)) -> Option<Self> {
        if let Err(reason) = &volume {
            say(reason);
        }
        volume.ok()
    }

    pub fn tmpfs(at: &Path, size: u64) -> Option<Self> {
        let volume = Self::mount(at, "tmpfs", &format!("size={size}"), "tmpfs".as_ref());
        Self::or_not_run(volume, say_not_run_or_fail)
    }

    /// An overlay of the folder `lower` in `layers`, with its other layers beside that.
    pub fn overlay(at: &Path, layers: &Path) -> Option<Self> {
        fs::create_dir(layers.join("upper")).unwrap();
        fs::create_dir(layers.join("work")).unwrap();
        let options =
            format!("lowerdir={0}/lower,upperdir={0}/upper,workdir={0}/work", layers.display());
        let volume = Self::mount(at, "overlay", &options, "overlay".as_ref());
        Self::or_not_run(volume, say_not_run_or_fail)
    }

    /// A kernel may lack XFS, so it is never a failure that this cannot be mounted.
    pub fn xfs(at: &Path) -> Option<Self> {
        // This is the least that `mkfs.xfs` accepts. Most of the file stays a hole.
        let image = tempfile::NamedTempFile::new().unwrap();
        image.as_file().set_len(300 << 20).unwrap();
        let made = run(Command::new("mkfs.xfs").args(["-q", "-m", "reflink=1"]).arg(image.path()));
        let volume = made.and_then(|()| Self::mount(at, "xfs", "loop", image.path()));
        Self::or_not_run(volume, say_not_run)
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    pub fn free_bytes(&self) -> u64 {
        let stats = statvfs(&self.0).unwrap();
        stats.f_bavail * stats.f_frsize
    }

    /// Gives all free space to a file that is no part of any store.
    pub fn fill(&self) {
        let mut file = File::options().create(true).append(true).open(self.join("filler")).unwrap();
        for step in [16 << 20, 1 << 20, 64 << 10, 4 << 10] {
            let len = |file: &File| file.metadata().unwrap().len();
            while fallocate(&file, FallocateFlags::empty(), len(&file), step).is_ok() {}
        }
        let refusal = loop {
            if let Err(error) = file.write_all(&[1; 4096]) {
                break error;
            }
        };
        assert_eq!(refusal.kind(), io::ErrorKind::StorageFull);
    }

    /// Gives back what [`fill`](Self::fill) took.
    pub fn make_room(&self) {
        // XFS frees the blocks of a removed file in the background, but those of a cut one at once.
        File::create(self.join("filler")).unwrap();
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        drop(MountsBelow(&self.0));
    }
}

#[track_caller]
pub fn assert_storage_full(error: &Error) {
    let full =
        matches!(error, Error::Io { source, .. } if source.kind() == io::ErrorKind::StorageFull);
    assert!(full, "a full disk was reported as: {error}");
}
