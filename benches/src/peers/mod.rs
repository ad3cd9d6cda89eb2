//! Opens each other database with its best settings, whatever a suite then keeps in it.

#[cfg(feature = "armdb")]
pub mod armdb;
#[cfg(feature = "candystore")]
pub mod candystore;
#[cfg(feature = "fjall")]
pub mod fjall;
#[cfg(feature = "lmdb")]
pub mod lmdb;
#[cfg(feature = "parity-db")]
pub mod parity_db;
#[cfg(feature = "redb")]
pub mod redb;
#[cfg(feature = "rocksdb")]
pub mod rocksdb;

/// Enough to hold all data at the default sizes, as the page cache does for the mapped stores.
#[cfg(any(feature = "fjall", feature = "redb", feature = "rocksdb"))]
const CACHE_BYTES: usize = 8 << 30;
