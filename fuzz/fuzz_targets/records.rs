//! What lies inside sound frames: records, deadlines, the registry of keyspaces, symbols and tables.
#![no_main]

use lanetrie_fuzz::seal;
use lanetrie_fuzz::store::{Kind, exercise, files};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (choice, edits) = input.split_first().unwrap_or((&0, &[]));
    let prefix = if choice & 14 == 0 { "blob" } else { "segment" };
    let sound = &files(Kind::Kv)[usize::from(choice & 1)];
    let mut files = sound.edited(prefix, edits);
    for (name, content) in files.0.iter_mut().filter(|(name, _)| name.starts_with(prefix)) {
        seal::frames(content, &sound.0[name]);
    }
    exercise(Kind::Kv, files.write().path());
});
