//! A store of any type.

use std::io::{BufRead, Cursor};
use std::path::Path;
use std::time::{Duration, SystemTime};

use lanetrie::raw::{RawIndex, RawSlotStore, inspect};
use lanetrie::{
    Compaction, ContentStore, Durability, Keyspace, KvStore, Log, ObjectStore, Options, Recovery,
};

use crate::args::Type;
use crate::failure::{Code, Failure, Result, bad};
use crate::interrupt;
use crate::key::Key;
use crate::output::say;

/// A type, with its key and value sizes where they are fixed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub kind: Type,
    pub sizes: Option<(usize, usize)>,
}

impl Shape {
    pub fn at(dir: &Path) -> Result<Self> {
        if crate::remote::url(dir).is_some() {
            // The URL is not repeated, as a key may have been typed into it.
            return Err(bad(
                "this needs a store's folder, not a URL; `lanetrie restore` makes one",
            ));
        }
        let schema = inspect(dir)?;
        let unknown =
            || Code::Other.because(format!("this command does not know a {}", schema.kind));
        let (kind, sizes) =
            (Type::of(schema.kind).ok_or_else(unknown)?, (schema.key_size, schema.value_size));
        Ok(Self { kind, sizes: kind.is_sized().then_some((sizes.0.into(), sizes.1.into())) })
    }

    /// The shape of the store in `dir`, which must agree with `wanted`, or if there is none, `wanted`.
    pub fn for_writing(dir: &Path, wanted: Option<Self>) -> Result<Self> {
        match (Self::at(dir), wanted) {
            (Err(failure), None) if failure.code == Code::NotFound => {
                Err(failure.code.because(format!("{failure}; give --type to create one")))
            }
            (Err(failure), Some(wanted)) if failure.code == Code::NotFound => Ok(wanted),
            (Ok(found), Some(wanted))
                if found != (Self { sizes: wanted.sizes.or(found.sizes), ..wanted }) =>
            {
                Err(bad(format!("{} has {found}, not {wanted}", dir.display())))
            }
            (found, _) => found,
        }
    }

    /// Fails if a keyspace is named, and this type has none.
    pub fn with_keyspace(self, name: &str) -> Result<Self> {
        if name.is_empty() || self.kind == Type::Kv { Ok(self) } else { Err(no_keyspaces()) }
    }

    pub fn check(self, key: &[u8], value: Option<&[u8]>) -> Result {
        if self.kind == Type::Kv && key.len() > KvStore::MAX_KEY {
            let limit = KvStore::MAX_KEY;
            return Err(bad(format!("the key is longer than the limit of {limit} bytes")));
        }
        let Some((key_size, value_size)) = self.sizes else { return Ok(()) };
        for (what, bytes, size) in [("key", Some(key), key_size), ("value", value, value_size)] {
            if let Some(len) = bytes.map(<[u8]>::len).filter(|len| *len != size) {
                let wanted = format!("this store's have {size}, which is {} hex digits", size * 2);
                return Err(bad(format!("the {what} has {len} bytes, but {wanted}")));
            }
        }
        Ok(())
    }

    /// The most bytes in a value that is held in memory.
    pub fn longest_value(self) -> usize {
        if self.kind.is_sized() { 512 } else { KvStore::MAX_VALUE }
    }
}

fn no_keyspaces() -> Failure {
    bad("only a kv store has keyspaces")
}

impl std::fmt::Display for Shape {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "type={}", self.kind)?;
        self.sizes.map_or(Ok(()), |(key, value)| write!(f, " key-size={key} value-size={value}"))
    }
}

pub type Bytes = Box<dyn BufRead>;

fn bytes(value: impl AsRef<[u8]> + 'static) -> Bytes {
    Box::new(Cursor::new(value))
}

pub enum Store {
    Index(RawIndex),
    Log(Log),
    /// With the keyspace that keys are looked for in.
    Kv(KvStore, Keyspace),
    Objects(ObjectStore),
    Content(ContentStore),
    Slots(RawSlotStore),
}

pub type Items<'a, T> = Box<dyn Iterator<Item = lanetrie::Result<(Key, T)>> + 'a>;

impl Store {
    fn open(dir: &Path, shape: Shape, options: Options) -> Result<Self> {
        let (key, value) = shape.sizes.unwrap_or_default();
        Ok(match shape.kind {
            Type::Index => Self::Index(RawIndex::create(dir, key, value, options)?),
            Type::Log => Self::Log(Log::open_with(dir, options)?),
            Type::Kv => {
                let store = KvStore::open_with(dir, options)?;
                let unnamed = store.keyspace("")?;
                Self::Kv(store, unnamed)
            }
            Type::Objects => Self::Objects(ObjectStore::open_with(dir, options)?),
            Type::Content => Self::Content(ContentStore::open_with(dir, options)?),
            Type::Slots => Self::Slots(RawSlotStore::create(dir, key, value, options)?),
        })
    }

    pub fn read(dir: &Path) -> Result<(Self, Shape)> {
        let shape = Shape::at(dir)?;
        Ok((Self::open(dir, shape, Options::new().read_only(true))?, shape))
    }

    pub fn read_in(dir: &Path, keyspace: &str) -> Result<(Self, Shape)> {
        let (mut store, shape) = Self::read(dir)?;
        store.select(keyspace)?;
        Ok((store, shape))
    }

    /// Nothing is synced before [`Self::close`], so from here on Ctrl-C leaves time for that.
    pub fn write(dir: &Path, shape: Shape, wait: Duration) -> Result<Self> {
        let options = Options::new().durability(Durability::OnFlush).lock_timeout(wait);
        let store = Self::open(dir, shape, options)?;
        interrupt::defer();
        if let Some(Recovery { kept, torn, lost, problems, .. }) = store.as_dyn().recovery() {
            problems.iter().for_each(say);
            say(format_args!(
                "recovered {}: {kept} kept, {torn} half-written ones dropped, {lost} lost",
                dir.display()
            ));
        }
        Ok(store)
    }

    pub fn repair(dir: &Path) -> Result<Recovery> {
        Ok(match Shape::at(dir)?.kind {
            Type::Index => RawIndex::repair(dir),
            Type::Log => Log::repair(dir),
            Type::Kv => KvStore::repair(dir),
            Type::Objects => ObjectStore::repair(dir),
            Type::Content => ContentStore::repair(dir),
            Type::Slots => RawSlotStore::repair(dir),
        }?)
    }

    /// Compacts all, or a `part` of so many live bytes.
    pub fn compact(&self, part: Option<u64>) -> Result<Compaction> {
        Ok(match (self, part) {
            (Self::Kv(it, _), Some(bytes)) => it.compact_part(bytes),
            (Self::Kv(it, _), None) => it.compact(),
            (Self::Objects(it), Some(bytes)) => it.compact_part(bytes),
            (Self::Objects(it), None) => it.compact(),
            (Self::Content(it), Some(bytes)) => it.compact_part(bytes),
            (Self::Content(it), None) => it.compact(),
            _ => Ok(Compaction::default()),
        }?)
    }

    pub fn close(self) -> Result {
        Ok(match self {
            Self::Index(it) => it.close(),
            Self::Log(it) => it.close(),
            Self::Kv(it, _) => it.close(),
            Self::Objects(it) => it.close(),
            Self::Content(it) => it.close(),
            Self::Slots(it) => it.close(),
        }?)
    }

    pub fn as_dyn(&self) -> &dyn lanetrie::Store {
        match self {
            Self::Index(it) => it,
            Self::Log(it) => it,
            Self::Kv(it, _) => it,
            Self::Objects(it) => it,
            Self::Content(it) => it,
            Self::Slots(it) => it,
        }
    }

    /// Makes `name` the keyspace that keys are looked for in. A writer creates it if there is none.
    pub fn select(&mut self, name: &str) -> Result {
        match self {
            Self::Kv(store, space) => *space = store.keyspace(name)?,
            _ if name.is_empty() => {}
            _ => return Err(no_keyspaces()),
        }
        Ok(())
    }

    /// The same, but it creates none.
    pub fn select_existing(&mut self, name: &str) -> Result {
        if !name.is_empty() && !self.keyspaces()?.iter().any(|it| it == name) {
            return Err(Code::NotFound.because(format!("there is no keyspace {name:?}")));
        }
        self.select(name)
    }

    pub fn keyspaces(&self) -> Result<Vec<String>> {
        Ok(if let Self::Kv(it, _) = self { it.keyspaces()? } else { Vec::new() })
    }

    /// How many items there are.
    pub fn count(&self) -> u64 {
        match self {
            Self::Log(it) => it.len().saturating_sub(it.first()),
            Self::Kv(_, it) => it.len(),
            _ => self.as_dyn().len(),
        }
    }

    /// A key of another type's kind finds nothing.
    pub fn get(&self, key: &Key) -> lanetrie::Result<Option<Bytes>> {
        Ok(match (self, key) {
            (Self::Index(it), Key::Bytes(key)) => it.get(key)?.map(bytes),
            (Self::Log(it), Key::Number(seq)) => it.get(*seq)?.map(bytes),
            (Self::Kv(_, it), Key::Bytes(key)) => it.get(key)?.map(bytes),
            (Self::Objects(it), Key::Number(id)) => it.get(*id)?.map(|it| Box::new(it) as _),
            (Self::Content(it), Key::Digest(digest)) => it.get(digest)?.map(|it| Box::new(it) as _),
            (Self::Slots(it), Key::Bytes(key)) => it.get(key)?.map(bytes),
            _ => None,
        })
    }

    /// Each key with the size of its value.
    pub fn list(&self) -> Items<'_, u64> {
        let sized = |(key, value): (_, Vec<u8>)| (Key::Bytes(key), value.len() as u64);
        match self {
            Self::Index(it) => boxed(it.iter(), sized),
            Self::Log(it) => {
                boxed(it.iter_from(0), |(seq, it)| (Key::Number(seq), it.len() as u64))
            }
            Self::Kv(_, it) => boxed(it.list(), |(key, len)| (Key::Bytes(key.to_vec()), len)),
            Self::Objects(it) => boxed(it.list(), |(id, len)| (Key::Number(id), len)),
            Self::Content(it) => boxed(it.list(), |(digest, len)| (Key::Digest(digest), len)),
            Self::Slots(it) => boxed(it.iter(), sized),
        }
    }

    /// Each key with its value, and when that expires.
    pub fn items(&self) -> Items<'_, (Bytes, Option<SystemTime>)> {
        let pair = |(key, value): (_, Vec<u8>)| (Key::Bytes(key), (bytes(value), None));
        let fetch = |(key, _)| Ok(self.get(&key)?.map(|value| (key, (value, None))));
        match self {
            Self::Index(it) => boxed(it.iter(), pair),
            Self::Log(it) => {
                boxed(it.iter_from(0), |(seq, record)| (Key::Number(seq), (bytes(record), None)))
            }
            Self::Kv(_, it) => {
                boxed(lanetrie::raw::iter_with_deadlines(it), |((key, value), expires)| {
                    (Key::Bytes(key.to_vec()), (bytes(value), expires))
                })
            }
            Self::Slots(it) => boxed(it.iter(), pair),
            _ => Box::new(self.list().filter_map(move |listed| listed.and_then(fetch).transpose())),
        }
    }
}

fn boxed<'a, A, T>(
    items: impl Iterator<Item = lanetrie::Result<A>> + 'a,
    convert: impl Fn(A) -> (Key, T) + 'a,
) -> Items<'a, T> {
    Box::new(items.map(move |item| item.map(&convert)))
}
