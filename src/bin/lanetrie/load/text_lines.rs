//! Reading text a whole line at a time.

use std::io::Cursor;

use super::decode::Decoded;
use crate::failure::{Result, bad};

/// The most bytes in a line or a row, which is held in memory.
pub const LONGEST_TEXT: usize = 256 << 20;

/// What a carriage return is that no line feed follows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Return {
    EndsLine,
    /// Unless the input has no line feed at all.
    IsText,
}

pub struct TextLines {
    input: Decoded,
    lone_return: Return,
    /// Of the line that was read last, from 1.
    pub number: u64,
}

impl TextLines {
    pub fn new(input: Decoded, lone_return: Return) -> Self {
        Self { input, lone_return, number: 0 }
    }

    /// The next line, with its line break if it has one.
    pub fn next(&mut self) -> Result<Option<String>> {
        if self.input.bytes.fill_buf()?.is_empty() {
            return Ok(None);
        }
        self.number += 1;
        let mut line = self.read_line()?;
        if self.number == 1
            && self.lone_return == Return::IsText
            && !line.ends_with(b"\n")
            && line.contains(&b'\r')
        {
            (self.input.bytes, self.lone_return) = (Box::new(Cursor::new(line)), Return::EndsLine);
            line = self.read_line()?;
        }
        // The other formats would not get past such a line.
        if self.lone_return == Return::IsText
            && self.input.is_guess
            && self.number <= 2
            && line.contains(&0)
        {
            let hint = "give --encoding utf-16le if that is what it is, or else --encoding utf-8";
            return Err(bad("there is a zero byte").with_hint(hint));
        }
        let line = String::from_utf8(line).map_err(|error| {
            let byte = error.as_bytes()[error.utf8_error().valid_up_to()];
            bad(format!("the byte {byte:#04x} is not UTF-8")).with_hint(
                "save the file as UTF-8, or name its encoding, as in --encoding windows-1252",
            )
        })?;
        match self.input.from {
            Some(encoding) if line.contains(char::REPLACEMENT_CHARACTER) => {
                Err(bad(format!("this is not text in {}", encoding.name())))
            }
            _ => Ok(Some(line)),
        }
    }

    fn read_line(&mut self) -> Result<Vec<u8>> {
        let (mut line, input) = (Vec::new(), &mut self.input.bytes);
        let ends =
            |byte: &u8| *byte == b'\n' || *byte == b'\r' && self.lone_return == Return::EndsLine;
        loop {
            let bytes = input.fill_buf()?;
            let end = bytes.iter().position(ends);
            let len = end.map_or(bytes.len(), |end| end + 1);
            line.extend_from_slice(&bytes[..len]);
            input.consume(len);
            check_len(line.len())?;
            if end.is_some() && line.ends_with(b"\r") && input.fill_buf()?.starts_with(b"\n") {
                line.push(b'\n');
                input.consume(1);
            }
            if end.is_some() || len == 0 {
                return Ok(line);
            }
        }
    }
}

pub fn check_len(len: usize) -> Result {
    if len > LONGEST_TEXT {
        return Err(bad(format!("the line is longer than the limit of {LONGEST_TEXT} bytes")));
    }
    Ok(())
}

pub fn without_break(line: &str) -> &str {
    let line = line.strip_suffix('\n').unwrap_or(line);
    line.strip_suffix('\r').unwrap_or(line)
}
