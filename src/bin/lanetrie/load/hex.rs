//! `load`.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::Path;
use std::time::{Duration, SystemTime};

use clap::ValueEnum;
use indicatif::ProgressBar;
use lanetrie::{Digest, Log};

use crate::args::{New, Type};
use crate::dump::{CLOSING, EXPIRES, KEYSPACE, OPENING, VERSIONS};
use crate::failure::{Code, Result};
use crate::items::{put_pair, read_value};
use crate::lines::{Lines, is_filler, is_separator, is_title, names_value_first};
use crate::output::{Work, progress, say};
use crate::store::{Key, Shape, Store};

/// More lines of words than this before the first pair mean that it is the wrong file.
const MOST_TITLES: usize = 5;
/// A wider gap in a log's numbers is taken for a mistake.
const WIDEST_GAP: u64 = 10_000_000;

struct Loader<'a> {
    dir: &'a Path,
    /// What `--type` or the dump's first line asks for.
    wanted: Option<Shape>,
    /// Opened at the first pair, which may give it its sizes.
    store: Option<(Store, Shape)>,
    /// Where the dumped log started.
    first: u64,
    /// The number that the dumped store would have given next.
    next: u64,
    /// When the next pair expires.
    expires: Option<SystemTime>,
    /// Dumps that have begun, less those that have ended.
    open_dumps: i64,
    met_dump: bool,
    /// The dump is of a version that may have them.
    has_keyspaces: bool,
    titles: Vec<Vec<u8>>,
    loaded: u64,
    bar: ProgressBar,
}

pub fn load(dir: &Path, file: Option<&Path>, new: &New) -> Result {
    let (input, len): (Box<dyn Read>, _) = match file.filter(|file| *file != "-") {
        Some(path) => {
            let refused = |error: io::Error| {
                let code = if error.kind() == io::ErrorKind::NotFound {
                    Code::NotFound
                } else {
                    Code::Other
                };
                code.because(format!("cannot read {}: {error}", path.display()))
            };
            let file = File::open(path).map_err(refused)?;
            let metadata = file.metadata().map_err(refused)?;
            if metadata.is_dir() {
                return Err(Code::Usage.because(format!(
                    "{} is a folder; the store comes first, then the file",
                    path.display()
                )));
            }
            (Box::new(file), metadata.is_file().then_some(metadata.len()))
        }
        None => (Box::new(io::stdin().lock()), None),
    };
    let typed = len.is_none() && io::stdin().is_terminal();
    let bar = if typed { ProgressBar::hidden() } else { progress("loading", Work::Bytes(len)) };
    if typed {
        say("reading lines from the keyboard; end them with Ctrl-D");
    }
    let mut lines = Lines::new(bar.wrap_read(input))?;
    let wanted = new.kind.map(|kind| Shape { kind, sizes: None });
    let mut loader = Loader {
        dir,
        wanted,
        store: None,
        first: 0,
        next: 0,
        expires: None,
        open_dumps: 0,
        met_dump: false,
        has_keyspaces: false,
        titles: Vec::new(),
        loaded: 0,
        bar,
    };

    let read = loader
        .read(&mut lines)
        .map_err(|it| it.code.because(format!("line {}: {it}", lines.number)));
    let result = read.and_then(|()| loader.finish());
    loader.bar.finish_and_clear();
    // Also after a bad line: those before it are kept.
    if let Some((store, _)) = loader.store {
        store.close()?;
    }
    let loaded = loader.loaded;
    result.map_err(|failure| {
        failure.code.because(format!("{failure} ({loaded} loaded before that)"))
    })?;
    say(format_args!("{loaded} loaded"));
    Ok(())
}

impl Loader<'_> {
    fn read(&mut self, lines: &mut Lines) -> Result {
        while lines.advance()? {
            let line = lines.rest();
            // `""` and a tab is an empty key. Empty cells of a spreadsheet have commas.
            if line.iter().all(is_filler) && !line.starts_with(b"\"\"\t") {
                continue;
            }
            if line.iter().find(|byte| !is_filler(byte)) == Some(&b'#') {
                self.comment(line)?;
            } else if self.loaded == 0
                && self.titles.len() < MOST_TITLES
                && line.len() < 1000
                && is_title(line, self.titles.last().map_or(&[], Vec::as_slice))
            {
                if names_value_first(line) {
                    return Err(Code::Usage
                        .because("the columns are value and key, but the key must come first"));
                }
                self.titles.push(line.to_vec());
                let title = String::from_utf8_lossy(line);
                self.bar.suspend(|| {
                    say(format_args!("line {}: skipped as a title: {title}", lines.number))
                });
            } else {
                self.pair(lines)?;
                self.loaded += 1;
            }
        }
        Ok(())
    }

    fn comment(&mut self, line: &[u8]) -> Result {
        let words =
            line.split(|byte| is_separator(byte) || *byte == b'"').filter(|it| !it.is_empty());
        let text = words.map(String::from_utf8_lossy).collect::<Vec<_>>().join(" ").to_lowercase();
        self.open_dumps -= i64::from(text == CLOSING);
        if let Some((store, _)) = self.store.as_mut().filter(|_| text == CLOSING) {
            store.select("")?;
        }
        if let Some(words) =
            text.strip_prefix(KEYSPACE).filter(|_| self.has_keyspaces && self.open_dumps > 0)
        {
            let name = words.split(' ').next().and_then(|name| hex::decode(name).ok());
            let name = name.and_then(|name| String::from_utf8(name).ok());
            let name =
                name.ok_or_else(|| Code::Usage.because("the keyspace's name is not text in hex"))?;
            let shape = self.shape()?;
            return self.store(shape)?.select(&name);
        }
        if let Some(millis) = text.strip_prefix(EXPIRES).filter(|_| self.open_dumps > 0)
            && let Ok(millis) = millis.parse()
        {
            self.expires = SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(millis));
        }
        if !text.starts_with(&format!("{OPENING} ")) {
            return Ok(());
        }
        let unknown = || {
            Code::Usage.because("this dump is of a later version, or its first line was changed")
        };
        let (version, settings) = text[OPENING.len() + 1..].split_once(' ').ok_or_else(unknown)?;
        self.has_keyspaces = VERSIONS.iter().position(|it| *it == version).ok_or_else(unknown)? > 0;
        let setting =
            |name| settings.split(' ').find_map(|it| it.strip_prefix(name)?.strip_prefix('='));
        let number =
            |name| setting(name).map(|it| it.parse::<usize>().map_err(|_| unknown())).transpose();
        let kind =
            setting("type").and_then(|name| Type::from_str(name, true).ok()).ok_or_else(unknown)?;
        let dumped = Shape { kind, sizes: number("key-size")?.zip(number("value-size")?) };
        (self.next, self.open_dumps) =
            (self.next.max(number("next")?.unwrap_or(0) as u64), self.open_dumps + 1);
        self.first = number("first")?.unwrap_or(0) as u64;
        self.met_dump = true;

        // Pairs may move to another type with keys, if that is what the folder or --type says.
        let target =
            Shape::for_writing(self.dir, self.wanted).unwrap_or(self.wanted.unwrap_or(dumped));
        if target.kind != kind
            && (self.has_keyspaces || !(target.kind.is_keyed() && kind.is_keyed()))
        {
            return Err(Code::Usage.because(format!(
                "a dump of type {kind}{} cannot go into a store of type {}",
                if self.has_keyspaces { " with keyspaces" } else { "" },
                target.kind
            )));
        }
        let sizes = target.sizes.or(dumped.sizes.filter(|_| target.kind.is_sized()));
        self.wanted = self.wanted.or(Some(target)).map(|wanted| Shape { sizes, ..wanted });
        Ok(())
    }

    fn shape(&self) -> Result<Shape> {
        self.store
            .as_ref()
            .map_or_else(|| Shape::for_writing(self.dir, self.wanted), |(_, shape)| Ok(*shape))
    }

    fn store(&mut self, shape: Shape) -> Result<&mut Store> {
        Ok(match &mut self.store {
            Some((store, _)) => store,
            none => {
                &mut none.insert((self.bar.suspend(|| Store::write(self.dir, shape))?, shape)).0
            }
        })
    }

    fn pair(&mut self, lines: &mut Lines) -> Result {
        let mut shape = self.shape()?;
        let (key, has_value) = lines.key(shape.kind)?;
        if !has_value && (!shape.kind.is_sized() || shape.sizes.is_some_and(|(_, value)| value > 0))
        {
            return Err(Code::Usage.because("there is a key but no value"));
        }
        let value = lines.value(self.open_dumps > 0);
        if let Key::Bytes(key) = key {
            let value = read_value(value, shape)?;
            shape.sizes = shape.sizes.or(shape.kind.is_sized().then_some((key.len(), value.len())));
            shape.check(&key, Some(&value))?;
            let Some(deadline) = self.expires.take() else {
                return put_pair(self.store(shape)?, &key, &value);
            };
            if shape.kind == Type::Kv
                && let Store::Kv(_, store) = self.store(shape)?
            {
                return Ok(lanetrie::raw::put_until(store, &key, &value, deadline)?);
            }
            return Err(Code::Usage.because("this value expires, which only one in a kv store can"));
        }

        let first = self.first;
        let store = &*self.store(shape)?;
        match (store, &key, store.get(&key)?) {
            // So that a load that has stopped can be run again.
            (_, Key::Number(number), Some(old)) => match digest(old)? == digest(value)? {
                true => Ok(()),
                false => {
                    Err(Code::Usage.because(format!("the store has other bytes under {number}")))
                }
            },
            (Store::Log(log), Key::Number(seq), _) => {
                let record = read_value(value, shape)?;
                skip_to(log, first.min(*seq), *seq)?;
                if log.len() > *seq {
                    return Err(Code::Usage.because(format!(
                        "the log is past {seq}; its records must come in order"
                    )));
                }
                Ok(log.append(&record).map(drop)?)
            }
            (Store::Objects(it), Key::Number(id), _) => Ok(it.put_at(*id, value)?),
            (Store::Content(it), Key::Digest(wanted), _) => Ok(it
                .put(Checked { value, hasher: blake3::Hasher::new(), wanted: *wanted })
                .map(drop)?),
            _ => Err(Code::Usage.because("this type of store takes no such key")),
        }
    }

    fn finish(&mut self) -> Result {
        if self.open_dumps > 0 {
            return Err(Code::Usage
                .because(format!("the dump is cut off: it lacks its last line, `{CLOSING}`")));
        }
        let (shape, first, next) = (self.shape()?, self.first, self.next);
        // As when the command before us in a pipe has failed.
        if self.loaded == 0 && !self.met_dump || shape.kind.is_sized() && shape.sizes.is_none() {
            return Err(Code::Usage.because("the input has no line with a key and a value"));
        }
        match self.store(shape)? {
            Store::Log(log) => skip_to(log, first.min(next), next),
            Store::Objects(it) => Ok(it.skip_to(next)?),
            _ => Ok(()),
        }
    }
}

/// A log with no records starts at `first`, as the dumped one did. Any other keeps what it has.
fn skip_to(log: &Log, first: u64, seq: u64) -> Result {
    if first > log.len() && log.first() == log.len() {
        lanetrie::raw::start_log_at(log, first)?;
    }
    if seq.saturating_sub(log.len()) > WIDEST_GAP {
        return Err(Code::Usage
            .because(format!("{seq} is far beyond the log's next number, {}", log.len())));
    }
    Ok(log.skip_to(seq)?)
}

fn digest(bytes: impl Read) -> io::Result<blake3::Hash> {
    Ok(blake3::Hasher::new().update_reader(bytes)?.finalize())
}

/// Fails at the end unless the bytes had the `wanted` digest, so that the put leaves nothing.
struct Checked<R> {
    value: R,
    hasher: blake3::Hasher,
    wanted: Digest,
}

impl<R: Read> Read for Checked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.value.read(buffer)?;
        self.hasher.update(&buffer[..len]);
        if len == 0 && !buffer.is_empty() && self.hasher.finalize() != *self.wanted.as_bytes() {
            return Err(io::Error::other(
                Code::Usage.because("the value does not have that digest"),
            ));
        }
        Ok(len)
    }
}
