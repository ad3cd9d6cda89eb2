//! Opening and creating a store's folder.
//!
//! The header is the first file made. So a folder with other files of ours but no header has lost
//! it, and is never taken for an empty store.

use std::path::Path;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;

use super::{FileName, Folder, HEADER, Identity, Role, Schema, State, parse_names, same};
use crate::error::{Error, Result};
use crate::sys::{self, Access, Dir, File, TEMP_SUFFIX, WriterLock};

const UNFINISHED: FileName = Role::Unfinished.file(0);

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

impl Folder {
    pub(crate) fn open(path: &Path, schema: Schema, intent: Intent) -> Result<Self> {
        let dir = Dir::at(path)?;
        let creates = matches!(intent, Intent::Create | Intent::Backup(_));
        if creates {
            dir.create()?;
        } else if parse_names(&dir.list()?).is_empty() {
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
        let (header, identity, state) = match read_header(&dir, schema, access) {
            Err(Error::Damaged(damage)) if intent == Intent::Repair => {
                // Any of the files may be of a later format, which the lost header would have said.
                let all: Vec<_> = identities(&dir, &files).collect::<Result<_>>()?;
                let identity = *all.first().ok_or(Error::Damaged(damage))?;
                identity.schema.check(schema, dir.path())?;
                write_header(&dir, &identity)?;
                read_header(&dir, schema, access)?
            }
            result => result?,
        };
        // Else a header from another store would show only later, as some other fault.
        if let Some(other) = identities(&dir, files.get(1..).unwrap_or_default()).next() {
            same(header.path(), "store id", identity.id_text(), other?.id_text())?;
        }
        if let Intent::Backup(source) = intent {
            source.check_kin(&identity, header.path())?;
        }
        if access == Access::Write {
            remove_temporaries(&dir, &names)?;
            if !state.clean {
                // The last writer may have died between a change and its sync.
                header.write_at(&state.encode(), super::STAMP_LEN as u64)?;
                header.sync()?;
                dir.sync()?;
            }
        }
        let writing = AtomicBool::new(access == Access::Write && !state.clean);
        Ok(Self { dir, identity, header, state: Mutex::new(state), writing, lock })
    }

    /// What the header says, or if that is damaged, any other file.
    pub(crate) fn schema_at(path: &Path) -> Result<Schema> {
        let dir = Dir::at(path)?;
        let files = parse_names(&dir.list()?);
        if files.is_empty() {
            return Err(Error::NoStore { path: dir.path().to_owned() });
        }
        let header = dir.open(&HEADER.to_string(), Access::Read);
        match header.and_then(|header| Identity::read(&header, HEADER)) {
            Err(damage @ Error::Damaged(_)) => identities(&dir, &files).next().ok_or(damage)?,
            identity => identity,
        }
        .map(|identity| identity.schema)
    }

    /// Comes after a repair that lost data, of which earlier backups may now hold the only copy.
    pub(crate) fn note_loss(&self) -> Result<()> {
        let [loss] = sys::random()?;
        self.save(|state| state.loss = loss)
    }

    /// Refuses to update a backup from a `source` that has lost data since.
    pub(crate) fn begin_backup(&self, source: Option<&Self>) -> Result<()> {
        let loss = source.map_or(Ok(0), |source| source.read_state().map(|state| state.loss))?;
        if self.state().loss == loss {
            return Ok(());
        }
        if self.files()?.contains(&UNFINISHED) {
            return self.save(|state| state.loss = loss);
        }
        let cause = "it may hold data that a repair has given up since";
        Err(Error::Diverged { path: self.path().to_owned(), cause })
    }

    /// Declares a backup whole.
    pub(crate) fn finish_backup(&self) -> Result<()> {
        self.remove(UNFINISHED)?;
        self.dir.sync()
    }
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

fn read_header(dir: &Dir, schema: Schema, access: Access) -> Result<(File, Identity, State)> {
    let header = dir.open(&HEADER.to_string(), access)?;
    let identity = Identity::read(&header, HEADER)?;
    identity.schema.check(schema, header.path())?;
    let state = State::read(&header)?;
    Ok((header, identity, state))
}

/// What each sound stamp among `files` says. One of a later format is an error.
fn identities(dir: &Dir, files: &[FileName]) -> impl Iterator<Item = Result<Identity>> {
    files
        .iter()
        .map(|&name| Identity::read(&dir.open(&name.to_string(), Access::Read)?, name))
        .filter(|stamp| matches!(stamp, Ok(_) | Err(Error::Unsupported { .. })))
}

fn remove_temporaries(dir: &Dir, names: &[String]) -> Result<()> {
    names
        .iter()
        .filter(|name| name.strip_suffix(TEMP_SUFFIX).and_then(FileName::parse).is_some())
        .try_for_each(|name| dir.remove(name))
}
