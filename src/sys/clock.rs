//! A clock that is cheap enough to be read in every lookup.

use std::time::Duration;

/// The time since some fixed moment, in milliseconds. It may be up to [`COARSENESS`] behind.
#[inline]
pub(crate) fn coarse_millis() -> u64 {
    #[cfg(target_os = "linux")]
    {
        let now = rustix::time::clock_gettime(rustix::time::ClockId::MonotonicCoarse);
        now.tv_sec as u64 * 1000 + now.tv_nsec as u64 / 1_000_000
    }
    #[cfg(not(target_os = "linux"))]
    {
        use std::{sync::LazyLock, time::Instant};
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed().as_millis() as u64
    }
}

/// The longest tick that Linux can be built with.
pub(crate) const COARSENESS: Duration = Duration::from_millis(10);
