//! Renaming and removing files on Windows as Unix does it, although they are open or mapped.

use std::os::windows::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use super::dir::REMOVED_PREFIX;

const ACCESS_DENIED: i32 = 5;
const SHARING_VIOLATION: i32 = 32;
pub(super) const LOCK_VIOLATION: i32 = 33;

/// Runs `call` again while it fails with one of `codes`, after up to so many `pauses`. The first is a
/// millisecond long, and each is twice the last.
pub(super) fn while_busy(
    codes: &[i32],
    pauses: u32,
    mut call: impl FnMut() -> io::Result<()>,
) -> io::Result<()> {
    for pause in 0..pauses {
        match call() {
            Err(error) if error.raw_os_error().is_some_and(|code| codes.contains(&code)) => {
                std::thread::sleep(Duration::from_millis(1 << pause));
            }
            result => return result,
        }
    }
    call()
}

/// A virus scanner or an indexer may hold a new file for a moment.
pub(super) fn rename(from: &Path, to: &Path) -> io::Result<()> {
    while_busy(&[ACCESS_DENIED, SHARING_VIOLATION], 9, || fs::rename(from, to))
}

/// Windows may refuse to delete a file that is mapped, and may keep the name of one that is open. But
/// it renames both. So the file gives up its name at once, and goes when its last user lets go of it.
pub(super) fn remove(path: &Path) -> io::Result<()> {
    const DELETE: u32 = 0x0001_0000;
    const DELETE_ON_CLOSE: u32 = 0x0400_0000;
    let number = getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?;
    let removed = path.with_file_name(format!("{REMOVED_PREFIX}{number:016x}"));
    rename(path, &removed)?;
    if fs::remove_file(&removed).is_err() {
        // If this fails too, the next writer finds the file.
        let _ = fs::File::options().access_mode(DELETE).custom_flags(DELETE_ON_CLOSE).open(removed);
    }
    Ok(())
}
