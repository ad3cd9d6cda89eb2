//! A build cache in a `KvStore`: all cores fill one batch, and a second run finds it all.
//!
//! ```text
//! cargo run --release --example cache -- <folder>
//! ```

use std::thread;

use lanetrie::{KvStore, Result};

const TARGETS: usize = 100_000;

/// Stands for a compiler.
fn build(target: &str) -> Vec<u8> {
    format!("object code of {target}\n").repeat(20).into_bytes()
}

fn main() -> Result<()> {
    let default = || std::env::temp_dir().join("lanetrie-cache").into();
    let cache = KvStore::open(std::env::args_os().nth(1).unwrap_or_else(default))?;
    let (before, batch) = (cache.len(), cache.write_batch()?);
    let threads = thread::available_parallelism().map_or(1, usize::from);
    let work = |first: usize| {
        for target in (first..TARGETS).step_by(threads).map(|n| format!("src/{n}.c")) {
            if !cache.contains_key(target.as_bytes())? {
                batch.put(target.as_bytes(), &build(&target))?;
            }
        }
        Ok(())
    };
    thread::scope(|scope| -> Result<()> {
        let workers: Vec<_> = (0..threads).map(|first| scope.spawn(move || work(first))).collect();
        workers.into_iter().try_for_each(|worker| worker.join().expect("a worker panicked"))
    })?;
    // Until here, a crash would have left the cache as it was.
    batch.commit()?;
    let stats = cache.stats()?;
    println!(
        "built {}, cached {}, {} bytes on disk",
        stats.len - before,
        before,
        stats.bytes_on_disk
    );
    cache.close()
}
