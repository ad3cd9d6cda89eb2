//! A record as a log gives it to its backup.

use crate::segment::Value;

/// What a number stands for.
#[derive(Clone, Debug)]
pub(super) struct Stored {
    /// `None` if the record was lost.
    pub(super) value: Option<Value>,
    pub(super) ends_batch: bool,
}
