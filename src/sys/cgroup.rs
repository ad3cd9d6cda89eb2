//! The memory that this process really has: the machine's, or its container's.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use super::clock::coarse_millis;

/// The bytes of memory for the process and its files' pages. `None` where that is not known. Limits
/// can change, so they are read again after a second.
pub(crate) fn memory_limit() -> Option<u64> {
    static LIMIT: AtomicU64 = AtomicU64::new(u64::MAX);
    static VALID_UNTIL: AtomicU64 = AtomicU64::new(0);
    let now = coarse_millis();
    if cfg!(target_os = "linux") && now >= VALID_UNTIL.load(Ordering::Acquire) {
        // If the files cannot be read just now, the last answer stands.
        if let Some(limit) = find_limit(|path| std::fs::read_to_string(path).ok()) {
            LIMIT.store(limit, Ordering::Relaxed);
        }
        VALID_UNTIL.store(now + 1000, Ordering::Release);
    }
    Some(LIMIT.load(Ordering::Relaxed)).filter(|limit| *limit != u64::MAX)
}

/// The least of the machine's memory and the limits of the process's cgroups and their parents.
fn find_limit(read: impl Fn(&Path) -> Option<String>) -> Option<u64> {
    let mut least = field(&read("/proc/meminfo".as_ref())?, "MemTotal:")?.saturating_mul(1024);
    let [memberships, mounts] = ["/proc/self/cgroup", "/proc/self/mountinfo"]
        .map(|path| read(path.as_ref()).unwrap_or_default());
    for Hierarchy { controller, root, mounted_at } in mounts.lines().filter_map(Hierarchy::parse) {
        // Inside a container, the mount may show only the container's own part of the hierarchy.
        let own = own_cgroup(&memberships, controller)
            .and_then(|own| Path::new(own).strip_prefix(root).ok());
        for cgroup in own.unwrap_or("".as_ref()).ancestors() {
            let read = |name| read(&Path::new(mounted_at).join(cgroup).join(name));
            let limits = match controller {
                // Version 1 also tells of parents that are out of sight.
                "memory" => [
                    read("memory.limit_in_bytes").and_then(|text| field(&text, "")),
                    read("memory.stat").and_then(|text| field(&text, "hierarchical_memory_limit")),
                ],
                _ => ["memory.max", "memory.high"].map(|name| field(&read(name)?, "")),
            };
            least = limits.into_iter().flatten().fold(least, u64::min);
        }
    }
    Some(least)
}

/// The number after `name` at the start of a line.
fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
}

fn own_cgroup<'a>(memberships: &'a str, controller: &str) -> Option<&'a str> {
    memberships.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        controllers.split(',').any(|listed| listed == controller).then_some(path)
    })
}

/// A mounted tree of cgroups that can limit memory.
struct Hierarchy<'a> {
    /// "memory" in version 1, and empty in version 2.
    controller: &'static str,
    root: &'a str,
    mounted_at: &'a str,
}

impl<'a> Hierarchy<'a> {
    fn parse(mount: &'a str) -> Option<Self> {
        let (place, system) = mount.split_once(" - ")?;
        let (mut place, mut system) = (place.split(' ').skip(3), system.split(' '));
        let controller = match (system.next()?, system.nth(1)?) {
            ("cgroup2", _) => "",
            ("cgroup", options) if options.split(',').any(|option| option == "memory") => "memory",
            _ => return None,
        };
        Some(Self { controller, root: place.next()?, mounted_at: place.next()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const V1: &str = "36 32 0:33 / /cg/memory rw - cgroup cgroup rw,memory\n37 32 0:34 / /cg/cpu rw - cgroup cgroup rw,cpu";
    const V2: &str = "42 32 0:39 / /cg rw,relatime shared:9 - cgroup2 cgroup2 rw";

    fn limit(memberships: &str, mounts: &str, files: &[(&str, &str)]) -> Option<u64> {
        let system = [
            ("/proc/meminfo", "MemTotal:  1000 kB"),
            ("/proc/self/cgroup", memberships),
            ("/proc/self/mountinfo", mounts),
        ];
        find_limit(|path| {
            Some(system.iter().chain(files).find(|(name, _)| path == Path::new(name))?.1.into())
        })
    }

    #[test]
    fn without_a_lower_limit_it_is_the_machines_memory() {
        assert_eq!(limit("", "", &[]), Some(1_024_000));
        assert_eq!(limit("0::/a", V2, &[("/cg/a/memory.max", "max\n")]), Some(1_024_000));
        let unlimited = ("/cg/memory/a/memory.limit_in_bytes", "9223372036854771712\n");
        assert_eq!(limit("4:memory:/a", V1, &[unlimited]), Some(1_024_000));
    }

    #[test]
    fn a_parents_limit_counts_and_a_neighbours_does_not() {
        let files = [
            ("/cg/a/b/memory.max", "700\n"),
            ("/cg/a/memory.high", "500\n"),
            ("/cg/c/memory.max", "100\n"),
        ];
        assert_eq!(limit("0::/a/b", V2, &files), Some(500));
        let files = [
            ("/cg/memory/a/memory.limit_in_bytes", "600\n"),
            ("/cg/memory/c/memory.limit_in_bytes", "100\n"),
        ];
        assert_eq!(limit("1:cpu:/c\n4:memory:/a/b\n0::/c", V1, &files), Some(600));
    }

    #[test]
    fn a_container_sees_only_its_own_part() {
        assert_eq!(limit("0::/", V2, &[("/cg/memory.max", "300\n")]), Some(300));
        let mount = "36 32 0:33 /docker/abc /cg/memory ro - cgroup cgroup rw,memory";
        let stat = ("/cg/memory/memory.stat", "cache 7\nhierarchical_memory_limit 400\n");
        assert_eq!(limit("4:memory:/docker/abc", mount, &[stat]), Some(400));
    }
}
