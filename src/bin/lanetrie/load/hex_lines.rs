//! Reading lines of keys and hex values as people save them. A line is taken a part at a time, so
//! that a value of any size needs little memory.

use std::io::{self, BufRead, Read};

use super::decode::MARK;
use crate::args::Type;
use crate::failure::{Result, bad};
use crate::key::{Key, is_quote, not_hex, parse_key, without_0x};

pub const HEX_EXPECTED: &str = "hex was expected; give --format csv if the fields are text";

/// Holds the longest key in hex, with room to spare.
const PART: usize = 1 << 18;

pub fn is_separator(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t' | b',' | b';')
}

/// Neither part of a field nor of any use.
pub fn is_filler(byte: &u8) -> bool {
    is_separator(byte) || is_quote(byte)
}

pub struct Lines {
    input: Box<dyn BufRead>,
    /// Of the current line, from 1.
    pub number: u64,
    part: Vec<u8>,
    /// How much of `part` has been used.
    used: usize,
    /// What ended the line, if `part` reaches its end: zero for the end of the input.
    ending: Option<u8>,
}

impl Lines {
    pub fn new(input: Box<dyn BufRead>) -> Self {
        Self { input, number: 0, part: Vec::new(), used: 0, ending: Some(b'\n') }
    }

    /// Moves to the next line, if there is one. The last must have been read to its end.
    pub fn advance(&mut self) -> Result<bool> {
        if self.ending.is_none() {
            return Err(bad("the line is too long"));
        }
        if self.ending == Some(b'\r') && self.input.fill_buf()?.starts_with(b"\n") {
            self.input.consume(1);
        }
        if self.input.fill_buf()?.is_empty() {
            return Ok(false);
        }
        self.number += 1;
        self.read_part()?;
        // Files that were joined have a mark each.
        self.used = if self.part.starts_with(MARK) { MARK.len() } else { 0 };
        self.used += self.rest().iter().take_while(|byte| matches!(byte, b' ' | b'\t')).count();
        Ok(true)
    }

    fn read_part(&mut self) -> io::Result<()> {
        self.part.drain(..if self.ending.is_some() { self.part.len() } else { self.used });
        (self.used, self.ending) = (0, None);
        while self.ending.is_none() && self.part.len() < PART {
            let bytes = self.input.fill_buf()?;
            let end = bytes.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            self.ending = if bytes.is_empty() { Some(0) } else { end.map(|end| bytes[end]) };
            self.part.extend_from_slice(&bytes[..end.unwrap_or(bytes.len())]);
            let taken = end.map_or(bytes.len(), |end| end + 1);
            self.input.consume(taken);
        }
        Ok(())
    }

    /// What is left of the line, or of its first part if it is long.
    pub fn rest(&self) -> &[u8] {
        &self.part[self.used..]
    }

    /// Takes the key, and says whether a value follows. An empty one does if a tab, a comma or a
    /// semicolon stands before it.
    pub fn key(&mut self, kind: Type) -> Result<(Key, bool)> {
        let len = self.rest().iter().position(is_separator);
        if len.is_none() && self.ending.is_none() {
            return Err(bad("the line is too long: no key has so many digits"));
        }
        let len = len.unwrap_or(self.rest().len());
        if len == 0 {
            return Err(bad("the first column is empty; write an empty key as \"\""));
        }
        let (field, rest) = self.rest().split_at(len);
        let hint =
            if kind.is_keyed() { HEX_EXPECTED } else { "give --format lines for text alone" };
        let key = parse_key(kind, field).map_err(|it| it.with_hint(hint))?;
        let (gap, value) = rest.split_at(rest.iter().take_while(|byte| is_separator(byte)).count());
        if !value.is_empty() && gap.iter().filter(|byte| matches!(byte, b',' | b';')).count() > 1 {
            return Err(bad("there is an empty column between key and value"));
        }
        let has_value = !value.is_empty() || gap.iter().any(|byte| *byte != b' ');
        self.used += len + gap.len();
        Ok((key, has_value))
    }

    /// The bytes of the value. In a dump, a line that the input ends in is refused.
    pub fn value(&mut self, is_in_dump: bool) -> Value<'_> {
        let quote = self.rest().first().copied().filter(is_quote);
        self.used += usize::from(quote.is_some());
        self.used += self.rest().len() - without_0x(self.rest()).len();
        Value { lines: self, quote, is_in_dump }
    }
}

pub struct Value<'a> {
    lines: &'a mut Lines,
    quote: Option<u8>,
    is_in_dump: bool,
}

impl Value<'_> {
    /// Checks what follows the last pair of digits.
    fn finish(&self) -> Result {
        let (rest, ending) = (self.lines.rest(), self.lines.ending);
        let odd = rest.first().is_some_and(u8::is_ascii_hexdigit);
        let rest = &rest[usize::from(odd)..];
        let closed = self.quote.is_some() && rest.first() == self.quote.as_ref();
        let after = &rest[usize::from(closed)..];
        match after.iter().position(|byte| !is_filler(byte)) {
            _ if self.is_in_dump && ending == Some(0) => {
                Err(bad("the dump is cut off in this line"))
            }
            _ if after.first().is_some_and(|byte| !is_separator(byte)) => {
                Err(not_hex("value", after).with_hint(HEX_EXPECTED))
            }
            Some(_) => Err(bad("there is more than a key and a value")),
            None if ending.is_none() => Err(bad("the line is too long")),
            None if odd => {
                Err(bad("the value has an odd number of hex digits").with_hint(HEX_EXPECTED))
            }
            None if self.quote.is_some() && !closed => Err(bad("the value's quote is not closed")),
            None => Ok(()),
        }
    }
}

impl Read for Value<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.lines.ending.is_none() && self.lines.rest().len() < PART / 2 {
            self.lines.read_part()?;
        }
        let digits = self.lines.rest().iter().take(buffer.len() * 2);
        let len = digits.take_while(|byte| byte.is_ascii_hexdigit()).count() / 2;
        if len == 0 && !buffer.is_empty() {
            self.finish().map_err(io::Error::other)?;
        }
        hex::decode_to_slice(&self.lines.rest()[..len * 2], &mut buffer[..len])
            .map_err(io::Error::other)?;
        self.lines.used += len * 2;
        Ok(len)
    }
}

fn looks_like_pair(key: &[u8], value: &[u8]) -> bool {
    let has_digit = |field: &[u8]| field.iter().any(u8::is_ascii_digit);
    hex::decode(value).is_ok() || has_digit(key) && has_digit(value) && key.len().is_multiple_of(2)
}

fn fields(line: &[u8]) -> Vec<&[u8]> {
    line.split(is_filler).filter(|field| !field.is_empty()).map(without_0x).collect()
}

/// Whether a line at the top of a file is a title or the names of columns, and not a pair with a
/// mistake in it, which must not be passed over. `above` is the title before it.
pub fn is_title(line: &[u8], above: &[u8]) -> bool {
    let in_columns = |line: &[u8]| {
        fields(line).len() > 1 && line.iter().any(|byte| is_separator(byte) && *byte != b' ')
    };
    let is_number = |field: &[u8]| {
        field.iter().all(u8::is_ascii_hexdigit) && field.iter().any(u8::is_ascii_digit)
    };
    let (fields, all) = (fields(line), fields(line).concat());
    let is_data = match fields[..] {
        [key, _]
            if key.first().is_some_and(u8::is_ascii_digit)
                && key.iter().all(u8::is_ascii_alphanumeric) =>
        {
            true
        }
        [key, value] if in_columns(line) && looks_like_pair(key, value) => true,
        [first, _, ..] if in_columns(line) && is_number(first) => true,
        [_, ref between @ .., last] if in_columns(line) && is_number(last) => {
            between.is_empty() || in_columns(above)
        }
        _ => all.iter().filter(|byte| byte.is_ascii_hexdigit()).count() * 10 >= all.len() * 9,
    };
    !is_data && !line.iter().any(|byte| byte.is_ascii_control() && *byte != b'\t')
}

/// Whether the names of the columns say that they are the wrong way round.
pub fn names_value_first(title: &[u8]) -> bool {
    matches!(fields(title)[..], [a, b] if a.eq_ignore_ascii_case(b"value") && b.eq_ignore_ascii_case(b"key"))
}
