//! The header, the lists of segments, checkpoints, bitmaps, young tries and a log's table.
#![no_main]

use lanetrie_fuzz::seal;
use lanetrie_fuzz::store::{Kind, exercise, files};

const CHOICES: [(Kind, &str); 8] = [
    (Kind::Kv, "HEADER"),
    (Kind::Kv, "CURRENT"),
    (Kind::Kv, "CHECKPOINT"),
    (Kind::Kv, "young"),
    (Kind::Log, "HEADER"),
    (Kind::Log, "lane"),
    (Kind::Slots, "HEADER"),
    (Kind::Slots, "bitmap"),
];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (choice, edits) = input.split_first().unwrap_or((&0, &[]));
    let (kind, prefix) = CHOICES[usize::from(choice >> 1) % CHOICES.len()];
    let mut files = files(kind)[usize::from(choice & 1)].edited(prefix, edits);
    for (_, content) in files.0.iter_mut().filter(|(name, _)| name.starts_with(prefix)) {
        match prefix {
            "HEADER" => seal::header(content),
            "young" | "lane" => {}
            _ => seal::records(content),
        }
    }
    exercise(kind, files.write().path());
});
