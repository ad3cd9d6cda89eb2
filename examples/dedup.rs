//! Finds out how much of a folder is duplicate data.
//!
//! ```text
//! cargo run --release --example dedup -- <folder> [<index folder>]
//! ```
//!
//! Every file is cut into chunks of 64 KiB, and each chunk's BLAKE3 hash goes into an `Index`.
//! A named index is kept, so a later run counts only what is new since.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use lanetrie::{Index, Inserted};
use walkdir::WalkDir;

const CHUNK: u64 = 64 << 10;
/// A large file is shared out among the threads in parts of this size.
const PART: u64 = 256 * CHUNK;
const USAGE: &str = "usage: dedup <folder> [<index folder>]";

/// From a chunk's hash to its length.
type Chunks = Index<[u8; 32], u64>;

#[derive(Default)]
struct Totals {
    files: AtomicU64,
    skipped: AtomicU64,
    unique: AtomicU64,
    duplicate: AtomicU64,
}

impl Totals {
    fn skip(&self, why: impl std::fmt::Display) {
        eprintln!("skipped: {why}");
        self.skipped.fetch_add(1, Relaxed);
    }
}

fn main() -> ExitCode {
    let args: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let result = match &args[..] {
        [flag] if flag == "--help" || flag == "-h" => {
            println!("{USAGE}");
            Ok(())
        }
        [folder] => tempfile::tempdir().and_then(|index| run(folder, index.path())),
        [folder, index] => run(folder, index),
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    result.inspect_err(|error| eprintln!("dedup: {error}")).map_or(ExitCode::FAILURE, |()| 0.into())
}

fn run(folder: &Path, index_dir: &Path) -> io::Result<()> {
    let folder = folder.canonicalize().map_err(|error| {
        io::Error::new(error.kind(), format!("cannot read {}: {error}", folder.display()))
    })?;
    if index_dir.canonicalize().is_ok_and(|index_dir| index_dir == folder) {
        return Err(io::Error::other("the index needs a folder of its own"));
    }
    let start = Instant::now();
    let (index, totals) = (Chunks::open(index_dir)?, Totals::default());
    let index_dir = index_dir.canonicalize()?;
    let parts = Mutex::new(parts(&folder, &index_dir, &totals));
    let next = || parts.lock().ok()?.next();
    let work = || {
        let mut buffer = Vec::with_capacity(CHUNK as usize);
        std::iter::from_fn(next).try_for_each(|part| record(&part, &index, &totals, &mut buffer))
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        workers.into_iter().try_for_each(|worker| worker.join().expect("a worker panicked"))
    })?;
    let chunks = index.len();
    index.close()?;

    let (unique, duplicate) = (totals.unique.load(Relaxed), totals.duplicate.load(Relaxed));
    let (seconds, bytes) = (start.elapsed().as_secs_f64(), (unique + duplicate) as f64);
    let speed = bytes / 1e6 / seconds;
    println!("files:           {}", totals.files.load(Relaxed));
    println!("skipped:         {}", totals.skipped.load(Relaxed));
    println!("unique bytes:    {unique}");
    println!("duplicate bytes: {duplicate} ({:.1}%)", duplicate as f64 * 100.0 / bytes.max(1.0));
    println!("chunks in index: {chunks}");
    println!("throughput:      {speed:.0} MB/s ({seconds:.2} s, {threads} threads)");
    Ok(())
}

/// Each regular file with the offset of each of its parts. Symbolic links are not followed, so
/// they cannot loop, and an index that lies in the folder is left out.
fn parts(folder: &Path, index: &Path, totals: &Totals) -> impl Iterator<Item = (PathBuf, u64)> {
    let entries = WalkDir::new(folder).into_iter().filter_entry(move |entry| entry.path() != index);
    let sized = |entry: walkdir::Result<walkdir::DirEntry>| {
        entry.and_then(|entry| Ok((entry.metadata()?, entry.into_path())))
    };
    entries
        .filter_map(move |entry| sized(entry).map_err(|error| totals.skip(error)).ok())
        .filter(|(metadata, _)| metadata.is_file())
        .flat_map(|(metadata, path)| {
            (0..metadata.len().max(1)).step_by(PART as usize).map(move |at| (path.clone(), at))
        })
}

/// Records the chunks of one part. Only an error of the index ends the run.
fn record(
    (path, offset): &(PathBuf, u64),
    index: &Chunks,
    totals: &Totals,
    buffer: &mut Vec<u8>,
) -> lanetrie::Result<()> {
    let skip = |error: io::Error| {
        totals.skip(format_args!("{}: {error}", path.display()));
        Ok(())
    };
    let opened = File::open(path).and_then(|mut file| {
        file.seek(SeekFrom::Start(*offset))?;
        Ok(file.take(PART))
    });
    let mut part = match opened {
        Ok(part) => part,
        // A file that cannot be opened is reported once, by its first part.
        Err(_) if *offset > 0 => return Ok(()),
        Err(error) => return skip(error),
    };
    totals.files.fetch_add((*offset == 0).into(), Relaxed);
    loop {
        buffer.clear();
        let len = match part.by_ref().take(CHUNK).read_to_end(buffer) {
            Ok(0) => return Ok(()),
            Ok(len) => len as u64,
            Err(error) => return skip(error),
        };
        match index.insert(blake3::hash(buffer).into(), len)? {
            Inserted::New => totals.unique.fetch_add(len, Relaxed),
            Inserted::Existing(_) => totals.duplicate.fetch_add(len, Relaxed),
        };
    }
}
