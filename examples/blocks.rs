//! Blocks in a `Log`, each stored once and found by its hash through an `Index`.
//! To store some files: `cargo run --example blocks -- <folder> <file>...`

use std::path::Path;
use std::sync::Mutex;

use lanetrie::{Index, Log, Result, Value};

/// A set of blocks that many threads may share.
#[derive(Debug)]
pub struct Blocks {
    log: Log,
    by_hash: Index<[u8; 32], u64>,
    /// Threads with the same block take turns. Most others run side by side and share their syncs.
    turns: [Mutex<()>; 256],
}

impl Blocks {
    /// Opens both stores, and gives the index what a crash or a power loss took from it.
    pub fn open(dir: &Path) -> Result<Self> {
        let log = Log::open(dir.join("log"))?;
        let by_hash = Index::open(dir.join("by-hash"))?;
        // Each record has a hash of its own, so the index is whole once it has as many keys as the
        // log has records. A key that is there says nothing of those before it, as a power loss
        // may keep any of the unsynced inserts.
        let mut seq = log.len();
        while seq > 0 && by_hash.len() < log.len() {
            seq -= 1;
            if let Some(block) = log.get(seq)? {
                by_hash.insert(blake3::hash(&block).into(), seq)?;
            }
        }
        Ok(Self { log, by_hash, turns: [const { Mutex::new(()) }; 256] })
    }

    /// Stores `block` durably, unless it is there, and returns its hash.
    pub fn put(&self, block: &[u8]) -> Result<[u8; 32]> {
        self.put_with(block, || ())
    }

    /// Calls `between` after the append and before the insert, where a test can stop the process.
    pub fn put_with(&self, block: &[u8], between: impl FnOnce()) -> Result<[u8; 32]> {
        let hash: [u8; 32] = blake3::hash(block).into();
        let _turn = self.turns[usize::from(hash[0])].lock().unwrap();
        if !self.by_hash.contains_key(&hash)? {
            // The append is synced when it returns, so the index never names a record that a
            // power loss could take away.
            let seq = self.log.append(block)?;
            between();
            self.by_hash.insert(hash, seq)?;
        }
        Ok(hash)
    }

    /// The block with the hash `hash`.
    pub fn get(&self, hash: &[u8; 32]) -> Result<Option<Value>> {
        match self.by_hash.get(hash)? {
            Some(seq) => self.log.get(seq),
            None => Ok(None),
        }
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut args = std::env::args_os().skip(1);
    let dir = args.next().ok_or("usage: blocks <folder> <file>...")?;
    let blocks = Blocks::open(dir.as_ref())?;
    for file in args {
        let hash = blocks.put(&std::fs::read(&file)?)?;
        let size = blocks.get(&hash)?.ok_or("the block is missing")?.len();
        println!("{}  {size:>10}  {}", blake3::Hash::from(hash), file.display());
    }
    Ok(())
}
