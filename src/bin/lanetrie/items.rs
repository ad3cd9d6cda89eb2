//! `get`, `put` and `delete`.

use std::ffi::OsStr;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::Path;
use std::time::Duration;

use crate::args::{Form, Put, Type};
use crate::failure::{Code, Failure, Result, bad};
use crate::input::Input;
use crate::key::{Key, parse_hex, parse_key};
use crate::output::{Output, say};
use crate::store::{Shape, Store};
use crate::target::Target;

const GIVE_TEXT: &str = "give --text if it is meant as text";

fn key_of(shape: Shape, word: &OsStr, text: bool) -> Result<Key> {
    let key = match (shape.kind.is_keyed(), word.as_encoded_bytes()) {
        (true, word) if text => Key::Bytes(word.to_vec()),
        (true, word) => parse_key(shape.kind, word).map_err(|it| it.with_hint(GIVE_TEXT))?,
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

pub fn get(dir: &Path, word: &OsStr, form: &Form, keyspace: &str, out: &mut Output) -> Result {
    let (store, shape) = Store::read_in(dir, keyspace)?;
    let mut value =
        store.get(&key_of(shape, word, form.text)?)?.ok_or_else(|| not_found(dir, word))?;
    if form.raw || !(form.hex || form.text || shape.kind.is_keyed() || out.is_terminal) {
        io::copy(&mut value, out)?;
        return Ok(());
    }
    if form.hex || shape.kind.is_keyed() && !form.text {
        out.hex(value)?
    } else {
        out.text(value, "\n\t")?
    }
    out.warn_if_escaped("give --raw for the value's exact bytes");
    Ok(writeln!(out)?)
}

/// The bytes that VALUE spells. It may have been meant as the name of a file.
fn value_of(word: &OsStr, text: bool, kind: Type) -> Result<Vec<u8>> {
    let is_file = Path::new(word).is_file();
    let give_file = format!("give --file {} to store the file of that name", word.display());
    let hint = match is_file {
        true => give_file.clone(),
        false if kind.is_keyed() => GIVE_TEXT.into(),
        false => format!("{GIVE_TEXT}, or --file if it is the name of a file"),
    };
    let value = match text {
        true => word.as_encoded_bytes().to_vec(),
        false => parse_hex("value", word.as_encoded_bytes()).map_err(|it| it.with_hint(hint))?,
    };
    if is_file {
        say(format_args!("the value is taken as it was typed; {give_file}"));
    }
    Ok(value)
}

pub fn put(args: &Put, wait: Duration, out: &mut Output) -> Result {
    let mut target = Target::new(&args.dir, args.new.kind, &args.space.keyspace, wait);
    let chosen = put_into(&mut target, args);
    let closed = target.close(chosen.is_err());
    if let Some(key) = closed.and(chosen)? {
        writeln!(out, "{key}")?;
    }
    Ok(())
}

/// Gives the key, if the store has chosen it.
fn put_into(target: &mut Target, Put { words, text, file, .. }: &Put) -> Result<Option<Key>> {
    let shape @ Shape { kind, .. } = target.shape()?;
    let (key, value) = match (kind.is_keyed(), &words[..]) {
        (true, [key, value @ ..]) => (Some(key_of(shape, key, *text)?), value.first()),
        (true, []) => return Err(bad(format!("a store of type {kind} needs a KEY"))),
        (false, [] | [_]) => (None, words.first()),
        (false, _) => {
            let why = "chooses the key itself; give only a VALUE";
            return Err(bad(format!("a store of type {kind} {why}")));
        }
    };
    let source: Box<dyn Read> = match (value, file) {
        (Some(_), Some(_)) => return Err(bad("give either a VALUE or --file")),
        (Some(word), None) => Box::new(io::Cursor::new(value_of(word, *text, kind)?)),
        (None, None) if shape.sizes.is_some_and(|(_, value)| value == 0) => Box::new(io::empty()),
        (None, file) => {
            let Input { bytes, bar } = Input::open(file.as_deref(), "storing")?;
            let mut bytes = BufReader::new(bytes);
            if bytes.fill_buf()?.is_empty() && file.is_none() && !kind.is_sized() {
                bar.suspend(|| say("standard input was empty, and so is the value"));
            }
            target.bar = bar;
            Box::new(bytes)
        }
    };
    match key {
        Some(key) => target.put(&key, source, None).map(|()| None),
        None => target.append(source).map(Some),
    }
}

pub fn delete(dir: &Path, word: &OsStr, text: bool, keyspace: &str, wait: Duration) -> Result {
    let shape = Shape::at(dir)?.with_keyspace(keyspace)?;
    match shape.kind {
        Type::Index => {
            return Err(bad("in an index a key keeps its value for good, so none can be deleted"));
        }
        Type::Log => {
            let why = "a log only grows at its end, so no single record can be deleted";
            return Err(bad(why).with_hint("`lanetrie trim` drops the oldest ones"));
        }
        _ => {}
    }
    let (key, mut store) = (key_of(shape, word, text)?, Store::write(dir, shape, wait)?);
    store.select_existing(keyspace)?;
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
