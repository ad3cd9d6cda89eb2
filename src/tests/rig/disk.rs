//! A simulated disk under real files: what was synced, kept apart from what was only written.
//!
//! It learns of changes by looking at the files, so stores through a mapping count like any other.

use std::collections::BTreeMap;
use std::fs;
use std::io::{Read, Seek};
use std::path::{Path, PathBuf};

use fastrand::Rng;

const SECTOR: usize = 512;

/// What a name leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Entry {
    Absent,
    Folder,
    File(u64),
}

struct Content {
    /// Kept open, so that the file outlives its name, and its identity is not given to another.
    file: fs::File,
    seen: Vec<u8>,
    synced: Vec<u8>,
    /// Each length since the last sync, that one first.
    lengths: Vec<usize>,
    /// Each later version of each sector that has changed since the last sync.
    sectors: BTreeMap<usize, Vec<Vec<u8>>>,
}

pub(super) struct Disk {
    root: PathBuf,
    /// What each path has led to since its folder was synced, that first.
    names: BTreeMap<PathBuf, Vec<Entry>>,
    files: BTreeMap<u64, Content>,
}

impl Disk {
    /// All that `root` holds now counts as synced.
    pub(super) fn new(root: &Path) -> Self {
        let mut disk = Self { root: root.into(), names: BTreeMap::new(), files: BTreeMap::new() };
        disk.observe();
        disk.names.values_mut().for_each(keep_last);
        disk.files.values_mut().for_each(Content::sync);
        disk
    }

    pub(super) fn observe(&mut self) {
        let mut present = BTreeMap::new();
        let entries = walkdir::WalkDir::new(&self.root).min_depth(1).into_iter().flatten();
        for entry in entries.filter(|entry| !super::is_lock_file(entry.file_name())) {
            let found = if entry.file_type().is_dir() {
                Entry::Folder
            } else {
                let id = identity(&entry);
                self.files.entry(id).or_insert_with(|| Content::new(entry.path())).observe();
                Entry::File(id)
            };
            self.names.entry(entry.path().into()).or_insert(vec![Entry::Absent]);
            present.insert(entry.into_path(), found);
        }
        for (path, versions) in &mut self.names {
            versions.push(present.get(path).copied().unwrap_or(Entry::Absent));
            versions.dedup();
        }
    }

    pub(super) fn sync_file(&mut self, path: &Path) {
        if let Some(Entry::File(id)) = self.names.get(path).and_then(|versions| versions.last()) {
            self.files.get_mut(id).unwrap().sync();
        }
    }

    pub(super) fn sync_folder(&mut self, folder: &Path) {
        let inside = self.names.iter_mut().filter(|(path, _)| path.parent() == Some(folder));
        inside.for_each(|(_, versions)| keep_last(versions));
        self.names.retain(|_, versions| versions != &[Entry::Absent]);
        let named = |id: &u64| self.names.values().flatten().any(|to| *to == Entry::File(*id));
        self.files.retain(|id, _| named(id));
    }

    /// Writes into the empty folder `dest` what a power loss could leave now.
    pub(super) fn crash(&self, dest: &Path, rng: &mut Rng) {
        let mut luck = Luck::new(rng);
        for (path, versions) in &self.names {
            let path = dest.join(path.strip_prefix(&self.root).unwrap());
            match versions[luck.pick(versions.len())] {
                _ if !path.parent().unwrap().exists() => {}
                Entry::Absent => {}
                Entry::Folder => fs::create_dir(path).unwrap(),
                Entry::File(id) => fs::write(path, self.files[&id].crash(rng)).unwrap(),
            }
        }
    }
}

impl Content {
    fn new(path: &Path) -> Self {
        let (file, sectors) = (fs::File::open(path).unwrap(), BTreeMap::new());
        Self { file, seen: Vec::new(), synced: Vec::new(), lengths: vec![0], sectors }
    }

    fn observe(&mut self) {
        let mut now = Vec::new();
        self.file.rewind().and_then(|()| self.file.read_to_end(&mut now)).unwrap();
        if now == self.seen {
            return;
        }
        self.seen.resize(now.len(), 0);
        for (index, (new, old)) in now.chunks(SECTOR).zip(self.seen.chunks(SECTOR)).enumerate() {
            if new != old {
                self.sectors.entry(index).or_default().push(new.to_vec());
            }
        }
        self.lengths.push(now.len());
        self.lengths.dedup();
        self.seen = now;
    }

    fn sync(&mut self) {
        self.synced.clone_from(&self.seen);
        self.sectors.clear();
        keep_last(&mut self.lengths);
    }

    fn crash(&self, rng: &mut Rng) -> Vec<u8> {
        let mut luck = Luck::new(rng);
        let mut bytes = self.synced.clone();
        bytes.resize(*self.lengths.iter().max().unwrap(), 0);
        for (index, versions) in &self.sectors {
            if let Some(version) = luck.pick(versions.len() + 1).checked_sub(1) {
                bytes[index * SECTOR..][..versions[version].len()]
                    .copy_from_slice(&versions[version]);
            }
        }
        bytes.truncate(self.lengths[luck.pick(self.lengths.len())]);
        bytes
    }
}

/// Chooses among versions: evenly, or nearly always the oldest, or nearly always the newest.
struct Luck {
    rng: Rng,
    leaning: u8,
}

impl Luck {
    fn new(rng: &mut Rng) -> Self {
        Self { leaning: rng.u8(..4), rng: rng.fork() }
    }

    fn pick(&mut self, count: usize) -> usize {
        match (self.leaning, self.rng.u8(..16)) {
            (0, 1..) => 0,
            (1, 1..) => count - 1,
            _ => self.rng.usize(..count),
        }
    }
}

fn keep_last<T>(versions: &mut Vec<T>) {
    versions.drain(..versions.len() - 1);
}

/// Tells files apart, and stays with a file through a rename.
fn identity(entry: &walkdir::DirEntry) -> u64 {
    #[cfg(unix)]
    return walkdir::DirEntryExt::ino(entry);
    #[cfg(windows)]
    {
        use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
        let handle = same_file::Handle::from_path(entry.path()).unwrap();
        BuildHasherDefault::<DefaultHasher>::default().hash_one(handle)
    }
}
