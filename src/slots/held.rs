//! What the trie holds for a key: its value, and then the number of its slot.

use super::bitmap::SlotNo;
use crate::mapped::{Geometry, MAX_ENTRY_SIZE};

/// The trie's sizes: its values end in a slot's number.
#[derive(Clone, Copy, Debug)]
pub(super) struct WithSlot<G>(pub(super) G);

impl<G: Geometry> Geometry for WithSlot<G> {
    #[inline(always)]
    fn key_size(self) -> usize {
        self.0.key_size()
    }

    #[inline(always)]
    fn value_size(self) -> usize {
        self.0.value_size() + 4
    }
}

/// A value as the trie holds it.
pub(super) struct Held<G> {
    bytes: [u8; MAX_ENTRY_SIZE],
    geometry: G,
}

impl<G: Geometry> Held<G> {
    #[inline(always)]
    pub(super) fn empty(geometry: G) -> Self {
        Self { bytes: [0; _], geometry }
    }

    #[inline(always)]
    pub(super) fn set(&mut self, value: &[u8], slot: SlotNo) -> &[u8] {
        let (start, end) = self.bytes.split_at_mut(self.geometry.value_size());
        start.copy_from_slice(value);
        end[..4].copy_from_slice(&slot.0.to_le_bytes());
        self.whole()
    }

    #[inline(always)]
    pub(super) fn whole(&self) -> &[u8] {
        &self.bytes[..self.geometry.value_size() + 4]
    }

    #[inline(always)]
    pub(super) fn whole_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.geometry.value_size() + 4]
    }

    #[inline(always)]
    pub(super) fn value(&self) -> &[u8] {
        &self.bytes[..self.geometry.value_size()]
    }

    #[inline(always)]
    pub(super) fn slot(&self) -> SlotNo {
        SlotNo(bytemuck::pod_read_unaligned(&self.whole()[self.geometry.value_size()..]))
    }
}
