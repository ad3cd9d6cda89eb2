//! Keys, and reading them and hex values as they are typed.

use lanetrie::Digest;

use crate::args::Type;
use crate::failure::{Failure, Result, bad};

/// What an item is found by.
#[derive(Clone, Debug)]
pub enum Key {
    Bytes(Vec<u8>),
    Number(u64),
    Digest(Digest),
}

impl std::fmt::Display for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            // Else the line could pass for a blank one.
            Self::Bytes(bytes) if bytes.is_empty() => f.write_str("\"\""),
            Self::Bytes(bytes) => f.write_str(&hex::encode(bytes)),
            Self::Number(number) => number.fmt(f),
            Self::Digest(digest) => digest.fmt(f),
        }
    }
}

pub fn is_quote(byte: &u8) -> bool {
    matches!(byte, b'"' | b'\'')
}

pub fn not_hex(what: &str, from_there: &[u8]) -> Failure {
    let character = String::from_utf8_lossy(&from_there[..from_there.len().min(4)]).chars().next();
    bad(format!("the {what} has {:?}, which is not a hex digit", character.unwrap_or(' ')))
}

fn unquoted(field: &[u8]) -> &[u8] {
    match field {
        [open, inside @ .., close] if is_quote(open) && open == close => inside.trim_ascii(),
        _ => field,
    }
}

pub fn without_0x(field: &[u8]) -> &[u8] {
    if let [b'0', b'x' | b'X', digits @ ..] = field { digits } else { field }
}

pub fn parse_hex(what: &str, field: &[u8]) -> Result<Vec<u8>> {
    let digits = without_0x(unquoted(field));
    if let Some(at) = digits.iter().position(|byte| !byte.is_ascii_hexdigit()) {
        return Err(not_hex(what, &digits[at..]));
    }
    hex::decode(digits).map_err(|_| bad(format!("the {what} has an odd number of hex digits")))
}

pub fn parse_key(kind: Type, field: &[u8]) -> Result<Key> {
    if kind.is_numbered() {
        let number = str::from_utf8(unquoted(field)).ok().and_then(|text| text.parse().ok());
        let shown = || String::from_utf8_lossy(&field[..field.len().min(30)]);
        return number
            .map(Key::Number)
            .ok_or_else(|| bad(format!("{:?} is not a decimal number", shown())));
    }
    if kind.is_keyed() {
        return parse_hex("key", field).map(Key::Bytes);
    }
    let digest = <[u8; 32]>::try_from(parse_hex("digest", field)?);
    digest.map(|bytes| Key::Digest(bytes.into())).map_err(|_| bad("a digest is 64 hex digits"))
}
