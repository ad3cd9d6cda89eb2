//! A backup as objects in a bucket. The engines give and take records; this knows how those are stored.
//!
//! A backup is a *manifest*, which names the chunks of a *catalog*, which names the chunks of each
//! *stream* of records. A *chunk* is an object that is named by its hash and never changes.
//!
//! | Module | Job |
//! |---|---|
//! | `bucket`, `redact` | Blocking calls on an `ObjectStore`, and errors without secrets |
//! | `catalog`, `manifest` | What lies in the objects |
//! | `upload`, `pairs` | Storing what the last backup lacks |
//! | `download` | Reading the chunks in order, several at a time |

mod bucket;
mod catalog;
mod download;
mod manifest;
mod pairs;
mod redact;
mod upload;

pub(crate) use bucket::Bucket;
pub(crate) use catalog::{Chunk, Entry, Stream};
pub(crate) use download::Download;
pub(crate) use manifest::Manifest;
pub(crate) use upload::Upload;

use crate::error::Result;
use crate::folder::{Identity, Origin};

/// An engine, as the source of a backup.
pub(crate) trait Export {
    fn identity(&self) -> Identity;

    /// Where it stands now, which is made durable.
    fn origin(&self) -> Result<Origin>;

    /// Stores all that it holds, and returns the streams in the order in which a restore needs them.
    fn export(&self, upload: &mut Upload) -> Result<Vec<Stream>>;
}

/// Lets the sealed trait `Store` give an [`Export`], which stays private.
pub struct Source<'a>(pub(crate) &'a dyn Export);

impl std::fmt::Debug for Source<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Source")
    }
}
