//! Compressing one value at a time, so that a read decompresses nothing but its own.

use std::cell::Cell;

use super::record::{Body, Form, put_varint, take_varint};
use super::symbols::{self, Symbols};
use crate::options::Compression;

/// Below this size LZ4 gains nothing.
const SHORTEST_FOR_LZ4: usize = 48;
/// Below this size not even a dictionary does.
pub(super) const SHORTEST: usize = 16;
/// Up to this size, LZ4 is not tried on a value that the symbols have shrunk.
const LONGEST_FOR_SYMBOLS_ALONE: usize = 256;

/// What a store has learnt from its small values.
#[derive(Clone, Copy)]
pub(super) struct Dictionaries<'a> {
    pub(super) symbols: Option<&'a Symbols>,
    pub(super) zstd: Option<&'a Dictionary>,
}

impl Dictionaries<'_> {
    pub(super) const NONE: Self = Self { symbols: None, zstd: None };
}

/// `value` as `compression` makes it, or as it is if that does not pay.
pub(super) fn compress<'a>(
    value: &'a [u8],
    compression: Compression,
    dictionaries: Dictionaries,
) -> Body<'a> {
    // Trying costs more than storing a small value. So a thread whose small values have long not
    // shrunk tries only every sixteenth, until one does.
    thread_local!(static FAILURES: Cell<u32> = const { Cell::new(0) });
    let failures = FAILURES.get();
    let worth_trying = value.len() > 1024 || failures < 64 || failures.is_multiple_of(16);
    let shrunk = match compression {
        Compression::Fast if worth_trying => with_symbols_or_lz4(value, dictionaries.symbols),
        Compression::Lz4 if worth_trying => with_symbols_or_lz4(value, None),
        #[cfg(feature = "zstd")]
        Compression::Zstd { level } if worth_trying && value.len() >= SHORTEST => {
            let dictionary = dictionaries.zstd;
            let form = dictionary.map_or(Form::Zstd, |_| Form::ZstdWithDictionary);
            with_length(value, form, |out| zstd_impl::compress(value, out, level, dictionary))
        }
        _ => None,
    };
    FAILURES.set(if shrunk.is_some() { 0 } else { failures.wrapping_add(1) });
    shrunk.unwrap_or(Body::new(Form::Plain, value))
}

fn pays(value: &[u8], shrunk: &[u8]) -> bool {
    shrunk.len() <= value.len() - value.len() / 8
}

fn with_symbols_or_lz4(value: &[u8], symbols: Option<&Symbols>) -> Option<Body<'static>> {
    let mut best = None;
    if let Some(symbols) = symbols.filter(|_| (SHORTEST..=symbols::LONGEST).contains(&value.len()))
    {
        let mut bytes = Vec::with_capacity(value.len());
        put_varint(value.len() as u64, &mut bytes);
        symbols.compress(value, &mut bytes);
        best = pays(value, &bytes).then(|| Body::owned(Form::Symbols, bytes));
    }
    if value.len() < SHORTEST_FOR_LZ4 || best.is_some() && value.len() <= LONGEST_FOR_SYMBOLS_ALONE
    {
        return best;
    }
    let lz4 = with_length(value, Form::Lz4, |out| lz4_flex::compress_into(value, out).ok());
    lz4.into_iter().chain(best).min_by_key(|body| body.bytes.len())
}

fn with_length(
    value: &[u8],
    form: Form,
    compress: impl FnOnce(&mut [u8]) -> Option<usize>,
) -> Option<Body<'static>> {
    let room = lz4_flex::block::get_maximum_output_size(value.len());
    let mut bytes = Vec::with_capacity(room + 3);
    put_varint(value.len() as u64, &mut bytes);
    let start = bytes.len();
    bytes.resize(start + room, 0);
    let len = start + compress(&mut bytes[start..])?;
    bytes.truncate(len);
    pays(value, &bytes).then(|| Body::owned(form, bytes))
}

/// The value in a compressed body, unless it is not what it claims to be.
pub(super) fn decompress(body: &Body, dictionaries: Dictionaries) -> Option<Vec<u8>> {
    let (len, bytes) = take_varint(&body.bytes)?;
    if body.form == Form::Symbols {
        return dictionaries.symbols?.decompress(bytes, len);
    }
    let mut value = vec![0; len];
    let found = match body.form {
        Form::Lz4 => lz4_flex::decompress_into(bytes, &mut value).ok(),
        #[cfg(feature = "zstd")]
        Form::Zstd => zstd_impl::decompress(bytes, &mut value, None),
        #[cfg(feature = "zstd")]
        Form::ZstdWithDictionary => {
            zstd_impl::decompress(bytes, &mut value, Some(dictionaries.zstd?))
        }
        _ => None,
    };
    (found == Some(len)).then_some(value)
}

/// Without zstd there is none.
#[cfg(not(feature = "zstd"))]
#[derive(Debug)]
pub(super) enum Dictionary {}

#[cfg(feature = "zstd")]
pub(super) use zstd_impl::Dictionary;

#[cfg(feature = "zstd")]
mod zstd_impl {
    use std::cell::RefCell;
    use std::thread::LocalKey;

    use zstd::zstd_safe::{CCtx, CDict, DCtx, DDict};

    /// Every frame begins so. It is not stored.
    const MAGIC: [u8; 4] = zstd::zstd_safe::MAGICNUMBER.to_le_bytes();

    pub(in crate::store) struct Dictionary(CDict<'static>, DDict<'static>);

    impl Dictionary {
        pub(in crate::store) fn new(bytes: &[u8], level: i32) -> Option<Self> {
            (!bytes.is_empty()).then_some(())?;
            Some(Self(CDict::try_create(bytes, level)?, DDict::try_create(bytes)?))
        }
    }

    impl std::fmt::Debug for Dictionary {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("Dictionary")
        }
    }

    /// A thread's context is gone once its destructors run, and one of those may use a store.
    fn with_context<C: Default, T>(
        context: &'static LocalKey<RefCell<C>>,
        mut run: impl FnMut(&mut C) -> T,
    ) -> T {
        context
            .try_with(|context| run(&mut context.borrow_mut()))
            .unwrap_or_else(|_| run(&mut C::default()))
    }

    pub(super) fn compress(
        value: &[u8],
        out: &mut [u8],
        level: i32,
        dictionary: Option<&Dictionary>,
    ) -> Option<usize> {
        thread_local!(static CONTEXT: RefCell<CCtx<'static>> = RefCell::default());
        let len = with_context(&CONTEXT, |context| match dictionary {
            Some(dictionary) => context.compress_using_cdict(out, value, &dictionary.0).ok(),
            None => context.compress(out, value, level).ok(),
        })?;
        out.copy_within(MAGIC.len()..len, 0);
        Some(len - MAGIC.len())
    }

    pub(super) fn decompress(
        bytes: &[u8],
        value: &mut [u8],
        dictionary: Option<&Dictionary>,
    ) -> Option<usize> {
        thread_local!(static CONTEXT: RefCell<DCtx<'static>> = RefCell::default());
        let frame = [&MAGIC, bytes].concat();
        with_context(&CONTEXT, |context| match dictionary {
            Some(dictionary) => context.decompress_using_ddict(value, &frame, &dictionary.1).ok(),
            None => context.decompress(value, &frame).ok(),
        })
    }
}
