//! Opening and creating a store's folder.
//!
//! The header is the first file made. So a folder with other files of ours but no header has lost
//! it, and is never taken for an empty store.

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{FileName, Folder, HEADER, Identity, Role, Schema, State, Version, parse_names, same};
use crate::error::{Error, Result};
use crate::memory::Budget;
use crate::sys::{Access, Dir, File, TEMP_SUFFIX, WriterLock};

pub(super) const UNFINISHED: FileName = Role::Unfinished.file(0);

/// Why a folder is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Intent {
    Read,
    /// To write, creating the store if there is none.
    Create,
    /// To write a store that exists.
    Write,
    /// To mend a store that exists. A lost header is rebuilt from another file's stamp.
    Repair,
    /// To write a backup. A new one gets this identity; an old one must have its seeds.
    Backup(Identity),
}

impl Intent {
    pub(crate) fn creates(self) -> bool {
        matches!(self, Self::Create | Self::Backup(_))
    }

    /// Opens the folder at `path`, and creates it if a store may be created.
    pub(crate) fn open_dir(self, path: &Path) -> Result<Dir> {
        Dir::open(path, self.creates())
    }
}

impl Folder {
    pub(crate) fn open(
        dir: Dir,
        schema: Schema,
        intent: Intent,
        budget: Arc<Budget>,
    ) -> Result<Self> {
        let creates = intent.creates();
        if !creates && parse_names(&dir.list()?).is_empty() {
            return Err(Error::NoStore { path: dir.path().to_owned() });
        }
        let (access, lock) = match intent {
            Intent::Read => (Access::Read, None),
            _ => (Access::Write, Some(WriterLock::take(&dir)?)),
        };
        let names = dir.list()?;
        let files = parse_names(&names);
        if files.contains(&UNFINISHED) && !matches!(intent, Intent::Backup(_)) {
            return Err(Error::UnfinishedBackup { path: dir.path().to_owned() });
        }
        if creates && files.iter().all(|name| *name == UNFINISHED) {
            create(&dir, schema, intent)?;
        }
        let header_id = dir.file_id(&HEADER.to_string())?;
        let (mut header, identity, version, state) = match read_header(&dir, schema) {
            Err(Error::Damaged(damage)) if intent == Intent::Repair => {
                // Any of the files may be of a later format, which the lost header would have said.
                let all: Vec<_> = identities(&dir, &files).collect::<Result<_>>()?;
                let identity = *all.first().ok_or(Error::Damaged(damage))?;
                identity.schema.check(schema, dir.path())?;
                write_header(&dir, &identity)?;
                read_header(&dir, schema)?
            }
            result => result?,
        };
        // Else a header from another store would show only later, as some other fault.
        if let Some(other) = identities(&dir, files.get(1..).unwrap_or_default()).next() {
            same(header.path(), "store id", identity.id_text(), other?.id_text())?;
        }
        if let Intent::Backup(source) = intent {
            source.check_related(&identity, header.path())?;
        }
        if access == Access::Write {
            remove_temporaries(&dir, &names)?;
            dir.finish_removals(&names);
            header = take_header(&dir, &files)?;
        }
        let folder = Self {
            dir,
            budget,
            size_limit: None,
            identity,
            header,
            header_id,
            needs_migration: (version == Version::One).into(),
            state: Mutex::new(state),
            writing: false.into(),
            in_session: matches!(intent, Intent::Backup(_)).into(),
            lock,
        };
        // The last writer may have died between a change and its sync. A repair writes files
        // before it saves the state, and the header must be the first in a new format.
        let migrates = intent == Intent::Repair && version == Version::One;
        if access == Access::Write && (!state.clean || migrates) {
            folder.save(|_| ())?;
            folder.dir.sync()?;
        }
        Ok(folder)
    }

    /// Fails if `dir` holds a store. What an unfinished backup or restore has left there is removed.
    #[cfg(feature = "s3")]
    pub(crate) fn make_way_for_restore(dir: &Dir) -> Result<()> {
        let is_in_the_way = |files: &[FileName]| !files.is_empty() && !files.contains(&UNFINISHED);
        // Also before the lock, which the writer of such a store may have.
        if is_in_the_way(&parse_names(&dir.list()?)) {
            return Err(holds_a_store(dir));
        }
        let (_lock, files) = (WriterLock::take(dir)?, parse_names(&dir.list()?));
        if is_in_the_way(&files) {
            return Err(holds_a_store(dir));
        }
        files
            .iter()
            .filter(|name| **name != UNFINISHED)
            .try_for_each(|name| dir.remove(&name.to_string()))?;
        dir.sync()
    }

    /// Fails if another restore has finished here since [`Self::make_way_for_restore`].
    #[cfg(feature = "s3")]
    pub(crate) fn check_unfinished(&self) -> Result<()> {
        if self.files()?.contains(&UNFINISHED) { Ok(()) } else { Err(holds_a_store(&self.dir)) }
    }

    /// Removes the store's files, if it was closed with nothing in it. Says whether it has.
    #[cfg(feature = "cli")]
    pub(crate) fn remove_if_empty(dir: &Dir) -> Result<bool> {
        let (schema, _lock) = (Self::schema_in(dir)?, WriterLock::take(dir)?);
        let (files, (.., state)) = (parse_names(&dir.list()?), read_header(dir, schema)?);
        if state.len > 0 || !state.clean || state.backup || files.contains(&UNFINISHED) {
            return Ok(false);
        }
        // The header goes last, as it came first.
        files.iter().rev().try_for_each(|name| dir.remove(&name.to_string()))?;
        Ok(true)
    }

    /// What the header says, or if that is damaged, any other file.
    pub(crate) fn schema_in(dir: &Dir) -> Result<Schema> {
        let files = parse_names(&dir.list()?);
        if files.is_empty() {
            return Err(Error::NoStore { path: dir.path().to_owned() });
        }
        let header = dir.open_file(&HEADER.to_string(), Access::Read);
        match header.and_then(|header| Identity::read(&header, HEADER)) {
            Err(damage @ Error::Damaged(_)) => identities(dir, &files).next().ok_or(damage)?,
            identity => identity,
        }
        .map(|identity| identity.schema)
    }
}

#[cfg(feature = "s3")]
fn holds_a_store(dir: &Dir) -> Error {
    let cause = "it holds a store, which a restore never overwrites";
    let source = std::io::Error::new(std::io::ErrorKind::AlreadyExists, cause);
    Error::Io { action: "restore into", path: dir.path().to_owned(), source }
}

/// Opens the header for writing, and binds the handle to it.
fn take_header(dir: &Dir, files: &[FileName]) -> Result<File> {
    let name = HEADER.to_string();
    // Lanes with hard links will be replaced by copies, which readers learn from a new header.
    for lane in files.iter().filter(|file| file.role == Role::Lane) {
        if dir.is_linked(&lane.to_string())? {
            dir.replace_by_copy(&name)?;
            break;
        }
    }
    let header = dir.open_file(&name, Access::Write)?;
    dir.anchor_at(&name, &header)?;
    Ok(header)
}

fn create(dir: &Dir, schema: Schema, intent: Intent) -> Result<()> {
    dir.sync_parents()?;
    let Intent::Backup(identity) = intent else {
        return write_header(dir, &Identity::random(schema)?);
    };
    dir.publish(&UNFINISHED.to_string(), &identity.stamp(UNFINISHED))?;
    write_header(dir, &identity)
}

fn write_header(dir: &Dir, identity: &Identity) -> Result<()> {
    let content = [&identity.stamp(HEADER)[..], &State::default().encode()].concat();
    dir.publish(&HEADER.to_string(), &content).map(drop)
}

fn read_header(dir: &Dir, schema: Schema) -> Result<(File, Identity, Version, State)> {
    let header = dir.open_file(&HEADER.to_string(), Access::Read)?;
    let (identity, version) = Identity::read_with_version(&header, HEADER)?;
    identity.schema.check(schema, header.path())?;
    let state = State::read(&header)?;
    Ok((header, identity, version, state))
}

/// What each sound stamp among `files` says. One of a later format is an error.
fn identities(dir: &Dir, files: &[FileName]) -> impl Iterator<Item = Result<Identity>> {
    files
        .iter()
        .map(|&name| Identity::read(&dir.open_file(&name.to_string(), Access::Read)?, name))
        .filter(|stamp| matches!(stamp, Ok(_) | Err(Error::Unsupported { .. })))
}

fn remove_temporaries(dir: &Dir, names: &[String]) -> Result<()> {
    names
        .iter()
        .filter(|name| name.strip_suffix(TEMP_SUFFIX).and_then(FileName::parse).is_some())
        .try_for_each(|name| dir.remove(name))
}
