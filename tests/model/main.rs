//! All six types against a model, with several writing threads and a reader in another process.
//!
//! A seed gives a script of writes, which both processes work out for themselves. The writers
//! publish how far they have come. So for any read the model knows which answers are possible, and
//! when nobody writes there is only one.
//!
//! | Module | Job | A new feature adds |
//! |---|---|---|
//! | `script` | The writes, and what each key holds after each of them | A kind of write |
//! | `subject`, `types` | One interface for the six types | A method, or a type |
//! | `progress` | How far the writers have come | |
//! | `writers` | The threads that carry the script out | |
//! | `model` | Which answers are possible | |
//! | `observer` | The reads, and their checks | A kind of read |
//! | `reader` | The second process | |
//! | `case` | Opening, reopening and restoring | An option |
//!
//! A store with keyspaces, a cache and a log that is trimmed are each one more type.
//!
//! `LANETRIE_SEED` sets the first seed, and with `LANETRIE_MODEL_SECONDS` each type goes on to further
//! seeds for so long. A seed fixes the writes and the options, but not how the threads interleave.

// Some parts serve only the types that a feature brings.
#![cfg_attr(not(all(feature = "log", feature = "stores", feature = "slots")), allow(dead_code))]

mod case;
mod model;
mod observer;
#[path = "../common/program.rs"]
mod program;
mod progress;
mod reader;
mod script;
mod subject;
mod types;
mod writers;

use std::time::{Duration, Instant};
use std::{env, panic};

use program::is_emulated;
use subject::Subject;

fn setting(name: &str) -> Option<u64> {
    let text = env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

/// `test` is the name of the calling test, which the reader process runs too.
fn run<S: Subject>(test: &str) {
    if let Some(root) = env::var_os(reader::ROOT) {
        return reader::serve::<S>(root.as_ref(), setting("LANETRIE_SEED").unwrap());
    }
    let first = setting("LANETRIE_SEED").unwrap_or(0);
    let time = Duration::from_secs(setting("LANETRIE_MODEL_SECONDS").unwrap_or(0));
    // Under Wine or qemu one seed takes minutes.
    let least_seeds = if is_emulated() { 1 } else { 2 };
    let (start, mut count) = (Instant::now(), 0);
    while count < least_seeds || start.elapsed() < time {
        let seed = first.wrapping_add(count);
        if panic::catch_unwind(|| case::run::<S>(test, seed)).is_err() {
            panic!("{test} failed with LANETRIE_SEED={seed}");
        }
        count += 1;
    }
}

#[test]
fn index() {
    run::<types::Index>("index");
}

#[test]
#[cfg(feature = "log")]
fn log() {
    run::<lanetrie::Log>("log");
}

#[test]
#[cfg(feature = "slots")]
fn slots() {
    run::<types::Slots>("slots");
}

#[test]
#[cfg(feature = "stores")]
fn kv() {
    run::<lanetrie::KvStore>("kv");
}

#[test]
#[cfg(feature = "stores")]
fn objects() {
    run::<lanetrie::ObjectStore>("objects");
}

#[test]
#[cfg(feature = "stores")]
fn content() {
    run::<lanetrie::ContentStore>("content");
}

#[test]
#[cfg(feature = "log")]
fn trimmed_log() {
    run::<types::Trimmed>("trimmed_log");
}

#[test]
#[cfg(feature = "stores")]
fn keyspaces() {
    run::<types::Spaced>("keyspaces");
}

#[test]
#[cfg(feature = "stores")]
fn cache() {
    run::<types::Cache>("cache");
}
