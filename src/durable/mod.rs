//! When syncs happen, and how threads share them. The same for every type.

mod gate;
mod handle;

pub(crate) use gate::SyncGate;
pub(crate) use handle::{Durable, Handle};
