//! The names of a store's files. Whatever else is in the folder is ignored and kept.

use std::fmt;

/// What a file is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Role {
    Header = 1,
    Lane = 2,
    Journal = 3,
    /// Marks a first backup until it is whole.
    Unfinished = 4,
    Segment = 5,
    /// Says which of a store's segments are live.
    Current = 6,
    Spare = 7,
    Blob = 8,
    Shard = 9,
    Bitmap = 10,
    /// Holds disk space back for the day on which the disk is full.
    Reserve = 11,
    /// The lanes of the two young tries.
    YoungA = 12,
    YoungB = 13,
    /// Says what a store's old trie holds.
    Checkpoint = 14,
}

/// Each role's name. One that ends in a dash is followed by the file's number.
const NAMES: &[(Role, &str)] = &[
    (Role::Header, "HEADER"),
    (Role::Lane, "lane-"),
    (Role::Journal, "journal-"),
    (Role::Unfinished, "UNFINISHED-BACKUP"),
    (Role::Segment, "segment-"),
    (Role::Current, "CURRENT"),
    (Role::Spare, "CURRENT-SPARE"),
    (Role::Blob, "blob-"),
    (Role::Shard, "shard-"),
    (Role::Bitmap, "bitmap-"),
    (Role::Reserve, "RESERVE"),
    (Role::YoungA, "young-a-"),
    (Role::YoungB, "young-b-"),
    (Role::Checkpoint, "CHECKPOINT"),
];

impl Role {
    pub(crate) const fn file(self, number: u64) -> FileName {
        FileName { role: self, number }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct FileName {
    pub(crate) role: Role,
    pub(crate) number: u64,
}

impl FileName {
    /// The file that `text` names, if it is spelled exactly as we spell it.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        NAMES.iter().find_map(|&(role, stem)| {
            let digits = text.strip_prefix(stem)?;
            let name = role.file(digits.parse().unwrap_or(0));
            (name.to_string() == text).then_some(name)
        })
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (_, stem) = NAMES.iter().find(|(role, _)| *role == self.role).ok_or(fmt::Error)?;
        f.write_str(stem)?;
        if stem.ends_with('-') { write!(f, "{:06}", self.number) } else { Ok(()) }
    }
}
