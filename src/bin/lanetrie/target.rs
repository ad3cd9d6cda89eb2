//! The store that `put` and `load` write to. It is opened at the first item, which may give a new
//! one its sizes, and a new one that has got nothing is removed again.

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use indicatif::ProgressBar;
use lanetrie::{Digest, Inserted, Log};

use crate::args::Type;
use crate::failure::{Code, Result, bad};
use crate::interrupt;
use crate::key::Key;
use crate::store::{Shape, Store};

/// A wider gap in a log's numbers is taken for a mistake.
const WIDEST_GAP: u64 = 10_000_000;

pub struct Target<'a> {
    pub dir: &'a Path,
    /// What `--type` or a dump's first line asks for.
    pub wanted: Option<Shape>,
    /// What `--keyspace` asks for.
    pub keyspace: &'a str,
    /// The number that an empty log is to start at.
    pub first: u64,
    /// How many items have been stored, or were there already.
    pub stored: u64,
    /// It is hidden while something is said.
    pub bar: ProgressBar,
    wait: Duration,
    /// How many items the store had when it was opened.
    count_before: u64,
    store: Option<(Store, Shape)>,
    /// If the store is new: the folders that were made for it, the innermost first.
    made: Option<Vec<PathBuf>>,
}

impl<'a> Target<'a> {
    pub fn new(dir: &'a Path, kind: Option<Type>, keyspace: &'a str, wait: Duration) -> Self {
        let (wanted, bar) = (kind.map(|kind| Shape { kind, sizes: None }), ProgressBar::hidden());
        Self {
            dir,
            wanted,
            keyspace,
            first: 0,
            stored: 0,
            bar,
            wait,
            count_before: 0,
            store: None,
            made: None,
        }
    }

    pub fn shape(&self) -> Result<Shape> {
        match &self.store {
            Some((_, shape)) => Ok(*shape),
            None => Shape::for_writing(self.dir, self.wanted)?.with_keyspace(self.keyspace),
        }
    }

    pub fn open(&mut self, shape: Shape) -> Result<&mut Store> {
        Ok(match &mut self.store {
            Some((store, _)) => store,
            none => {
                if Shape::at(self.dir).is_err_and(|it| it.code == Code::NotFound) {
                    let missing = |it: &&Path| !it.as_os_str().is_empty() && !it.exists();
                    self.made =
                        Some(self.dir.ancestors().take_while(missing).map(Into::into).collect());
                    interrupt::defer();
                }
                let store = self.bar.suspend(|| Store::write(self.dir, shape, self.wait))?;
                let (store, _) = none.insert((store, shape));
                store.select(self.keyspace)?;
                self.count_before = store.count();
                store
            }
        })
    }

    /// How many of the stored values have taken the place of another, if all were in one keyspace.
    pub fn replaced(&self) -> u64 {
        match &self.store {
            Some((store @ (Store::Kv(..) | Store::Slots(_)), _)) => {
                self.stored.saturating_sub(store.count().saturating_sub(self.count_before))
            }
            _ => 0,
        }
    }

    /// Goes back to the keyspace that was asked for.
    pub fn leave_keyspace(&mut self) -> Result {
        self.store.as_mut().map_or(Ok(()), |(store, _)| store.select(self.keyspace))
    }

    /// Stores `value` under `key`. Under a number or a digest the same bytes may be there already, so
    /// that a load that has stopped can be run again.
    pub fn put(&mut self, key: &Key, value: impl Read, expires: Option<SystemTime>) -> Result {
        match key {
            Key::Bytes(key) => self.put_pair(key, value, expires)?,
            Key::Number(number) => self.put_at(*number, value)?,
            Key::Digest(digest) => self.put_content(digest, value)?,
        }
        self.stored += 1;
        Ok(())
    }

    /// Stores `value` under the key that the store chooses.
    pub fn append(&mut self, value: impl Read) -> Result<Key> {
        let shape = self.shape()?;
        let key = match self.open(shape)? {
            Store::Log(it) => Key::Number(it.append(&read_value(value, shape)?)?),
            Store::Objects(it) => Key::Number(it.put(value)?),
            Store::Content(it) => Key::Digest(it.put(value)?),
            _ => return Err(bad("this type of store needs a KEY")),
        };
        self.stored += 1;
        Ok(key)
    }

    fn put_pair(&mut self, key: &[u8], value: impl Read, expires: Option<SystemTime>) -> Result {
        let mut shape = self.shape()?;
        let value = read_value(value, shape)?;
        shape.sizes = shape.sizes.or(shape.kind.is_sized().then_some((key.len(), value.len())));
        shape.check(key, Some(&value))?;
        match (self.open(shape)?, expires) {
            (Store::Kv(_, it), Some(time)) => Ok(lanetrie::raw::put_until(it, key, &value, time)?),
            (_, Some(_)) => Err(bad("this value expires, which only one in a kv store can")),
            (Store::Kv(_, it), None) => Ok(it.put(key, &value)?),
            (Store::Slots(it), None) => Ok(it.put(key, &value)?),
            (Store::Index(it), None) => match it.insert(key, &value)? {
                Inserted::Existing(old) if old != value => {
                    let (old, why) = (hex::encode(old), "in an index a key keeps its first value");
                    Err(bad(format!("the key already has the value {old}, and {why}")))
                }
                _ => Ok(()),
            },
            _ => Err(bad("this type of store has no keys")),
        }
    }

    fn put_at(&mut self, number: u64, value: impl Read) -> Result {
        let (shape, first) = (self.shape()?, self.first);
        let store = &*self.open(shape)?;
        if let Some(old) = store.get(&Key::Number(number))? {
            return match digest(old)? == digest(value)? {
                true => Ok(()),
                false => Err(bad(format!("the store has other bytes under {number}"))),
            };
        }
        match store {
            Store::Log(log) => {
                let record = read_value(value, shape)?;
                skip_to(log, first.min(number), number)?;
                if log.len() > number {
                    let why = "its records must come in order";
                    return Err(bad(format!("the log is past {number}; {why}")));
                }
                log.append(&record)?;
                Ok(())
            }
            Store::Objects(it) => Ok(it.put_at(number, value)?),
            _ => Err(bad("this type of store takes no such key")),
        }
    }

    fn put_content(&mut self, wanted: &Digest, value: impl Read) -> Result {
        let Store::Content(store) = self.open(self.shape()?)? else {
            return Err(bad("this type of store takes no such key"));
        };
        let mut value = Checked { value, hasher: blake3::Hasher::new(), wanted, differs: false };
        let put = store.put(&mut value);
        if value.differs {
            // Since 0.1, a `list` after such a load shows that it has stored nothing.
            self.made = None;
        }
        put?;
        Ok(())
    }

    /// Makes `next` the least number that the store gives from now on.
    pub fn skip_to(&mut self, next: u64) -> Result {
        let first = self.first;
        match self.open(self.shape()?)? {
            Store::Log(log) => skip_to(log, first.min(next), next),
            Store::Objects(it) => Ok(it.skip_to(next)?),
            _ => Ok(()),
        }
    }

    /// Closes the store, also if the work `has_failed`: what was stored before that is kept.
    pub fn close(self, has_failed: bool) -> Result {
        self.bar.finish_and_clear();
        let closed = self.store.map_or(Ok(()), |(store, _)| store.close());
        if let Some(folders) = self.made.filter(|_| has_failed && self.stored == 0) {
            // Neither call removes anything that another process has put there meanwhile.
            let _ = lanetrie::raw::remove_if_empty(self.dir);
            let _ = folders.iter().try_for_each(std::fs::remove_dir);
        }
        closed
    }
}

/// All that `source` gives, unless that is more than a value of `shape` can have.
fn read_value(source: impl Read, shape: Shape) -> Result<Vec<u8>> {
    let (mut value, limit) = (Vec::new(), shape.longest_value());
    source.take(limit as u64 + 1).read_to_end(&mut value)?;
    if value.len() > limit {
        return Err(bad(format!("the value is longer than the limit of {limit} bytes")));
    }
    Ok(value)
}

/// A log with no records starts at `first`, as the dumped one did. Any other keeps what it has.
fn skip_to(log: &Log, first: u64, seq: u64) -> Result {
    if first > log.len() && log.first() == log.len() {
        lanetrie::raw::start_log_at(log, first)?;
    }
    if seq.saturating_sub(log.len()) > WIDEST_GAP {
        return Err(bad(format!("{seq} is far beyond the log's next number, {}", log.len())));
    }
    Ok(log.skip_to(seq)?)
}

fn digest(bytes: impl Read) -> io::Result<blake3::Hash> {
    Ok(blake3::Hasher::new().update_reader(bytes)?.finalize())
}

/// Fails at the end unless the bytes had the `wanted` digest, so that the put leaves nothing.
struct Checked<'a, R> {
    value: R,
    hasher: blake3::Hasher,
    wanted: &'a Digest,
    differs: bool,
}

impl<R: Read> Read for Checked<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.value.read(buffer)?;
        self.hasher.update(&buffer[..len]);
        if len == 0 && !buffer.is_empty() && self.hasher.finalize() != *self.wanted.as_bytes() {
            self.differs = true;
            return Err(io::Error::other(bad("the value does not have that digest")));
        }
        Ok(len)
    }
}
