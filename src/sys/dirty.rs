//! How many changed pages the system lets wait for the disk.

use std::sync::LazyLock;

/// The bytes of changed pages at which Linux makes all writers wait for the disk: by default a
/// fifth of the memory. `None` where that is not known.
pub(crate) fn dirty_limit() -> Option<u64> {
    static LIMIT: LazyLock<Option<u64>> = LazyLock::new(|| {
        #[cfg(target_os = "linux")]
        if let Ok(counters) = std::fs::read_to_string("/proc/vmstat") {
            let count = counters.lines().find_map(|it| it.strip_prefix("nr_dirty_threshold "))?;
            return count.parse::<u64>().ok()?.checked_mul(rustix::param::page_size() as u64);
        }
        None
    });
    *LIMIT
}
