#![no_main]

use lanetrie_fuzz::index::{edited, exercise};
use lanetrie_fuzz::seal;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut files = edited("HEADER", input);
    if let Some(header) = files.0.get_mut("HEADER") {
        seal::header(header);
    }
    exercise(&files);
});
