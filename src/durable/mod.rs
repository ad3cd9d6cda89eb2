//! What is the same for every type: when syncs happen, how threads share them, and the methods
//! that open, check and close.

mod current;
mod engine;
mod gate;
mod handle;
mod methods;
mod store;
mod timer;

#[cfg(feature = "s3")]
pub(crate) use engine::restore_into;
pub(crate) use engine::{Durable, back_up};
pub(crate) use gate::SyncGate;
pub(crate) use handle::{Handle, or_error};
pub(crate) use methods::common_methods;
pub use store::Store;
pub(crate) use store::{Sealed, impl_store};
