//! A build cache in a `KvStore`, used from tokio. It aims at 20 MiB and stays within 22, and its entries
//! expire after a week. A second run finds all that the first has built. If the two start together,
//! one waits up to a minute for the other to end.
//!
//! ```text
//! cargo run --release --example cache -- <folder>
//! ```

use std::sync::Arc;
use std::time::Duration;

use lanetrie::{Durability, KvStore, Options};
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const TARGETS: usize = 2_000;
const WEEK: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Serialize, Deserialize)]
struct Artifact {
    code: String,
    warnings: Vec<String>,
}

/// Stands for a compiler.
fn build(target: &str) -> Artifact {
    Artifact { code: format!("object code of {target}\n").repeat(20), warnings: Vec::new() }
}

/// The artifact, and whether the cache had it.
fn get_or_build(cache: &KvStore, target: &str) -> Result<(Artifact, bool)> {
    if let Some(bytes) = cache.get(target.as_bytes())? {
        return Ok((serde_json::from_slice(&bytes)?, true));
    }
    let artifact = build(target);
    cache.put_expiring(target.as_bytes(), &serde_json::to_vec(&artifact)?, WEEK)?;
    Ok((artifact, false))
}

async fn build_all(cache: &Arc<KvStore>) -> Result<()> {
    let mut jobs = JoinSet::new();
    for target in (0..TARGETS).map(|number| format!("src/{number}.c")) {
        let cache = cache.clone();
        // A call may wait for the disk, so it runs on a thread that may block.
        jobs.spawn_blocking(move || get_or_build(&cache, &target));
    }
    let (mut found, mut bytes) = (0, 0);
    while let Some(job) = jobs.join_next().await {
        let (artifact, was_cached) = job??;
        artifact.warnings.iter().for_each(|warning| eprintln!("{warning}"));
        found += usize::from(was_cached);
        bytes += artifact.code.len();
    }
    println!("built {}, found {found}, {bytes} bytes of code", TARGETS - found);
    Ok(())
}

fn main() -> Result<()> {
    let default = || std::env::temp_dir().join("lanetrie-cache").into();
    let options = Options::new()
        .max_bytes(20 << 20)
        .lock_timeout(Duration::from_secs(60))
        // What a power loss takes from a cache is simply built again.
        .durability(Durability::OnFlush);
    let dir = std::env::args_os().nth(1).unwrap_or_else(default);
    let cache = Arc::new(KvStore::open_with(dir, options)?);
    let runtime = tokio::runtime::Builder::new_current_thread().max_blocking_threads(8).build()?;
    runtime.block_on(build_all(&cache))?;
    drop(runtime);
    Ok(Arc::into_inner(cache).ok_or("a job still has the cache")?.close()?)
}
