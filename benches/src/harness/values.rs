//! Values that are larger than a number.

use super::keys::{below, mix};

/// Fills `bytes` with noise that does not compress, and that differs with `seed`.
#[inline]
pub fn fill(bytes: &mut [u8], seed: u64) {
    let start = mix(!seed);
    for (chunk, step) in bytes.chunks_mut(8).zip(0..) {
        chunk.copy_from_slice(&mix(start.wrapping_add(step)).to_le_bytes()[..chunk.len()]);
    }
}

/// The value that the record `number` has after `version` overwrites. It does not compress.
#[inline]
pub fn noise<const LEN: usize>(number: u64, version: u64) -> [u8; LEN] {
    let mut value = [0; LEN];
    fill(&mut value, number ^ (version << 48));
    value
}

/// A JSON object with the same fields as all others, and random contents. Its last field is a
/// text that is cut to fit.
pub fn json<const LEN: usize>(number: u64) -> [u8; LEN] {
    const WORDS: [&str; 16] = [
        "amber", "birch", "cedar", "delta", "ember", "fjord", "grove", "harbour", "island",
        "juniper", "kestrel", "lagoon", "meadow", "north", "orchard", "pebble",
    ];
    const STATES: [&str; 4] = ["active", "pending", "suspended", "closed"];
    const END: &str = "\"}";

    let mut state = !number;
    let mut draw = |bound: usize| {
        state = mix(state);
        below(state, bound as u64) as usize
    };
    let mut text = format!(
        r#"{{"id":{number},"user":"{}{}","status":"{}","created":{},"balance":{}.{:02},"note":""#,
        WORDS[draw(WORDS.len())],
        draw(10_000),
        STATES[draw(STATES.len())],
        1_700_000_000 + draw(100_000_000),
        draw(10_000),
        draw(100),
    );
    while text.len() < LEN {
        text.extend([WORDS[draw(WORDS.len())], " "]);
    }
    text.replace_range(LEN - END.len().., END);
    text.as_bytes().try_into().expect("it was cut to this length")
}

/// Noise whose windows serve as records. They all differ, and take no time and a byte each.
pub struct Tape {
    bytes: Vec<u8>,
    record_len: usize,
}

impl Tape {
    pub fn new(records: u64, record_len: usize) -> Self {
        let mut bytes = vec![0; records as usize + record_len];
        fill(&mut bytes, 0);
        Self { bytes, record_len }
    }

    #[inline]
    pub fn record(&self, number: u64) -> &[u8] {
        &self.bytes[number as usize..][..self.record_len]
    }
}
