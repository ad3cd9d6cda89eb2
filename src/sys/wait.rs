//! Waiting for a word to change, which another process may do through its own mapping.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

/// Returns when `word` may no longer be `seen`, and at the latest after `longest`.
pub(crate) fn wait_for_change(word: &AtomicU64, seen: u64, longest: Duration) {
    #[cfg(target_os = "linux")]
    {
        let (seconds, nanos) = (longest.as_secs().min(3600), longest.subsec_nanos());
        let timeout = libc::timespec { tv_sec: seconds as _, tv_nsec: nanos as _ };
        // SAFETY: the call only reads the word's first four bytes, which are its low half, and
        // `timeout`. Both outlive it.
        let failed = unsafe {
            libc::syscall(
                libc::SYS_futex,
                word.as_ptr(),
                libc::FUTEX_WAIT,
                seen as u32,
                &raw const timeout,
            )
        } != 0;
        let code = std::io::Error::last_os_error().raw_os_error();
        if !failed || matches!(code, Some(libc::EAGAIN | libc::EINTR | libc::ETIMEDOUT)) {
            return;
        }
    }
    let _ = (word, seen);
    std::thread::sleep(longest.min(Duration::from_millis(1)));
}

/// Comes after a change of `word`. A reader cannot say that it waits, as it may change nothing.
#[inline]
pub(crate) fn wake_waiters(word: &AtomicU64) {
    #[cfg(target_os = "linux")]
    // SAFETY: the call uses only the word's address.
    unsafe {
        libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAKE, i32::MAX);
    }
    let _ = word;
}
