//! `get`, `put` and `delete`.

use std::ffi::OsStr;
use std::io::{self, IsTerminal, Read, Write};
use std::path::Path;

use lanetrie::Inserted;

use crate::args::{Form, Put, Type};
use crate::failure::{Code, Failure, Result};
use crate::lines::{parse_hex, parse_key};
use crate::output::{Output, Work, progress, say};
use crate::store::{Key, Shape, Store};

fn with_hint(failure: Failure) -> Failure {
    failure.code.because(format!("{failure}; give --text if it is meant as text"))
}

fn key_of(shape: Shape, word: &OsStr, text: bool) -> Result<Key> {
    let key = match (shape.kind.is_keyed(), word.as_encoded_bytes()) {
        (true, word) if text => Key::Bytes(word.to_vec()),
        (true, word) => parse_key(shape.kind, word).map_err(with_hint)?,
        (false, word) => parse_key(shape.kind, word)?,
    };
    if let Key::Bytes(key) = &key {
        shape.check(key, None)?;
    }
    Ok(key)
}

fn not_found(dir: &Path, word: &OsStr) -> Failure {
    Code::NotFound.because(format!("{} has nothing under {}", dir.display(), word.display()))
}

pub fn get(dir: &Path, word: &OsStr, form: &Form, out: &mut Output) -> Result {
    let (store, shape) = Store::read(dir)?;
    let mut value =
        store.get(&key_of(shape, word, form.text)?)?.ok_or_else(|| not_found(dir, word))?;
    if form.raw || !(form.hex || form.text || shape.kind.is_keyed() || out.is_terminal) {
        return Ok(io::copy(&mut value, out).map(drop)?);
    }
    if form.hex || shape.kind.is_keyed() && !form.text {
        out.hex(value)?
    } else {
        out.text(value, "\n\t")?
    }
    Ok(writeln!(out)?)
}

/// All that `source` gives, unless that is more than a value of `shape` can have.
pub fn read_value(source: impl Read, shape: Shape) -> Result<Vec<u8>> {
    let (mut value, limit) = (Vec::new(), shape.longest_value());
    source.take(limit as u64 + 1).read_to_end(&mut value)?;
    let too_long =
        || Code::Usage.because(format!("the value is longer than the limit of {limit} bytes"));
    if value.len() <= limit { Ok(value) } else { Err(too_long()) }
}

/// For the types that have keys.
pub fn put_pair(store: &Store, key: &[u8], value: &[u8]) -> Result {
    match store {
        Store::Kv(_, it) => Ok(it.put(key, value)?),
        Store::Slots(it) => Ok(it.put(key, value)?),
        Store::Index(it) => match it.insert(key, value)? {
            Inserted::Existing(old) if old != value => {
                let (old, why) = (hex::encode(old), "in an index a key keeps its first value");
                Err(Code::Usage.because(format!("the key already has the value {old}, and {why}")))
            }
            _ => Ok(()),
        },
        _ => Err(Code::Usage.because("this type of store has no keys")),
    }
}

pub fn put(Put { dir, words, text, new }: &Put, out: &mut Output) -> Result {
    let mut shape = Shape::for_writing(dir, new.kind.map(|kind| Shape { kind, sizes: None }))?;
    let (key, value) = match (shape.kind.is_keyed(), &words[..]) {
        (true, [key, value @ ..]) => (Some(key_of(shape, key, *text)?), value.first()),
        (true, []) => {
            return Err(Code::Usage.because(format!("a store of type {} needs a KEY", shape.kind)));
        }
        (false, [] | [_]) => (None, words.first()),
        (false, _) => {
            let why =
                format!("a store of type {} chooses the key itself; give only a VALUE", shape.kind);
            return Err(Code::Usage.because(why));
        }
    };
    let source: Box<dyn Read> = match value.map(|word| word.as_encoded_bytes()) {
        Some(word) if *text => Box::new(word),
        Some(word) => Box::new(io::Cursor::new(parse_hex("value", word).map_err(with_hint)?)),
        None if shape.sizes.is_some_and(|(_, value)| value == 0) => Box::new(io::empty()),
        None if io::stdin().is_terminal() => {
            say("reading the value from the keyboard; end it with Ctrl-D");
            Box::new(io::stdin())
        }
        None => Box::new(progress("storing", Work::Bytes(None)).wrap_read(io::stdin())),
    };

    if let Some(Key::Bytes(key)) = key {
        let value = read_value(source, shape)?;
        shape.sizes = shape.sizes.or(shape.kind.is_sized().then_some((key.len(), value.len())));
        shape.check(&key, Some(&value))?;
        if value.is_empty() && words.len() < 2 && shape.kind == Type::Kv {
            say("standard input was empty, and so is the value");
        }
        let store = Store::write(dir, shape)?;
        return put_pair(&store, &key, &value).and_then(|()| store.close());
    }
    let store = Store::write(dir, shape)?;
    let key = match &store {
        Store::Log(it) => Key::Number(it.append(&read_value(source, shape)?)?),
        Store::Objects(it) => Key::Number(it.put(source)?),
        Store::Content(it) => Key::Digest(it.put(source)?),
        _ => return Err(Code::Usage.because("this type of store needs a KEY")),
    };
    store.close()?;
    Ok(writeln!(out, "{key}")?)
}

pub fn delete(dir: &Path, word: &OsStr, text: bool) -> Result {
    let shape = Shape::at(dir)?;
    match shape.kind {
        Type::Index => {
            return Err(Code::Usage
                .because("in an index a key keeps its value for good, so none can be deleted"));
        }
        Type::Log => {
            return Err(Code::Usage
                .because("a log only grows at its end, so no single record can be deleted"));
        }
        _ => {}
    }
    let (key, store) = (key_of(shape, word, text)?, Store::write(dir, shape)?);
    let found = match (&store, &key) {
        (Store::Kv(_, it), Key::Bytes(key)) => it.delete(key)?,
        (Store::Slots(it), Key::Bytes(key)) => it.delete(key)?,
        (Store::Objects(it), Key::Number(id)) => it.delete(*id)?,
        (Store::Content(it), Key::Digest(digest)) => it.delete(digest)?,
        _ => false,
    };
    store.close()?;
    if found { Ok(()) } else { Err(not_found(dir, word)) }
}
