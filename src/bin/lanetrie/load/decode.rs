//! Turning input into UTF-8.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::failure::{Result, bad};

pub const MARK: &[u8] = "\u{feff}".as_bytes();

pub struct Decoded {
    pub bytes: Box<dyn BufRead>,
    /// The encoding that is decoded, which puts U+FFFD in the place of bad bytes.
    pub from: Option<&'static Encoding>,
    /// Neither the user nor the input has said what the encoding is.
    pub is_guess: bool,
}

/// Drops a byte-order mark, and believes it. Without one or an `asked` encoding, zero bytes give
/// UTF-16 away, and all else is passed on as it is.
pub fn decoded(mut input: Box<dyn Read>, asked: Option<&'static Encoding>) -> Result<Decoded> {
    let mut start = Vec::new();
    // A pipe may have nothing more to give after a short first line.
    while start.len() < 4
        && !matches!(start[..], [1..=255, b'\n'] | [1..=255, 1..=255, b'\n'])
        && input.by_ref().take(1).read_to_end(&mut start)? > 0
    {}
    let marked = Encoding::for_bom(&start);
    let encoding = match (&start[..], marked, asked) {
        ([0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff], ..) => {
            return Err(bad("the input is UTF-32; save it as UTF-8"));
        }
        (_, Some((encoding, _)), _) | (_, _, Some(encoding)) => encoding,
        ([b'P', b'K', 3, 4] | [0xd0, 0xcf, 0x11, 0xe0], ..) => {
            return Err(bad("the input is a workbook or a zip file; save it as CSV, or unpack it"));
        }
        ([0x1f, 0x8b, ..], ..) => return Err(bad("the input is compressed with gzip; unpack it")),
        ([1..=255, 0, _, 0], ..) => UTF_16LE,
        ([0, 1..=255, 0, _], ..) => UTF_16BE,
        _ => UTF_8,
    };
    start.drain(..marked.map_or(0, |(_, len)| len));
    let (from, input) =
        (Some(encoding).filter(|it| *it != UTF_8), io::Cursor::new(start).chain(input));
    let bytes: Box<dyn Read> = match from {
        Some(_) => Box::new(DecodeReaderBytesBuilder::new().encoding(from).build(input)),
        None => Box::new(input),
    };
    let is_guess = marked.is_none() && asked.is_none();
    Ok(Decoded { bytes: Box::new(BufReader::with_capacity(1 << 16, bytes)), from, is_guess })
}
