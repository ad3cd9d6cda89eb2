//! Learning a dictionary from the first small values that a handle is given.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::codec::{Dictionaries, SHORTEST};
use super::manifest::StoredDictionaries;
use super::symbols::{self, Symbols};
use crate::options::Compression;

/// The fault tests have small stores, which must have symbols too.
const SYMBOL_SAMPLES: usize = if cfg!(test) { 4 << 10 } else { 128 << 10 };
/// Each segment has a copy of the symbols, which in a smaller one would take more than they save.
const LEAST_SEGMENT: u64 = if cfg!(test) { 4096 } else { 64 << 10 };

#[derive(Debug)]
pub(super) struct Trainer {
    is_for_zstd: bool,
    /// It tries only once.
    is_done: AtomicBool,
    samples: Mutex<Samples>,
}

#[derive(Debug, Default)]
struct Samples {
    bytes: Vec<u8>,
    lens: Vec<usize>,
}

impl Trainer {
    pub(super) fn new(compression: Compression, segment_size: u64) -> Self {
        let is_for_zstd =
            !matches!(compression, Compression::None | Compression::Lz4 | Compression::Fast);
        let trains =
            is_for_zstd || compression == Compression::Fast && segment_size >= LEAST_SEGMENT;
        Self { is_for_zstd, is_done: (!trains).into(), samples: Mutex::default() }
    }

    /// Returns a dictionary at most once, when it has been shown enough, and the store `has` none.
    #[inline]
    pub(super) fn add(&self, value: &[u8], has: Dictionaries) -> Option<StoredDictionaries> {
        if self.is_done.load(Ordering::Relaxed) { None } else { self.take(value, has) }
    }

    fn take(&self, value: &[u8], has: Dictionaries) -> Option<StoredDictionaries> {
        let (is_there, longest, enough) = match self.is_for_zstd {
            true => (has.zstd.is_some(), 4096, 256 << 10),
            false => (has.symbols.is_some(), symbols::LONGEST, SYMBOL_SAMPLES),
        };
        if is_there {
            self.is_done.store(true, Ordering::Relaxed);
        }
        let mut samples =
            self.samples.try_lock().filter(|_| !self.is_done.load(Ordering::Relaxed))?;
        (SHORTEST..=longest).contains(&value.len()).then_some(())?;
        samples.bytes.extend_from_slice(value);
        samples.lens.push(value.len());
        (samples.bytes.len() >= enough).then_some(())?;
        self.is_done.store(true, Ordering::Relaxed);
        let Samples { bytes, lens } = std::mem::take(&mut *samples);
        #[cfg(feature = "zstd")]
        if self.is_for_zstd {
            let zstd = zstd::dict::from_continuous(&bytes, &lens, 16 << 10).ok()?;
            return Some(StoredDictionaries { zstd, symbols: Vec::new() });
        }
        let mut rest = &bytes[..];
        let symbols =
            Symbols::train(lens.iter().filter_map(|len| rest.split_off(..*len)).collect())?;
        Some(StoredDictionaries { symbols: symbols.stored().into(), zstd: Vec::new() })
    }
}
