//! Making checksums right again after an edit, so that any values reach the parsers behind them.

use twox_hash::XxHash3_64;

const STAMP: usize = 80;

fn word(bytes: &[u8], at: usize) -> Option<u64> {
    Some(u64::from_le_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// `HEADER` has a checksum of the words that format 2 has added, and one of those before them.
pub fn header(file: &mut [u8]) {
    let Some(words) = file.get_mut(STAMP..).filter(|it| it.len() >= 128) else { return };
    if words.len() > 128 {
        let sum = XxHash3_64::oneshot(&words[128..]) | 1;
        words[112..120].copy_from_slice(&sum.to_le_bytes());
    }
    let sum = XxHash3_64::oneshot(&words[..120]);
    words[120..128].copy_from_slice(&sum.to_le_bytes());
}

/// The records of `CURRENT`, `CHECKPOINT` or a bitmap, each of whose checksums seeds the next.
pub fn records(file: &mut [u8]) {
    let (mut at, mut seed) = (STAMP, 0);
    while let Some(len) = word(file, at) {
        let Some(content) = file.get(at + 16..).and_then(|it| it.get(..len as usize)) else {
            return;
        };
        seed = XxHash3_64::oneshot_with_seed(seed, content);
        file[at + 8..at + 16].copy_from_slice(&seed.to_le_bytes());
        at += 16 + len as usize;
    }
}

/// The payloads of a segment's frames, which lie where they did in the `sound` file.
pub fn frames(file: &mut [u8], sound: &[u8]) {
    let hash = |payload: &[u8]| (XxHash3_64::oneshot(payload) >> 32) as u32;
    let mut at = 128;
    while let Some(len) = word(sound, at + 3).map(|it| it as u32 as usize).filter(|len| *len > 0) {
        let payload = at + 12..at + 12 + len;
        let sum = payload.end..payload.end + 4;
        if sum.end > file.len().min(sound.len()) {
            return;
        }
        let old = u32::from_le_bytes(sound[sum.clone()].try_into().unwrap());
        let new = (old ^ hash(&sound[payload.clone()]) ^ hash(&file[payload])) | 1 << 31;
        file[sum.clone()].copy_from_slice(&new.to_le_bytes());
        at = sum.end;
    }
}
