//! An S3 server on loopback, whose objects are files, and whose requests can be made to fail.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hyper::body::Incoming;
use hyper::{Method, Request, Response};
use lanetrie::remote::object_store::aws::AmazonS3Builder;
use lanetrie::remote::object_store::{BackoffConfig, ObjectStore, RetryConfig};
use s3s::service::{S3Service, S3ServiceBuilder};

pub const BUCKET: &str = "bucket";
pub const KEY_ID: &str = "AKIDLANETRIETEST";
pub const SECRET: &str = "a-secret-that-no-message-may-show";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The request is refused with status 503, in words that quote the keys.
    Refused,
    /// It is carried out, and then the connection breaks.
    Unanswered,
}

type Hook = Box<dyn FnMut(&Method, &str) -> Option<Fault> + Send>;

struct Shared {
    service: S3Service,
    hook: Mutex<Hook>,
    /// S3 makes each request atomic, which this server does not.
    turn: tokio::sync::RwLock<()>,
}

pub struct Server {
    pub endpoint: String,
    root: PathBuf,
    shared: Arc<Shared>,
    _runtime: tokio::runtime::Runtime,
}

impl Shared {
    async fn answer(
        &self,
        request: Request<Incoming>,
    ) -> Result<Response<s3s::Body>, &'static str> {
        let (method, path) = (request.method().clone(), request.uri().path().to_owned());
        let fault = tokio::task::block_in_place(|| self.hook.lock().unwrap()(&method, &path));
        if fault == Some(Fault::Refused) {
            let words = format!("<Error><Code>SlowDown</Code><Key>{KEY_ID} {SECRET}</Key></Error>");
            // The body is left unread, so the client must not send its next request after it.
            let refusal = Response::builder().status(503).header("connection", "close");
            return Ok(refusal.body(words.into()).unwrap());
        }
        let served = self.service.call(request.map(s3s::Body::from));
        let response = if path.contains("/chunks/") {
            let _turn = self.turn.read().await;
            served.await
        } else {
            let _turn = self.turn.write().await;
            served.await
        };
        response.ok().filter(|_| fault.is_none()).ok_or("the connection breaks")
    }
}

impl Server {
    pub fn start(root: &Path) -> Self {
        fs::create_dir_all(root.join(BUCKET)).unwrap();
        let mut builder = S3ServiceBuilder::new(s3s_fs::FileSystem::new(root).unwrap());
        builder.set_auth(s3s::auth::SimpleAuth::from_single(KEY_ID, SECRET));
        let hook = Mutex::new(Box::new(|_: &Method, _: &str| None) as Hook);
        let shared = Arc::new(Shared { service: builder.build(), hook, turn: Default::default() });
        let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build().unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let (endpoint, serving) =
            (format!("http://{}", listener.local_addr().unwrap()), shared.clone());
        runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let shared = serving.clone();
                let answer = hyper::service::service_fn(move |request| {
                    let shared = shared.clone();
                    async move { shared.answer(request).await }
                });
                stream.set_nodelay(true).unwrap();
                let stream = hyper_util::rt::TokioIo::new(stream);
                tokio::spawn(
                    hyper::server::conn::http1::Builder::new().serve_connection(stream, answer),
                );
            }
        });
        Self { endpoint, root: root.into(), shared, _runtime: runtime }
    }

    /// Has `hook` told the method and the path of each request, before that is carried out.
    pub fn on_request(&self, hook: impl FnMut(&Method, &str) -> Option<Fault> + Send + 'static) {
        *self.shared.hook.lock().unwrap() = Box::new(hook);
    }

    /// A client that takes nothing from the environment, not even a proxy.
    pub fn client(&self, max_retries: usize) -> Arc<dyn ObjectStore> {
        let backoff =
            BackoffConfig { init_backoff: Duration::from_millis(1), ..Default::default() };
        let builder = AmazonS3Builder::new()
            .with_endpoint(&self.endpoint)
            .with_allow_http(true)
            .with_proxy_url(&self.endpoint)
            .with_proxy_excludes("127.0.0.1")
            .with_region("us-east-1")
            .with_bucket_name(BUCKET)
            .with_access_key_id(KEY_ID)
            .with_secret_access_key(SECRET)
            .with_retry(RetryConfig { max_retries, backoff, ..Default::default() });
        Arc::new(builder.build().unwrap())
    }

    /// The files that hold the objects below `prefix`.
    pub fn objects(&self, prefix: &str) -> Vec<PathBuf> {
        let entries =
            walkdir::WalkDir::new(self.root.join(BUCKET).join(prefix)).sort_by_file_name();
        let files = entries.into_iter().flatten().filter(|entry| entry.file_type().is_file());
        files.map(walkdir::DirEntry::into_path).collect()
    }
}
