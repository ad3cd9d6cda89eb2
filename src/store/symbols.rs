//! Compressing small values with a table of frequent strings, as FSST does (Boncz, Neumann and Leis,
//! 2020). Each code stands for up to eight bytes, and 255 says that one plain byte follows.
//!
//! The `fsst-rs` crate finds the table. Its own coders panic on a table or codes that they do not
//! expect, so they are not given what a file holds.

use std::sync::OnceLock;

const ESCAPE: u8 = 255;
/// In its stored form, a symbol is its length and then eight bytes.
const STORED_LEN: usize = 9;
/// Longer values are left to LZ4.
pub(super) const LONGEST: usize = 1024;
const SLOTS: usize = 4096;

#[derive(Clone, Copy, Debug, Default)]
struct Symbol {
    word: u64,
    /// Zero for a code that has no symbol.
    len: u8,
}

pub(super) struct Symbols {
    stored: Vec<u8>,
    table: Box<[Symbol; 256]>,
    /// Only a writer needs it.
    finder: OnceLock<Finder>,
}

/// Leads from the next bytes of a value to their code.
struct Finder {
    /// The code for two bytes, or else for the first of them.
    short: Box<[u8; 1 << 16]>,
    /// The code of a longer symbol, by the hash of its first three bytes.
    long: Box<[u8; SLOTS]>,
    factor: u32,
}

impl Finder {
    fn new(table: &[Symbol; 256]) -> Self {
        let of_len = |lens: std::ops::RangeInclusive<u8>| {
            (0..ESCAPE).zip(table).filter(move |(_, symbol)| lens.contains(&symbol.len))
        };
        let mut short = bytemuck::zeroed_box::<[u8; 1 << 16]>();
        short[..256].fill(ESCAPE);
        for (code, symbol) in of_len(1..=1) {
            short[symbol.word as u8 as usize] = code;
        }
        for row in 1..256 {
            short.copy_within(..256, row * 256);
        }
        for (code, symbol) in of_len(2..=2) {
            short[symbol.word as u16 as usize] = code;
        }
        // Of two symbols with one hash only one would be used, so another factor is tried.
        let mut finder = Self { short, long: Box::new([ESCAPE; SLOTS]), factor: 1 };
        for _ in 0..64 {
            finder.factor = finder.factor.wrapping_mul(0x9e37_79b1);
            finder.long.fill(ESCAPE);
            for (code, symbol) in of_len(3..=8) {
                finder.long[finder.slot(symbol.word)] = code;
            }
            if of_len(3..=8).all(|(code, symbol)| finder.long[finder.slot(symbol.word)] == code) {
                break;
            }
        }
        finder
    }

    #[inline(always)]
    fn slot(&self, word: u64) -> usize {
        (((word as u32) << 8).wrapping_mul(self.factor) >> (32 - SLOTS.ilog2())) as usize
    }
}

impl Symbols {
    /// A table for values like `samples`, if it takes at least a quarter off them.
    pub(super) fn train(samples: Vec<&[u8]>) -> Option<Self> {
        if looks_random(&samples) {
            return None;
        }
        let trained = fsst::Compressor::train(&samples);
        let mut stored = Vec::new();
        for (symbol, len) in trained.symbol_table().iter().zip(trained.symbol_lengths()) {
            stored.push(*len);
            stored.extend_from_slice(&symbol.to_u64().to_le_bytes());
        }
        let (symbols, mut codes) = (Self::from_stored(&stored)?, Vec::new());
        for sample in &samples {
            symbols.compress(sample, &mut codes);
        }
        (codes.len() < samples.iter().map(|it| it.len()).sum::<usize>() / 4 * 3).then_some(symbols)
    }

    pub(super) fn from_stored(stored: &[u8]) -> Option<Self> {
        let ((symbols @ [_, ..], []), mut table) =
            (stored.as_chunks::<STORED_LEN>(), Box::new([Symbol::default(); 256]))
        else {
            return None;
        };
        for (to, &[len, ref bytes @ ..]) in
            table[..255].get_mut(..symbols.len())?.iter_mut().zip(symbols)
        {
            (1..=8).contains(&len).then_some(())?;
            *to = Symbol { word: u64::from_le_bytes(*bytes), len };
        }
        Some(Self { stored: stored.into(), table, finder: OnceLock::new() })
    }

    pub(super) fn stored(&self) -> &[u8] {
        &self.stored
    }

    /// Adds the codes of `value`, which has at most [`LONGEST`] bytes, to `out`.
    pub(super) fn compress(&self, value: &[u8], out: &mut Vec<u8>) {
        let finder = self.finder.get_or_init(|| Finder::new(&self.table));
        let mut rest = value;
        while let Some(&first) = rest.first() {
            let word = match rest.first_chunk() {
                Some(bytes) => u64::from_le_bytes(*bytes),
                None => rest.iter().rfold(0, |word, byte| word << 8 | u64::from(*byte)),
            };
            let (long, short) =
                (finder.long[finder.slot(word)], finder.short[word as u16 as usize]);
            let symbol = self.table[usize::from(long)];
            let matches = (word ^ symbol.word).trailing_zeros() / 8 >= symbol.len.into();
            let code = std::hint::select_unpredictable(matches & (long != ESCAPE), long, short);
            match usize::from(self.table[usize::from(code)].len) {
                len if len == 0 || len > rest.len() => {
                    out.extend_from_slice(&[ESCAPE, first]);
                    rest = &rest[1..];
                }
                len => {
                    out.push(code);
                    rest = &rest[len..];
                }
            }
        }
    }

    /// The value of `len` bytes that `codes` stand for, unless they stand for no such thing.
    pub(super) fn decompress(&self, codes: &[u8], len: usize) -> Option<Vec<u8>> {
        // Each symbol is written whole, and the next overwrites what it had too much.
        let (mut value, mut end, mut codes) = (Vec::with_capacity(len + 8), 0, codes.iter());
        value.resize(len + 8, 0);
        while let Some(&code) = codes.next() {
            let mut symbol = self.table[usize::from(code)];
            if symbol.len == 0 {
                symbol =
                    Symbol { word: (*codes.next().filter(|_| code == ESCAPE)?).into(), len: 1 };
            }
            value.get_mut(end..end + 8)?.copy_from_slice(&symbol.word.to_le_bytes());
            end += usize::from(symbol.len);
        }
        value.truncate(len);
        (end == len).then_some(value)
    }
}

/// Whether all bytes are about equally frequent. To find that out by training takes far longer.
fn looks_random(samples: &[&[u8]]) -> bool {
    let mut counts = [0_u64; 256];
    for byte in samples.iter().copied().flatten() {
        counts[usize::from(*byte)] += 1;
    }
    let total: u64 = counts.iter().sum();
    counts.iter().map(|count| count * count).sum::<u64>() * 128 <= total * total
}

impl std::fmt::Debug for Symbols {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Symbols")
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    fn text(rng: &mut Rng) -> Vec<u8> {
        let words = ["\"name\":", "\0\0\0", "a", "\u{ff}", "longer than eight", "12", "\0"];
        (0..rng.usize(..40)).flat_map(|_| rng.choice(words).unwrap().bytes()).collect()
    }

    #[test]
    fn any_value_comes_back_and_any_codes_or_table_are_refused_or_fit() {
        let mut rng = Rng::with_seed(1);
        let samples: Vec<_> = (0..200).map(|_| text(&mut rng)).collect();
        let trained = Symbols::train(samples.iter().map(Vec::as_slice).collect()).unwrap();
        for _ in 0..300 {
            let mut stored = trained.stored().to_vec();
            for _ in 0..rng.usize(..4) {
                let at = rng.usize(..stored.len());
                stored[at] = rng.u8(..10);
            }
            let Some(symbols) = Symbols::from_stored(&stored) else { continue };
            let (mut value, mut codes) = (text(&mut rng), Vec::new());
            value.extend((0..rng.usize(..9)).map(|_| rng.u8(..)));
            symbols.compress(&value, &mut codes);
            assert_eq!(symbols.decompress(&codes, value.len()).as_ref(), Some(&value));
            assert_eq!(symbols.decompress(&codes, value.len() + 1), None);
            rng.fill(&mut codes);
            assert!(symbols.decompress(&codes, 40).is_none_or(|it| it.len() == 40));
        }
    }
}
