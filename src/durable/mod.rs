//! What is the same for every type: when syncs happen, how threads share them, and the methods
//! that open, check and close.

mod gate;
mod handle;
mod methods;

pub(crate) use gate::SyncGate;
pub(crate) use handle::{Durable, Handle, back_up};
pub(crate) use methods::{common_methods, debug_as};
