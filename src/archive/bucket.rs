//! Blocking calls on the objects below one prefix.
//!
//! Requests run on a runtime of our own, and the caller waits on a plain channel. So it makes no
//! difference whether the caller is in a runtime too.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::{Arc, mpsc};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutMode};
use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};
use tokio::task::AbortHandle;

use super::redact::describe;
use crate::error::{Error, Flaw, Result};
use crate::sys::PerProcess;

/// So many chunks are on their way at once.
pub(super) const AT_ONCE: usize = 8;

/// It lasts as long as the process, as the connections that a client keeps depend on it.
static RUNTIME: PerProcess<Option<Runtime>> = PerProcess([const { Mutex::new(None) }; _]);

#[derive(Clone)]
pub(crate) struct Bucket {
    store: Arc<dyn ObjectStore>,
    prefix: Path,
    /// Stands for the prefix in messages.
    label: String,
    pub(crate) on_progress: Arc<dyn Fn(u64) + Send + Sync>,
}

/// A request under way. It is given up when this is dropped.
pub(super) struct Pending<T> {
    answer: mpsc::Receiver<Result<T>>,
    task: AbortHandle,
    path: PathBuf,
}

impl<T> Pending<T> {
    pub(super) fn wait(self) -> Result<T> {
        self.answer.recv().unwrap_or_else(|_| {
            let source =
                io::Error::other("the storage client gave up; check its endpoint and region");
            Err(Error::Io { action: "reach", path: self.path.clone(), source })
        })
    }
}

impl<T> Drop for Pending<T> {
    fn drop(&mut self) {
        self.task.abort();
    }
}

fn failure(action: &'static str, path: PathBuf, error: &object_store::Error) -> Error {
    use object_store::Error::*;
    let kind = match error {
        NotFound { .. } if action == "read" => return Flaw::Missing.at(path, 0),
        NotFound { .. } => ErrorKind::NotFound,
        AlreadyExists { .. } | Precondition { .. } => ErrorKind::AlreadyExists,
        PermissionDenied { .. } | Unauthenticated { .. } => ErrorKind::PermissionDenied,
        NotSupported { .. } | NotImplemented { .. } => ErrorKind::Unsupported,
        _ => ErrorKind::Other,
    };
    Error::Io { action, path, source: io::Error::new(kind, describe(error)) }
}

impl Bucket {
    /// `root` stands for `store` in messages.
    pub(crate) fn new(store: Arc<dyn ObjectStore>, root: &str, prefix: &str) -> Result<Self> {
        let label = format!("{root}/{}", prefix.trim_matches('/')).trim_end_matches('/').to_owned();
        let prefix = Path::parse(prefix).map_err(|error| Self::bad_address(&label, &error))?;
        Ok(Self { store, prefix, label, on_progress: Arc::new(|_| ()) })
    }

    pub(crate) fn bad_address(label: &str, cause: &dyn std::error::Error) -> Error {
        let source = io::Error::new(ErrorKind::InvalidInput, describe(cause));
        Error::Io { action: "use", path: label.into(), source }
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.label.clone().into()
    }

    pub(crate) fn path_of(&self, name: &str) -> PathBuf {
        format!("{}/{name}", self.label).into()
    }

    fn location(&self, name: &str) -> Path {
        self.prefix.parts().chain(name.split('/').map(Into::into)).collect()
    }

    fn start<T: Send + 'static>(
        &self,
        name: &str,
        request: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<Pending<T>> {
        let (path, (sender, answer)) = (self.path_of(name), mpsc::channel());
        let runtime = &mut *RUNTIME.lock();
        let runtime = match runtime {
            Some(runtime) => runtime,
            none => {
                let build = || {
                    let mut builder = Builder::new_multi_thread();
                    builder.worker_threads(2).thread_name("lanetrie-remote").enable_all().build()
                };
                // tokio panics if the system refuses it a thread.
                let built = std::panic::catch_unwind(build)
                    .unwrap_or_else(|_| Err(ErrorKind::WouldBlock.into()));
                let failed =
                    |source| Error::Io { action: "start a thread for", path: path.clone(), source };
                none.insert(built.map_err(failed)?)
            }
        };
        let task = runtime.spawn(async move { _ = sender.send(request.await) }).abort_handle();
        Ok(Pending { answer, task, path })
    }

    pub(super) fn put(&self, name: &str, bytes: Vec<u8>, mode: PutMode) -> Result<Pending<()>> {
        let (this, location, path) = (self.clone(), self.location(name), self.path_of(name));
        self.start(name, async move {
            let len = bytes.len() as u64;
            let put = this.store.put_opts(&location, bytes.into(), mode.into()).await;
            put.map_err(|error| failure("write", path, &error))?;
            (this.on_progress)(len);
            Ok(())
        })
    }

    /// What `check` makes of an object, which is damaged if it has more than `longest` bytes.
    pub(super) fn get<T: Send + 'static>(
        &self,
        name: &str,
        longest: u64,
        check: impl FnOnce(Bytes, PathBuf) -> Result<T> + Send + 'static,
    ) -> Result<Pending<T>> {
        let (this, location, path) = (self.clone(), self.location(name), self.path_of(name));
        self.start(name, async move {
            let failed = |error| failure("read", path.clone(), &error);
            let found = this.store.get(&location).await.map_err(failed)?;
            if found.meta.size > longest {
                return Err(Flaw::Record.at(path, longest));
            }
            let bytes = found.bytes().await.map_err(failed)?;
            (this.on_progress)(bytes.len() as u64);
            check(bytes, path)
        })
    }

    /// What `parse` makes of the name and the size of each object in `folder`, from all pages of the listing.
    pub(super) fn list<T: Send + 'static>(
        &self,
        folder: &str,
        parse: fn(&str, u64) -> Option<T>,
    ) -> Result<Vec<T>> {
        let (store, location, path) =
            (self.store.clone(), self.location(folder), self.path_of(folder));
        let request = async move {
            let (mut objects, mut found) = (store.list(Some(&location)), Vec::new());
            while let Some(object) =
                objects.try_next().await.map_err(|it| failure("list", path.clone(), &it))?
            {
                let name = object.location.as_ref().strip_prefix(location.as_ref());
                found.extend(name.and_then(|name| parse(name.strip_prefix('/')?, object.size)));
            }
            Ok(found)
        };
        self.start(folder, request)?.wait()
    }

    /// Removes objects, up to a thousand with a request where the storage can.
    pub(crate) fn remove(&self, names: impl Iterator<Item = String>) -> Result<()> {
        let locations: Vec<_> = names.map(|name| Ok(self.location(&name))).collect();
        let (store, path) = (self.store.clone(), self.path());
        let request = async move {
            let mut removed = store.delete_stream(stream::iter(locations).boxed());
            while let Some(outcome) = removed.next().await {
                match outcome {
                    Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
                    Err(error) => return Err(failure("remove objects from", path, &error)),
                }
            }
            Ok(())
        };
        self.start("", request)?.wait()
    }
}
