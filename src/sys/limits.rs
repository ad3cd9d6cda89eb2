//! What the system allows a process: changed pages, mappings and address space.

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

/// How many mappings a process may have.
pub(crate) fn mapping_limit() -> u64 {
    static LIMIT: LazyLock<u64> = LazyLock::new(|| {
        let setting = std::fs::read_to_string("/proc/sys/vm/max_map_count");
        setting.ok().and_then(|text| text.trim().parse().ok()).unwrap_or(65_530)
    });
    *LIMIT
}

/// The bytes of address space that this process may use, if it is limited, as by `ulimit -v`.
pub(crate) fn address_space_limit() -> Option<u64> {
    #[cfg(target_os = "linux")]
    return rustix::process::getrlimit(rustix::process::Resource::As).current;
    #[cfg(not(target_os = "linux"))]
    return None;
}
