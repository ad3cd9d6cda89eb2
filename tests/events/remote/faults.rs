//! Requests that fail, objects that are damaged, and backups that race.

use std::fs;
use std::path::{MAIN_SEPARATOR, Path};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use hyper::Method;
use lanetrie::remote::Remote;
use lanetrie::{Error, Flaw};

use super::server::{Fault, KEY_ID, SECRET, Server};
use super::{assert_has_only_what_is_needed, restored, serve};
use crate::files::remove;
use crate::store::{Model, Store, create};

test_types!([index, log, slots, kv]:
    a_backup_that_is_cut_off_at_any_request_harms_no_other_and_resumes,
    a_restore_that_is_cut_off_at_any_request_leaves_no_store,
    each_missing_cut_or_changed_object_is_named
);
test_types!([index, kv]:
    any_one_request_may_fail_if_it_is_tried_again,
    another_backup_may_come_before_any_request
);

/// Has the requests whose numbers `fail` meet `fault`. Returns the count of all requests.
fn spoil(
    server: &Server,
    fault: Fault,
    fails: impl Fn(usize) -> bool + Send + 'static,
) -> Arc<AtomicUsize> {
    let count = Arc::new(AtomicUsize::new(0));
    let counted = count.clone();
    server.on_request(move |_, _| fails(counted.fetch_add(1, SeqCst)).then_some(fault));
    count
}

/// A store that has changed since its only backup.
struct Scene<S> {
    server: Server,
    remote: Remote,
    store: S,
    old: Model,
    new: Model,
    objects: Vec<(std::path::PathBuf, Vec<u8>)>,
}

impl<S: Store> Scene<S> {
    fn new(dir: &Path) -> Self {
        let ((server, remote), old) = (serve(dir), create::<S>(&dir.join("source"), 0, 60));
        let (store, mut new) = (S::writer(&dir.join("source")), old.clone());
        remote.backup(&store).unwrap();
        store.write(&mut new, 1, 70);
        store.compact().unwrap();
        let objects = server
            .objects("")
            .into_iter()
            .map(|path| (path.clone(), fs::read(path).unwrap()))
            .collect();
        Self { server, remote: remote.keep(1), store, old, new, objects }
    }

    /// Each case has a prefix of its own, as requests that were given up may still arrive.
    fn copy_to(&self, prefix: &str) {
        for (path, bytes) in &self.objects {
            let path = path
                .to_str()
                .unwrap()
                .replace(MAIN_SEPARATOR, "/")
                .replace("/place/", &format!("/{prefix}/"));
            fs::create_dir_all(Path::new(&path).parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        }
    }

    /// Runs `case` with each request's number and a fresh copy of the backup, until it says that there was no such request.
    fn for_each_request(&self, retries: usize, mut case: impl FnMut(usize, &Remote) -> bool) {
        static CASES: AtomicUsize = AtomicUsize::new(0);
        let client = self.server.client(retries);
        let requests = (0..).take_while(|&at| {
            let prefix = format!("case-{}", CASES.fetch_add(1, SeqCst));
            println!("request {at}, in {prefix}");
            self.copy_to(&prefix);
            let was_met = case(at, &Remote::new(client.clone(), &prefix).unwrap().keep(1));
            remove(self.server.objects(&prefix)[0].ancestors().nth(2).unwrap());
            was_met
        });
        assert!(requests.count() >= 4);
    }
}

#[track_caller]
fn assert_is_a_failed_request(error: &Error) {
    let text = format!("{error} {error:?}");
    assert!(matches!(error, Error::Io { .. }) && text.contains("case-"), "{text}");
    assert!(!text.contains(SECRET) && !text.contains(KEY_ID), "{text}");
}

fn a_backup_that_is_cut_off_at_any_request_harms_no_other_and_resumes<S: Store>(dir: &Path) {
    let scene = Scene::<S>::new(dir);
    let Scene { server, store, old, new, .. } = &scene;
    let whole = scene.remote.backup(store).unwrap().copied_bytes;
    assert_has_only_what_is_needed(server, &scene.remote);
    let mut least = whole;
    scene.for_each_request(0, |at, remote| {
        // The request at which it stops is carried out or not, in turn.
        let (first, count) =
            ([Fault::Refused, Fault::Unanswered][at % 2], Arc::new(AtomicUsize::new(0)));
        let counted = count.clone();
        server.on_request(move |_, _| {
            let since = counted.fetch_add(1, SeqCst).checked_sub(at / 2)?;
            Some(if since == 0 { first } else { Fault::Refused })
        });
        let outcome = remote.backup(store);
        outcome.as_ref().err().into_iter().for_each(assert_is_a_failed_request);
        server.on_request(|_, _| None);
        let is_made = remote.backups().unwrap().last().unwrap().number == 2;
        assert!(is_made || outcome.is_err());
        restored::<S>(remote, dir).assert_holds(if is_made { new } else { old });

        let again = remote.backup(store).unwrap().copied_bytes;
        least = least.min(if is_made { whole } else { again });
        assert!(remote.verify().unwrap().is_ok());
        restored::<S>(remote, dir).assert_holds(new);
        count.load(SeqCst) > at / 2
    });
    assert!(whole > 0 && least == 0, "no backup went on with what had arrived");
}

fn any_one_request_may_fail_if_it_is_tried_again<S: Store>(dir: &Path) {
    let scene = Scene::<S>::new(dir);
    for fault in [Fault::Refused, Fault::Unanswered] {
        scene.for_each_request(3, |at, remote| {
            let count = spoil(&scene.server, fault, move |it| it == at);
            remote.backup(&scene.store).unwrap();
            let was_met = count.load(SeqCst) > at;
            assert_eq!(
                remote.backups().unwrap().iter().map(|it| it.number).collect::<Vec<_>>(),
                [2]
            );
            restored::<S>(remote, dir).assert_holds(&scene.new);
            was_met
        });
    }
}

fn a_restore_that_is_cut_off_at_any_request_leaves_no_store<S: Store>(dir: &Path) {
    let (scene, copy) = (Scene::<S>::new(dir), dir.join("copy"));
    scene.for_each_request(0, |at, remote| {
        remove(&copy);
        spoil(&scene.server, Fault::Refused, move |it| it >= at);
        let outcome = remote.restore(&copy);
        scene.server.on_request(|_, _| None);
        if let Err(error) = &outcome {
            assert_is_a_failed_request(error);
            assert!(S::open_read_only(&copy).is_err());
            remote.restore(&copy).unwrap();
        }
        S::reader(&copy).assert_holds(&scene.old);
        outcome.is_err()
    });
}

/// The other one keeps only itself, and so removes all that it may.
fn another_backup_may_come_before_any_request<S: Store>(dir: &Path) {
    let (scene, source) = (Scene::<S>::new(dir), dir.join("source"));
    let (second, mut case) = (Server::start(&dir.join("server")), 0);
    let client = second.client(0);
    for others in [1, 2] {
        scene.for_each_request(0, |at, remote| {
            let other = Remote::new(client.clone(), &format!("case-{case}")).unwrap().keep(1);
            let (count, reader) = (Arc::new(AtomicUsize::new(0)), S::reader(&source));
            let counted = count.clone();
            scene.server.on_request(move |_: &Method, _| {
                if counted.fetch_add(1, SeqCst) == at {
                    (0..others).for_each(|_| _ = other.backup(&reader).unwrap());
                }
                None
            });
            remote.backup(&scene.store).unwrap();
            scene.server.on_request(|_, _| None);
            let (was_met, latest) = (count.load(SeqCst) > at, remote.backups().unwrap()[0].number);
            assert!(!was_met || latest >= 2 + others, "{latest}");
            assert!(remote.verify().unwrap().is_ok());
            restored::<S>(remote, dir).assert_holds(&scene.new);
            case += 1;
            was_met
        });
    }
}

fn each_missing_cut_or_changed_object_is_named<S: Store>(dir: &Path) {
    let Scene { server, remote, store, new, .. } = Scene::<S>::new(dir);
    remote.backup(&store).unwrap();
    for path in server.objects("place") {
        let (bytes, name) = (fs::read(&path).unwrap(), path.file_name().unwrap());
        let mut changed = bytes.clone();
        changed[bytes.len() * 3 / 4] ^= 4;
        for damaged in [None, Some(&bytes[..bytes.len() - 1]), Some(&changed)] {
            damaged
                .map_or_else(|| fs::remove_file(&path), |bytes| fs::write(&path, bytes))
                .unwrap();
            let problems = remote.verify().unwrap().problems;
            assert!(
                problems.len() == 1 && problems[0].path.ends_with(name),
                "{name:?}: {problems:?}"
            );
            assert_eq!(problems[0].flaw == Flaw::Missing, damaged.is_none());
            let error = remote.restore(dir.join("copy")).unwrap_err();
            assert!(matches!(&error, Error::Damaged(it) if it.path.ends_with(name)), "{error}");
            assert!(S::open_read_only(dir.join("copy")).is_err());
        }
        fs::write(&path, bytes).unwrap();
    }
    // The next backup stores again whatever is missing.
    for at in 0..3 {
        let chunks = server.objects("place/chunks");
        fs::remove_file(&chunks[at % chunks.len()]).unwrap();
        remote.backup(&store).unwrap();
        restored::<S>(&remote, dir).assert_holds(&new);
    }
    assert_has_only_what_is_needed(&server, &remote);
}
