//! Stores a folder by content, and restores it byte for byte.
//!
//! ```text
//! cargo run --release --example snapshot -- save <store> <folder>
//! cargo run --release --example snapshot -- restore <store> <digest> <new folder>
//! ```
//!
//! A folder is stored as an object too: a list of names, each with a kind and a digest. So one
//! digest stands for a whole tree, and a second snapshot stores only what has changed. Files, folders
//! and symbolic links are kept, but no owners, permissions or times.

use std::error::Error;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;
use std::process::ExitCode;

use lanetrie::{ContentStore, Digest, Durability, Options};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const USAGE: &str = "usage: snapshot save <store> <folder> | restore <store> <digest> <new folder>";

/// An entry of the list is a kind, 64 hex digits, a name, and a zero byte.
fn save(store: &ContentStore, own: &Path, folder: &Path) -> Result<Digest> {
    let about = |path: &Path, error: io::Error| format!("{}: {error}", path.display());
    let entries = fs::read_dir(folder).map_err(|error| about(folder, error))?;
    let mut entries = entries.collect::<io::Result<Vec<_>>>()?;
    entries.sort_by_key(fs::DirEntry::file_name);
    let mut list = Vec::new();
    for entry in entries.iter().filter(|entry| entry.path() != own) {
        let (kind, digest) = match (entry.file_type()?, entry.path()) {
            (kind, path) if kind.is_dir() => ('d', save(store, own, &path)?),
            (kind, path) if kind.is_file() => {
                ('f', store.put(File::open(&path).map_err(|error| about(&path, error))?)?)
            }
            (kind, path) if kind.is_symlink() => {
                ('l', store.put(fs::read_link(path)?.as_os_str().as_encoded_bytes())?)
            }
            (_, path) => {
                eprintln!("skipped {}: not a file, folder or link", path.display());
                continue;
            }
        };
        list.extend(format!("{kind}{digest}").bytes());
        list.extend(entry.file_name().as_encoded_bytes().iter().chain(&[0]));
    }
    Ok(store.put(&list[..])?)
}

fn restore(store: &ContentStore, kind: u8, digest: &Digest, path: &Path) -> Result<()> {
    let mut object = store.get(digest)?.ok_or(format!("the store has no object {digest}"))?;
    let about = |error: io::Error| format!("{}: {error}", path.display());
    if kind == b'f' {
        io::copy(&mut object, &mut File::create_new(path).map_err(about)?)?;
        return Ok(());
    }
    let mut bytes = Vec::new();
    object.read_to_end(&mut bytes)?;
    if kind == b'l' {
        #[cfg(unix)]
        return Ok(std::os::unix::fs::symlink(name(&bytes), path).map_err(about)?);
        #[cfg(windows)]
        return Ok(std::os::windows::fs::symlink_file(name(&bytes), path).map_err(about)?);
    }
    fs::create_dir(path).map_err(about)?;
    for entry in bytes.split(|byte| *byte == 0).filter(|entry| !entry.is_empty()) {
        let (head, child) = entry.split_at_checked(65).ok_or("that object is not a folder")?;
        let child = name(child);
        if Path::new(&child).file_name() != Some(&child) {
            return Err("that object is not a folder".into());
        }
        restore(store, head[0], &str::from_utf8(&head[1..])?.parse()?, &path.join(child))?;
    }
    Ok(())
}

fn name(bytes: &[u8]) -> OsString {
    #[cfg(unix)]
    return <OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(bytes).into();
    #[cfg(windows)]
    return OsStr::new(&*String::from_utf8_lossy(bytes)).into();
}

fn run() -> Result<()> {
    match &std::env::args_os().skip(1).collect::<Vec<_>>()[..] {
        [command, dir, folder] if command == "save" => {
            let folder =
                fs::canonicalize(folder).map_err(|error| format!("{folder:?}: {error}"))?;
            // One sync at the end, before the digest is given out.
            let store =
                ContentStore::open_with(dir, Options::new().durability(Durability::OnFlush))?;
            let digest = save(&store, &fs::canonicalize(dir)?, &folder)?;
            store.close()?;
            println!("{digest}");
            Ok(())
        }
        [command, dir, digest, folder] if command == "restore" => {
            let digest = digest.to_string_lossy().parse()?;
            restore(&ContentStore::open_read_only(dir)?, b'd', &digest, folder.as_ref())
        }
        _ => Err(USAGE.into()),
    }
}

fn main() -> ExitCode {
    run()
        .inspect_err(|error| eprintln!("snapshot: {error}"))
        .map_or(ExitCode::FAILURE, |()| 0.into())
}
