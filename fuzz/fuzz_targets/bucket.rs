//! The manifest, the catalog and the chunks of a backup in a bucket, with their hashes made right.
#![no_main]

use std::sync::{Arc, LazyLock};

use futures_executor::block_on;
use lanetrie::remote::Remote;
use lanetrie::remote::object_store::memory::InMemory;
use lanetrie::remote::object_store::{ObjectStore, ObjectStoreExt};
use lanetrie_fuzz::store::{make_kv, make_log, make_slots};
use lanetrie_fuzz::{Files, scratch};

fn objects_of(store: &dyn lanetrie::Store) -> Files {
    let (bucket, mut files) = (Arc::new(InMemory::new()), Files(Default::default()));
    Remote::new(bucket.clone(), "").unwrap().backup(store).unwrap();
    for kind in ["manifests", "chunks"] {
        for object in block_on(bucket.list_with_delimiter(Some(&kind.into()))).unwrap().objects {
            let bytes = block_on(async { bucket.get(&object.location).await?.bytes().await });
            files.0.insert(object.location.to_string(), bytes.unwrap().to_vec());
        }
    }
    files
}

/// Renames each chunk after its hash, and has all that refers to it follow.
fn seal(files: &mut Files) {
    let is_misnamed = |(name, content): &(&String, &Vec<u8>)| {
        name.starts_with("chunks/") && !name.ends_with(blake3::hash(content).to_hex().as_str())
    };
    // A chunk could be made to refer to itself.
    for _ in 0..4 * files.0.len() {
        let Some(name) = files.0.iter().find(is_misnamed).map(|it| it.0.clone()) else { break };
        let (content, (stem, old)) =
            (files.0.remove(&name).unwrap(), name.split_once('-').unwrap());
        let (old, new) = (blake3::Hash::from_hex(old).unwrap(), blake3::hash(&content));
        for other in files.0.values_mut() {
            if let Some(at) = other.windows(32).position(|it| it == old.as_bytes()) {
                other[at..at + 32].copy_from_slice(new.as_bytes());
            }
        }
        files.0.insert(format!("{stem}-{new}"), content);
    }
    for (_, manifest) in files.0.iter_mut().filter(|(name, _)| name.starts_with("manifests/")) {
        if let Some((covered, sum)) = manifest.split_last_chunk_mut() {
            *sum = blake3::hash(covered).into();
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    static BACKUPS: LazyLock<[Files; 3]> = LazyLock::new(|| {
        let dirs = [(); 3].map(|()| scratch());
        let [kv, log, slots] = dirs.each_ref().map(|dir| dir.path());
        [objects_of(&make_kv(kv)), objects_of(&make_log(log)), objects_of(&make_slots(slots))]
    });
    let (choice, edits) = input.split_first().unwrap_or((&0, &[]));
    let (mut files, bucket) =
        (BACKUPS[usize::from(choice % 3)].edited("", edits), Arc::new(InMemory::new()));
    seal(&mut files);
    for (name, content) in files.0 {
        block_on(bucket.put(&name.into(), content.into())).unwrap();
    }
    let remote = Remote::new(bucket, "").unwrap();
    let _ = (remote.backups(), remote.verify(), remote.restore(scratch()));
});
