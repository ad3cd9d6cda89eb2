//! Tests that need the seam in `sys`: crashes, failing calls and damage, for every type.

#[cfg(all(feature = "log", feature = "stores"))]
mod dropping;
mod generations;
mod index;
#[cfg(feature = "stores")]
mod keyspaces;
#[cfg(feature = "log")]
mod log;
#[cfg(all(feature = "log", feature = "zstd", feature = "slots"))]
mod migration;
mod rig;
#[cfg(all(feature = "stores", target_os = "linux"))]
mod shrinking;
#[cfg(feature = "slots")]
mod slots;
#[cfg(feature = "stores")]
mod stores;
