//! Backups in S3 and other object storage. This needs the feature `s3`.
//!
//! ```
//! use std::sync::Arc;
//!
//! use lanetrie::Index;
//! use lanetrie::remote::{Remote, object_store};
//!
//! # let dir = tempfile::tempdir()?;
//! # let (live, restored) = (dir.path().join("live"), dir.path().join("restored"));
//! let index = Index::<u64, u64>::open(&live)?;
//! index.insert(1, 2)?;
//!
//! // For S3: `Remote::from_url("s3://bucket/chunks")?`
//! let remote = Remote::new(Arc::new(object_store::memory::InMemory::new()), "chunks")?;
//! remote.backup(&index)?;
//! remote.restore(&restored)?;
//! assert_eq!(Index::<u64, u64>::open(&restored)?.get(&1)?, Some(2));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! `docs/remote.md` says what each type uploads, and what to do after a fault.

mod backup;
mod restore;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

pub use object_store;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::{ClientConfigKey, ObjectStore};

use crate::archive::{Bucket, Manifest};
use crate::durable::Store;
use crate::error::Result;
use crate::folder::Schema;
use crate::report::{Backup, Report};

/// A prefix in a bucket, which holds the last few backups of one store.
///
/// All calls block, and none panics inside an async runtime. Their requests run on two threads that
/// the first call starts, and that stay. Each request is tried again as the `ObjectStore`'s own settings
/// say. No error quotes a key, a token or the server's answer.
#[derive(Clone)]
pub struct Remote {
    bucket: Bucket,
    keep: usize,
}

/// One backup at a [`Remote`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupInfo {
    /// The first is 1, and each later one has the next.
    pub number: u64,
    /// When it was finished, by the clock of the machine that made it.
    pub time: SystemTime,
    /// The store's type.
    pub schema: Schema,
    /// The store's `len` at about that time.
    pub len: u64,
    /// What a restore downloads. Backups share most of that with each other.
    pub bytes: u64,
}

impl Remote {
    /// The objects below `prefix` in any storage that has conditional puts. Nothing is asked of it yet.
    ///
    /// # Errors
    ///
    /// [`Io`](crate::Error::Io) if `prefix` has an empty part, `.` or `..`.
    pub fn new(store: Arc<dyn ObjectStore>, prefix: &str) -> Result<Self> {
        Ok(Self { bucket: Bucket::new(store, "remote:/", prefix)?, keep: 5 })
    }

    /// The place that a URL such as `s3://bucket/prefix` names. All settings come from the environment:
    /// `AWS_ACCESS_KEY_ID`, `AWS_SECRET_ACCESS_KEY`, `AWS_REGION`, `AWS_ENDPOINT_URL`, `AWS_ALLOW_HTTP`,
    /// and the others that [`AmazonS3Builder::from_env`] reads.
    ///
    /// # Errors
    ///
    /// [`Io`](crate::Error::Io) if the URL or a setting is not valid.
    pub fn from_url(url: &str) -> Result<Self> {
        let rest = url.strip_prefix("s3://").unwrap_or_default();
        let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        if name.is_empty()
            || !name.bytes().all(|it| it.is_ascii_alphanumeric() || b"-._".contains(&it))
        {
            // It is not quoted, as it may have a key in it.
            let cause = std::io::Error::other("it must have the form s3://bucket/prefix");
            return Err(Bucket::bad_address("this URL", &cause));
        }
        let root = format!("s3://{name}");
        let mut builder = AmazonS3Builder::from_env().with_bucket_name(name);
        // In the usual 30 seconds, a slow line would finish none of the chunks that share it.
        if std::env::var_os("AWS_TIMEOUT").is_none() {
            builder =
                builder.with_config(AmazonS3ConfigKey::Client(ClientConfigKey::Timeout), "5m");
        }
        check_settings(&builder).map_err(|cause| Bucket::bad_address(&root, &cause))?;
        let store = builder.build();
        let store = Arc::new(store.map_err(|error| Bucket::bad_address(&root, &error))?);
        Ok(Self { bucket: Bucket::new(store, &root, prefix)?, keep: 5 })
    }

    /// How many backups are left after each [`backup`](Self::backup): at least 1, and by default 5.
    #[must_use]
    pub fn keep(self, count: usize) -> Self {
        Self { keep: count.max(1), ..self }
    }

    /// Has `report` told the size of each object that has been sent or fetched. It is called from other
    /// threads, and must not block.
    #[must_use]
    pub fn on_progress(mut self, report: impl Fn(u64) + Send + Sync + 'static) -> Self {
        self.bucket.on_progress = Arc::new(report);
        self
    }

    /// Makes a backup that holds at least all that was written to `store` before this call, while reads
    /// and writes go on. A read-only handle will do.
    ///
    /// Only what the last backup lacks is uploaded. Afterwards the oldest backups beyond
    /// [`keep`](Self::keep) are removed, with all that no other needs. If the call fails, the earlier backups
    /// are whole, and the next call goes on with what has arrived. Of two calls at once, the slower starts again.
    ///
    /// # Errors
    ///
    /// [`Mismatch`](crate::Error::Mismatch) if the prefix holds another store's backups, and
    /// [`Diverged`](crate::Error::Diverged) as for a backup to a folder. [`Damaged`](crate::Error::Damaged) if the
    /// store or the last manifest is, and [`Io`](crate::Error::Io) if a request fails.
    pub fn backup(&self, store: &dyn Store) -> Result<Backup> {
        backup::back_up(&self.bucket, self.keep, store)
    }

    /// The backups that there are, oldest first.
    ///
    /// # Errors
    ///
    /// [`Damaged`](crate::Error::Damaged) if a manifest is.
    pub fn backups(&self) -> Result<Vec<BackupInfo>> {
        let info = |number| {
            let Manifest { identity, time, len, bytes, .. } = Manifest::read(&self.bucket, number)?;
            let time = SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(time));
            Ok(BackupInfo {
                number,
                time: time.unwrap_or(SystemTime::UNIX_EPOCH),
                schema: identity.schema,
                len,
                bytes,
            })
        };
        backup::latest(&self.bucket)?.into_iter().flat_map(|latest| latest.kept).map(info).collect()
    }

    /// Makes the folder `dir` a closed store that holds the latest backup. Every byte is checked on the way.
    /// Until that has succeeded the folder does not open, and another restore starts it over.
    ///
    /// # Errors
    ///
    /// [`NoStore`](crate::Error::NoStore) if there is no backup, and [`Damaged`](crate::Error::Damaged) if an
    /// object is missing, cut or changed. [`Io`](crate::Error::Io), with the kind `AlreadyExists`, if `dir` holds a store.
    pub fn restore(&self, dir: impl AsRef<Path>) -> Result<()> {
        restore::restore(&self.bucket, None, dir.as_ref())
    }

    /// As [`restore`](Self::restore), for the backup with this [`number`](BackupInfo::number).
    pub fn restore_number(&self, number: u64, dir: impl AsRef<Path>) -> Result<()> {
        restore::restore(&self.bucket, Some(number), dir.as_ref())
    }

    /// Downloads and checks each object that any of the backups needs, and counts the sound ones.
    ///
    /// # Errors
    ///
    /// [`NoStore`](crate::Error::NoStore) if there is no backup. Damage is listed in the report.
    pub fn verify(&self) -> Result<Report> {
        restore::verify(&self.bucket)
    }
}

/// The client would panic on these when it signs a request.
fn check_settings(builder: &AmazonS3Builder) -> std::io::Result<()> {
    use AmazonS3ConfigKey::{AccessKeyId, DefaultRegion, Endpoint, Region, S3Endpoint, Token};
    for key in [AccessKeyId, Token, Region, DefaultRegion, Endpoint, S3Endpoint] {
        let Some(value) = builder.get_config_value(&key) else { continue };
        let is_url = ["http://", "https://"].iter().any(|it| value.to_lowercase().starts_with(it));
        let flaw = if !value.bytes().all(|byte| byte.is_ascii_graphic()) {
            "has a space, a line break or a character that is not ASCII"
        } else if matches!(key, Endpoint | S3Endpoint) && !is_url {
            "must begin with https:// or http://"
        } else {
            continue;
        };
        let name =
            if key == Endpoint { "AWS_ENDPOINT_URL".into() } else { key.as_ref().to_uppercase() };
        return Err(std::io::Error::other(format!("{name} {flaw}")));
    }
    Ok(())
}

impl std::fmt::Debug for Remote {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Remote")
            .field("path", &self.bucket.path())
            .field("keep", &self.keep)
            .finish()
    }
}
