//! Turning input into UTF-8.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::failure::{Result, bad};

pub const MARK: &[u8] = "\u{feff}".as_bytes();

pub struct Decoded {
    pub bytes: Box<dyn BufRead>,
    /// The encoding that was asked for, whose decoder puts U+FFFD in the place of bad bytes.
    pub from: Option<&'static Encoding>,
}

/// Drops a byte-order mark, and believes it. Without one or an `asked` encoding, zero bytes give
/// UTF-16 away, and all else is passed on as it is.
pub fn decoded(mut input: Box<dyn Read>, asked: Option<&'static Encoding>) -> Result<Decoded> {
    let mut start = Vec::new();
    input.by_ref().take(4).read_to_end(&mut start)?;
    let encoding = match start[..] {
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => {
            return Err(bad("the input is UTF-32; save it as UTF-8"));
        }
        [b'P', b'K', 3, 4] | [0xd0, 0xcf, 0x11, 0xe0] => {
            return Err(bad("the input is a workbook or a zip file; save it as CSV, or unpack it"));
        }
        [0x1f, 0x8b, ..] => return Err(bad("the input is compressed with gzip; unpack it first")),
        _ if Encoding::for_bom(&start).is_some() => None,
        _ if asked.is_some() => asked.filter(|it| *it != UTF_8),
        [1..=255, 0, _, 0] => Some(UTF_16LE),
        [0, 1..=255, 0, _] => Some(UTF_16BE),
        _ => None,
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    decoder.encoding(encoding).utf8_passthru(true).strip_bom(true);
    let bytes = decoder.build(io::Cursor::new(start).chain(input));
    let from = encoding.filter(|_| asked.is_some());
    Ok(Decoded { bytes: Box::new(BufReader::with_capacity(1 << 16, bytes)), from })
}
