//! What a store takes from the disk and the page cache.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Result;
use walkdir::WalkDir;

/// The bytes in the blocks that the files under `dir` hold. Lengths would mislead, as several
/// stores keep sparse files.
pub fn allocated_bytes(dir: &Path) -> Result<u64> {
    let mut bytes = 0;
    for entry in WalkDir::new(dir).min_depth(1) {
        match entry.and_then(|entry| entry.metadata()) {
            Ok(metadata) => bytes += metadata.blocks() * 512,
            // A compaction in the background may remove a file that has been listed.
            Err(error) if error.depth() > 0 && is_not_found(&error) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(bytes)
}

fn is_not_found(error: &walkdir::Error) -> bool {
    error.io_error().is_some_and(|error| error.kind() == ErrorKind::NotFound)
}

/// [`allocated_bytes`] for each of `count` items.
pub fn bytes_each(dir: &Path, count: u64) -> Result<f64> {
    Ok(allocated_bytes(dir)? as f64 / count as f64)
}

/// Makes all files durable that share a file system with `dir`.
#[cfg(target_os = "linux")]
pub fn sync_file_system(dir: &Path) -> Result<()> {
    Ok(rustix::fs::syncfs(std::fs::File::open(dir)?)?)
}

/// Drops the files under `dir` from the page cache. No process may have them mapped.
#[cfg(target_os = "linux")]
pub fn evict(dir: &Path) -> Result<()> {
    for entry in WalkDir::new(dir) {
        let file = std::fs::File::open(entry?.path())?;
        // The kernel keeps dirty pages, whatever it is advised.
        file.sync_all()?;
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
    }
    Ok(())
}

/// How many bytes this process has had read from disk. Unlike the count of major faults, this
/// includes read-ahead and prefetching.
#[cfg(target_os = "linux")]
pub fn bytes_read() -> Result<u64> {
    let bytes = super::machine::field("/proc/self/io", "read_bytes");
    Ok(anyhow::Context::context(bytes, "this kernel does not count disk reads")?.parse()?)
}

/// How many bytes this process has given the disk to write. A page counts each time that it is
/// changed after having been written, unless its file is removed first.
#[cfg(target_os = "linux")]
pub fn bytes_written() -> Result<u64> {
    let count = |name| {
        let bytes = super::machine::field("/proc/self/io", name);
        anyhow::Ok(
            anyhow::Context::context(bytes, "this kernel does not count disk writes")?
                .parse::<u64>()?,
        )
    };
    Ok(count("write_bytes")?.saturating_sub(count("cancelled_write_bytes")?))
}

/// Writes back all changed pages of the files under `dir`.
#[cfg(target_os = "linux")]
pub fn sync_files(dir: &Path) -> Result<()> {
    // Work in the background may remove a file that has been listed.
    for file in
        WalkDir::new(dir).into_iter().flatten().flat_map(|it| std::fs::File::open(it.path()))
    {
        file.sync_data()?;
    }
    Ok(())
}
