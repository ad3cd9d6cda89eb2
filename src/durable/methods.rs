//! The methods that every type has, written once so that they behave the same.

/// For a type `{ engine: Handle<E> }`, or with that in an `Arc`, with constants `DURABILITY` and `CREATES`, and a function
/// `start(Dir, Intent, &Options) -> Result<E>`. `E` has `len`, `verify`, `backup` and `recovery`.
macro_rules! common_methods {
    () => {
        /// Opens the store in the folder `dir` for writing. It is recovered if its last writer
        /// did not close it, or a derived file is missing. Otherwise no keys or records are read. If there is none it is
        /// created, except by the types in [`raw`](crate::raw), which would not know its sizes.
        ///
        /// # Errors
        ///
        /// [`Locked`](crate::Error::Locked) if it has a writer and no
        /// [`lock_timeout`](crate::Options::lock_timeout) lets it wait,
        /// [`Mismatch`](crate::Error::Mismatch) if it has another type or other sizes,
        /// [`Unsupported`](crate::Error::Unsupported) if it has a later format, and
        /// [`Damaged`](crate::Error::Damaged) if files or synced data are missing.
        pub fn open(dir: impl AsRef<std::path::Path>) -> crate::Result<Self> {
            Self::open_with(dir, crate::Options::new())
        }

        /// Opens the store for reading, and creates and changes nothing. The handle sees what a
        /// writer in another process writes, and never holds that writer back.
        ///
        /// # Errors
        ///
        /// [`NoStore`](crate::Error::NoStore) if there is none, and
        /// [`NeedsRecovery`](crate::Error::NeedsRecovery) if it was not closed and has no writer.
        /// Reads may give that error too, while a new writer recovers it.
        pub fn open_read_only(dir: impl AsRef<std::path::Path>) -> crate::Result<Self> {
            Self::open_with(dir, crate::Options::new().read_only(true))
        }

        /// Opens the store with other than the default [`Options`](crate::Options).
        ///
        /// # Errors
        ///
        /// Those of [`open`](Self::open) or [`open_read_only`](Self::open_read_only), and
        /// [`NoStore`](crate::Error::NoStore) if there is none and the options forbid creating one.
        pub fn open_with(
            dir: impl AsRef<std::path::Path>,
            options: crate::Options,
        ) -> crate::Result<Self> {
            let intent = options.intent();
            let engine = Self::start(
                crate::sys::Dir::open(dir.as_ref(), Self::CREATES && intent.creates())?
                    .with_lock_timeout(options.lock_timeout),
                intent,
                &options,
            )?;
            if let Some(recovery) = engine.recovery() {
                recovery.log(dir.as_ref());
            }
            let durability = options.durability_or(Self::DURABILITY);
            Ok(Self { engine: crate::durable::Handle::new(engine, durability)?.into() })
        }

        /// Mends a damaged store in place: keeps all that is intact, and says what was lost. It
        /// reads every file, and is safe to interrupt.
        ///
        /// # Errors
        ///
        /// [`Locked`](crate::Error::Locked) if it has a writer. A file of another store is a
        /// [`Mismatch`](crate::Error::Mismatch), and one of a later format is
        /// [`Unsupported`](crate::Error::Unsupported); neither is changed.
        pub fn repair(dir: impl AsRef<std::path::Path>) -> crate::Result<crate::Recovery> {
            let intent = crate::folder::Intent::Repair;
            let engine =
                Self::start(intent.open_dir(dir.as_ref())?, intent, &crate::Options::new())?;
            let recovery = engine.recovery().cloned().unwrap_or_default();
            let folder =
                crate::durable::Durable::folder(&engine).filter(|_| recovery.may_have_lost());
            folder.map_or(Ok(()), crate::folder::Folder::note_loss)?;
            crate::durable::Durable::close(&engine).map(|()| recovery)
        }

        /// What recovery did, if this handle's open had to recover the store.
        pub fn recovery(&self) -> Option<&crate::Recovery> {
            self.engine.opened().recovery()
        }

        /// The number of keys, records or objects. Writes that are under way may be counted. For a
        /// log it is the next record's number, so trimmed, skipped and lost records count too.
        pub fn len(&self) -> u64 {
            self.engine.reading_or_last().len()
        }

        /// Whether [`len`](Self::len) is zero.
        pub fn is_empty(&self) -> bool {
            self.len() == 0
        }

        /// Makes every write that has returned durable, while reads and writes go on. Threads
        /// that flush at the same time share a sync.
        ///
        /// # Errors
        ///
        /// After a sync has failed, this and all writes give
        /// [`Poisoned`](crate::Error::Poisoned) until the store is reopened.
        pub fn flush(&self) -> crate::Result<()> {
            self.engine.flush()
        }

        /// Reads and checks all live data, while reads and writes go on. Damage is listed in the
        /// report; an error means that the check itself could not be made.
        pub fn verify(&self) -> crate::Result<crate::Report> {
            self.engine.reading()?.verify()
        }

        /// Makes the folder `dest` a durable, closed store that holds at least all that was
        /// written before this call, while reads and writes go on.
        ///
        /// An earlier backup of this store in `dest` gets what it lacks, and stays usable if this
        /// one is interrupted. What it has already is not checked; [`verify`](Self::verify) it for that.
        ///
        /// # Errors
        ///
        /// [`Mismatch`](crate::Error::Mismatch) if `dest` holds another store.
        /// [`Diverged`](crate::Error::Diverged) if it may have the only copy of something that
        /// would be overwritten: it has writes of its own, it is later than the backup or copy that
        /// this store was restored from, or it is from before a [`repair`](Self::repair) that lost
        /// data. Nothing is ever taken out of the backup of an index, so that may have more keys.
        pub fn backup(&self, dest: impl AsRef<std::path::Path>) -> crate::Result<crate::Backup> {
            self.engine.reading()?.backup(dest.as_ref())
        }

        /// Syncs everything and marks the store clean, so that the next open has nothing to
        /// recover. Dropping the handle does the same, but cannot report an error.
        ///
        /// # Errors
        ///
        /// Those of [`flush`](Self::flush). The store is then recovered at its next open.
        pub fn close(self) -> crate::Result<()> {
            self.engine.shut()
        }
    };
}
pub(crate) use common_methods;
