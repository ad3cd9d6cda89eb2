#![no_main]

use lanetrie_fuzz::index::{edited, exercise};
use twox_hash::XxHash3_64;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut files = edited("HEADER", input);
    // The state's checksum is made right again, so that any values reach the code behind it.
    if let Some(state) = files.0.get_mut("HEADER").and_then(|header| header.get_mut(80..208)) {
        let sum = XxHash3_64::oneshot(&state[..120]);
        state[120..].copy_from_slice(&sum.to_le_bytes());
    }
    exercise(&files);
});
