//! How far each stream has come, kept in files so that another process can see it.
//!
//! A stream's file grows by a byte when a step begins, and by another when it has returned. The
//! length of a file cannot be read torn, and needs neither a lock nor shared memory.

use std::fs::{File, OpenOptions};
use std::io::{Read, Write};
use std::path::Path;

use crate::script::STREAMS;

/// For each stream, a number of steps.
pub type Counts = [usize; STREAMS];

/// One stream's files, as one thread sees them.
pub struct Progress {
    steps: File,
    /// The ids that the store gave to the stream's keys, in the order of the keys.
    ids: File,
    id_bytes: Vec<u8>,
}

impl Progress {
    pub fn open(root: &Path, stream: usize) -> Self {
        let open = |name: &str| {
            let path = root.join(format!("{name}-{stream}"));
            OpenOptions::new().create(true).read(true).append(true).open(path).unwrap()
        };
        Self { steps: open("steps"), ids: open("ids"), id_bytes: Vec::new() }
    }

    pub fn begin_step(&mut self) {
        self.steps.write_all(b"(").unwrap();
    }

    /// The ids go first, so that whoever sees the step end can also find its keys.
    pub fn end_step(&mut self, ids: &[u64]) {
        let bytes = bytemuck::cast_slice(ids);
        self.ids.write_all(bytes).unwrap();
        self.id_bytes.extend(bytes);
        self.steps.write_all(b")").unwrap();
    }

    pub fn begun(&self) -> usize {
        self.marks().div_ceil(2)
    }

    pub fn acknowledged(&self) -> usize {
        self.marks() / 2
    }

    pub fn is_in_step(&self) -> bool {
        self.marks() % 2 == 1
    }

    fn marks(&self) -> usize {
        self.steps.metadata().unwrap().len() as usize
    }

    /// Learns of the ids that were published through another `Progress`.
    pub fn read_ids(&mut self) {
        self.ids.read_to_end(&mut self.id_bytes).unwrap();
    }

    /// The known ids, each in little-endian order.
    pub fn ids(&self) -> &[[u8; 8]] {
        self.id_bytes.as_chunks().0
    }
}
