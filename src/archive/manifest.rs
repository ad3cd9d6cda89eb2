//! The manifest, which makes a backup visible.
//!
//! ```text
//! stamp | number | time | len | bytes | nonce | origin | count of kept backups | their numbers
//!       | the chunks of the catalog | BLAKE3 hash of all that
//! ```

use std::io::ErrorKind;
use std::path::Path;

use bytemuck::{cast_slice, pod_read_unaligned};
use object_store::PutMode;

use super::bucket::Bucket;
use super::catalog::{Chunk, Entry};
use super::download::Download;
use crate::error::{Error, Flaw, Result};
use crate::folder::{HEADER, Identity, Origin, STAMP_LEN, same};

const LONGEST: u64 = 64 << 20;

#[derive(Clone, Debug)]
pub(crate) struct Manifest {
    pub(crate) identity: Identity,
    pub(crate) number: u64,
    /// Milliseconds since 1970.
    pub(crate) time: u64,
    /// The store's `len`, and the size of all its chunks.
    pub(crate) len: u64,
    pub(crate) bytes: u64,
    /// Tells it from another that was written for its number.
    pub(crate) nonce: u64,
    pub(crate) origin: Origin,
    /// The backups that were kept when it was made, oldest first and with itself.
    pub(crate) kept: Vec<u64>,
    pub(crate) catalog: Vec<Chunk>,
}

impl Manifest {
    pub(crate) fn name(number: u64) -> String {
        format!("manifests/{number:010}")
    }

    /// The numbers of all that there are, in order.
    pub(crate) fn list(bucket: &Bucket) -> Result<Vec<u64>> {
        let parse = |name: &str, _| {
            name.parse().ok().filter(|it| *it < 1 << 62 && format!("{it:010}") == name)
        };
        let mut numbers = bucket.list("manifests", parse)?;
        numbers.sort_unstable();
        Ok(numbers)
    }

    fn encode(&self) -> Vec<u8> {
        let mut words = vec![self.number, self.time, self.len, self.bytes, self.nonce];
        words.extend(self.origin.encode());
        words.push(self.kept.len() as u64);
        words.extend(&self.kept);
        let mut bytes =
            [&self.identity.stamp(HEADER), cast_slice(&words), cast_slice(&self.catalog)].concat();
        bytes.extend(blake3::hash(&bytes).as_bytes());
        bytes
    }

    pub(crate) fn decode(bytes: &[u8], path: &Path) -> Result<Self> {
        let cut = || Flaw::CutShort.at(path, bytes.len() as u64);
        let (identity, _) = Identity::decode(bytes.first_chunk().ok_or_else(cut)?, path, HEADER)?;
        let (covered, sum) = bytes.split_last_chunk::<32>().ok_or_else(cut)?;
        let rest = covered.get(STAMP_LEN..).filter(|_| blake3::hash(covered) == *sum);
        let decode = |mut rest: &[u8]| {
            let [number, time, len, bytes, nonce]: [u64; 5] =
                pod_read_unaligned(rest.split_off(..40)?);
            let mut word = || rest.split_off(..8).map(pod_read_unaligned::<u64>);
            let origin = Origin::decode(&mut word)?;
            let kept: Vec<_> = (0..word()?).map(|_| word()).collect::<Option<_>>()?;
            let (catalog, []) = rest.as_chunks::<{ size_of::<Chunk>() }>() else { return None };
            let catalog = catalog.iter().map(|chunk| pod_read_unaligned(chunk)).collect();
            (kept.last() == Some(&number)).then_some(Self {
                identity,
                number,
                time,
                len,
                bytes,
                nonce,
                origin,
                kept,
                catalog,
            })
        };
        rest.and_then(decode).ok_or_else(|| Flaw::Record.at(path, STAMP_LEN as u64))
    }

    pub(crate) fn read(bucket: &Bucket, number: u64) -> Result<Self> {
        let check = move |bytes: bytes::Bytes, path: std::path::PathBuf| {
            let manifest = Self::decode(&bytes, &path)?;
            same(&path, "backup number", manifest.number, number).map(|()| manifest)
        };
        bucket.get(&Self::name(number), LONGEST, check)?.wait()
    }

    /// Stores it unless its number is taken, and says whether it did.
    pub(crate) fn create(&self, bucket: &Bucket) -> Result<bool> {
        let created = bucket.put(&Self::name(self.number), self.encode(), PutMode::Create)?.wait();
        // A put may succeed and lose its answer, and the client's next try then finds the number taken.
        match (Self::read(bucket, self.number), created) {
            (Ok(found), _) => Ok(found.nonce == self.nonce),
            (Err(_), Err(error)) if error.io_kind() != Some(ErrorKind::AlreadyExists) => Err(error),
            // Other backups have come and gone meanwhile.
            (Err(Error::Damaged(damage)), _) if damage.flaw == Flaw::Missing => Ok(false),
            (Err(error), _) => Err(error),
        }
    }

    pub(crate) fn read_catalog(&self, bucket: &Bucket) -> Result<Vec<Entry>> {
        let mut catalog = Vec::new();
        for (chunk, bytes) in
            self.catalog.iter().zip(Download::chunks(bucket, self.catalog.clone()))
        {
            let bytes = bytes?;
            let (entries, []) = bytes.as_chunks::<{ size_of::<Entry>() }>() else {
                return Err(Flaw::Record.at(bucket.path_of(&chunk.name()), 0));
            };
            catalog.extend(entries.iter().map(|entry| pod_read_unaligned::<Entry>(entry)));
        }
        Ok(catalog)
    }
}
