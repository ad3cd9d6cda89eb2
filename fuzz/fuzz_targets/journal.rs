#![no_main]

use lanetrie_fuzz::index::{edited, exercise};

libfuzzer_sys::fuzz_target!(|input: &[u8]| exercise(&edited("journal", input)));
