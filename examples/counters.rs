//! Counts the words on standard input in a `SlotStore`, over any number of runs.
//!
//! ```text
//! cargo run --release --example counters -- <folder> < README.md
//! ```

use std::error::Error;
use std::io::BufRead;

use lanetrie::SlotStore;

fn main() -> Result<(), Box<dyn Error>> {
    let default = || std::env::temp_dir().join("lanetrie-counters").into();
    let counts =
        SlotStore::<[u8; 24], u64>::open(std::env::args_os().nth(1).unwrap_or_else(default))?;
    for line in std::io::stdin().lock().split(b'\n') {
        for word in line?.split(|byte| !byte.is_ascii_alphabetic()).filter(|it| !it.is_empty()) {
            // Padded with spaces, or cut.
            let key = std::array::from_fn(|at| word.get(at).map_or(b' ', u8::to_ascii_lowercase));
            counts.update(key, |count| Some(count.unwrap_or(0) + 1))?;
        }
    }
    let mut all = counts.iter().collect::<Result<Vec<_>, _>>()?;
    all.sort_unstable_by_key(|(word, count)| (std::cmp::Reverse(*count), *word));
    for (word, count) in all.iter().take(10) {
        println!("{count:>8} {}", word.trim_ascii_end().escape_ascii());
    }
    Ok(counts.close()?)
}
