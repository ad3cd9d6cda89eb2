//! When a value expires.

use std::num::NonZeroU64;
use std::time::{Duration, SystemTime};

/// A time on the system's clock, in milliseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Deadline(NonZeroU64);

impl Deadline {
    pub(super) const EARLIEST: Self = Self(NonZeroU64::MIN);
    /// The end of the year 9999, which every system's clock can hold.
    const LATEST: u64 = 253_402_300_799_999;

    pub(super) fn from_word(word: u64) -> Option<Self> {
        NonZeroU64::new(word.min(Self::LATEST)).map(Self)
    }

    pub(super) fn word(self) -> u64 {
        self.0.get()
    }

    fn from_millis(millis: u128) -> Self {
        Self::from_word(millis.try_into().unwrap_or(u64::MAX)).unwrap_or(Self::EARLIEST)
    }

    pub(super) fn at(time: SystemTime) -> Self {
        Self::from_millis(
            time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis(),
        )
    }

    pub(super) fn now() -> Self {
        Self::at(SystemTime::now())
    }

    pub(super) fn after(wait: Duration) -> Self {
        Self::from_millis(u128::from(Self::now().word()) + wait.as_millis())
    }

    pub(super) fn time(self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(self.word())
    }

    /// How long it is until then.
    pub(super) fn remaining(self) -> Duration {
        Duration::from_millis(self.word().saturating_sub(Self::now().word()))
    }

    /// The earlier of two, where `None` is never.
    pub(super) fn earlier(a: Option<Self>, b: Option<Self>) -> Option<Self> {
        a.into_iter().chain(b).min()
    }
}
