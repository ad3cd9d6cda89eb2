//! The bound on the segments that all stores of a process keep mapped.
//!
//! Mappings are given up in the order in which they were made. One that a `Value` holds stays
//! until that is dropped.

use std::collections::VecDeque;
use std::sync::Weak;

use parking_lot::Mutex;

use crate::sys::{self, PerProcess};

/// What keeps segments mapped.
pub(super) trait Cache: Send + Sync {
    fn evict(&self, number: u64);
}

struct Entry {
    cache: Weak<dyn Cache>,
    number: u64,
    bytes: u64,
}

/// It may still list segments that have been evicted or removed since.
struct Pool {
    entries: VecDeque<Entry>,
    bytes: u64,
}

static POOL: PerProcess<Pool> =
    PerProcess([const { Mutex::new(Pool { entries: VecDeque::new(), bytes: 0 }) }; _]);

/// Notes a new mapping, and gives up the oldest ones if there are too many. The rest of the
/// process is left three quarters of its mappings, and half of its address space.
pub(super) fn add(cache: Weak<dyn Cache>, number: u64, bytes: u64) {
    sys::on_refused_mapping(|| evict_while(|_| true));
    // The tests have fewer, so that they run out.
    let most = if cfg!(test) { 64 } else { (sys::mapping_limit() / 4).min(1 << 14) };
    let room = sys::address_space_limit().map_or(u64::MAX, |limit| limit / 2);
    evict_while(|pool| pool.entries.len() as u64 >= most || pool.bytes + bytes > room);
    let pool = &mut *POOL.lock();
    pool.entries.push_back(Entry { cache, number, bytes });
    pool.bytes += bytes;
}

fn evict_while(is_full: impl Fn(&Pool) -> bool) {
    loop {
        let mut pool = POOL.lock();
        let Some(oldest) = is_full(&pool).then(|| pool.entries.pop_front()).flatten() else {
            return;
        };
        pool.bytes -= oldest.bytes;
        drop(pool);
        if let Some(cache) = oldest.cache.upgrade() {
            cache.evict(oldest.number);
        }
    }
}
