//! Power loss at every sync and between them, checked on images of the simulated disk.
//!
//! `LANETRIE_IMAGES` sets how many images a type is checked on, `LANETRIE_SEED` the first seed.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use fastrand::Rng;
use parking_lot::Mutex;
use tempfile::TempDir;

use super::disk::Disk;
use super::model::Model;
use super::workload::Workload;
use super::{Context, Subject, scratch, setting};
use crate::Error;
use crate::sys::seam::Op;
use crate::sys::seam::hooks::{self, Hook, Installed};

/// Watches a folder, and takes images of it.
struct Simulator {
    disk: Mutex<(Disk, Rng)>,
    model: Arc<Mutex<Model>>,
    /// Each with the model as it was then. They are checked later, when no shard is held.
    images: Mutex<Vec<(TempDir, Model)>>,
    /// The calls that the process has left before it dies, after which all fail.
    calls_left: AtomicU64,
    dead: AtomicBool,
}

impl Simulator {
    fn start(root: &Path, rng: Rng, model: Arc<Mutex<Model>>) -> (Arc<Self>, Installed) {
        let (disk, images) = (Mutex::new((Disk::new(root), rng)), Mutex::default());
        let (calls_left, dead) = (u64::MAX.into(), false.into());
        let simulator = Arc::new(Self { disk, model, images, calls_left, dead });
        (simulator.clone(), hooks::install(root, simulator))
    }

    /// Looks at the files, and in one of `odds` cases takes the power away.
    fn moment(&self, odds: u8) {
        let (disk, rng) = &mut *self.disk.lock();
        disk.observe();
        if rng.u8(..odds) == 0 {
            let image = scratch();
            disk.crash(image.path(), rng);
            self.images.lock().push((image, self.model.lock().clone()));
        }
    }

    fn take_images(&self) -> Vec<(TempDir, Model)> {
        std::mem::take(&mut self.images.lock())
    }
}

impl Hook for Simulator {
    fn before(&self, op: Op, path: &Path) -> io::Result<()> {
        if self.calls_left.fetch_sub(1, Relaxed) == 0 || self.dead.load(Relaxed) {
            self.dead.store(true, Relaxed);
            return Err(io::Error::other("the process is dead"));
        }
        match op {
            Op::Open | Op::List | Op::Lock | Op::Read | Op::Map => {}
            Op::Sync => {
                self.moment(1);
                self.disk.lock().0.sync_file(path);
            }
            Op::SyncDir => {
                self.moment(1);
                self.disk.lock().0.sync_folder(path);
            }
            _ => self.moment(4),
        }
        Ok(())
    }

    fn step(&self) {
        if self.disk.lock().1.u8(..4) == 0 {
            self.moment(3);
        }
    }
}

/// What power losses could leave of `root` while `work` runs, and after it.
pub(in crate::tests) fn images_of(root: &Path, seed: u64, work: impl FnOnce()) -> Vec<TempDir> {
    let (simulator, _installed) = Simulator::start(root, Rng::with_seed(seed), Arc::default());
    work();
    simulator.moment(1);
    simulator.take_images().into_iter().map(|(image, _)| image).collect()
}

const STORE: &str = "parent/store";

/// Runs `scenario` with one seed after another, until it has checked `wanted` images.
fn with_seeds(wanted: u64, scenario: impl Fn(u64) -> u64) {
    let (mut seed, mut images) = (setting("LANETRIE_SEED", 0), 0);
    while images < wanted {
        let _context = Context(format!("seed {seed}"));
        images += scenario(seed);
        seed += 1;
    }
}

pub(in crate::tests) fn power_loss_keeps_all_that_was_synced<S: Subject>() {
    with_seeds(setting("LANETRIE_IMAGES", 2_000), |seed| {
        let (root, mut checked) = (scratch(), 0);
        let mut workload = Workload::<S>::new(&root.path().join(STORE), seed);
        let (mut rng, backup) = (workload.rng.fork(), scratch());
        // Every third life is that of a restored backup.
        if seed % 3 == 2 {
            for _ in 0..2 {
                workload.run(15);
                workload.backup(backup.path()).unwrap();
            }
            workload.restore(backup.path(), workload.bookmark());
        }
        let (simulator, _installed) =
            Simulator::start(root.path(), rng.fork(), workload.model.clone());
        let mut check_images = || {
            for (image, model) in simulator.take_images() {
                let again = (rng.u8(..40) == 0).then(|| rng.fork());
                checked += check_image::<S>(image.path(), model.after_power_loss(), again);
            }
        };
        for _ in 0..3 {
            // The process dies, and the next one finds all that it had not synced.
            simulator.calls_left.store(workload.rng.u64(..300), Relaxed);
            let failure = (0..25).find_map(|_| workload.step().map(|()| check_images()).err());
            assert!(failure.is_none() || simulator.dead.load(Relaxed), "{failure:?}");
            simulator.dead.store(true, Relaxed);
            workload.store = None;
            simulator.calls_left.store(u64::MAX, Relaxed);
            simulator.dead.store(false, Relaxed);
            workload.check();
        }
        workload.close().unwrap();
        simulator.moment(1);
        check_images();
        checked
    });
}

/// Opens an image and goes on using it. With `again`, power also fails during that recovery.
/// Returns how many images that made.
fn check_image<S: Subject>(image: &Path, model: Model, again: Option<Rng>) -> u64 {
    let simulator = again.map(|rng| Simulator::start(image, rng, Arc::new(model.clone().into())));
    let store = S::open(&image.join(STORE)).unwrap();
    let nested = simulator.map_or(Vec::new(), |(simulator, _)| simulator.take_images());
    let recovery = store.recovery().unwrap_or_default();
    assert!(recovery.lost == 0 && recovery.problems.is_empty(), "{recovery:?}");
    model.check(&store);
    store.assert_sound();
    let added = store.fill(1 << 32..(1 << 32) + 3);
    store.close().unwrap();
    let store = S::open_read_only(&image.join(STORE)).unwrap();
    store.assert_has(&added);
    store.assert_sound();
    let check = |(image, model): (TempDir, _)| check_image::<S>(image.path(), model, None);
    1 + nested.into_iter().map(check).sum::<u64>()
}

pub(in crate::tests) fn power_loss_during_a_backup_leaves_the_last_one<S: Subject>() {
    with_seeds(setting("LANETRIE_IMAGES", 2_000) / 8, |seed| {
        let (source, root) = (scratch(), scratch());
        let mut workload = Workload::<S>::new(source.path(), seed);
        let (simulator, _installed) =
            Simulator::start(root.path(), workload.rng.fork(), workload.model.clone());
        let check_images = |last: Option<&Model>| {
            let check = |(image, now): &(TempDir, Model)| match S::open_with(
                &image.path().join(STORE),
                S::options().create(false),
            ) {
                Err(Error::NoStore { .. } | Error::UnfinishedBackup { .. }) if last.is_none() => {}
                store => {
                    let store = store.unwrap();
                    now.clone().or(last.unwrap_or(now)).check(&store);
                    store.assert_sound();
                }
            };
            simulator.take_images().iter().inspect(|image| check(image)).count() as u64
        };
        let (mut last, mut checked) = (None, 0);
        for _ in 0..3 {
            workload.run(20);
            workload.backup(&root.path().join(STORE)).unwrap();
            checked += check_images(last.as_ref());
            last = Some(workload.model.lock().clone());
            (0..3).for_each(|_| simulator.moment(1));
            checked += check_images(last.as_ref());
        }
        checked
    });
}

/// What a backup holds must survive in its source, or the next backup would take it away.
pub(in crate::tests) fn a_backup_is_never_ahead_of_its_source_after_power_loss<S: Subject>() {
    with_seeds(setting("LANETRIE_IMAGES", 2_000) / 40, |seed| {
        let (root, backup) = (scratch(), scratch());
        let mut workload = Workload::<S>::new(&root.path().join(STORE), seed);
        let (simulator, _installed) =
            Simulator::start(root.path(), workload.rng.fork(), workload.model.clone());
        workload.run(12);
        workload.backup(backup.path()).unwrap();
        let held = S::open_read_only(backup.path()).unwrap().len();
        simulator.take_images();
        (0..4).for_each(|_| simulator.moment(1));
        let images = simulator.take_images();
        for (image, _) in &images {
            S::open(&image.path().join(STORE)).unwrap().backup(backup.path()).unwrap();
            assert_eq!(S::open_read_only(backup.path()).unwrap().len(), held);
        }
        images.len() as u64
    });
}
