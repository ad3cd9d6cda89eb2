//! The segments of one store that are mapped, found without a lock. Each has one mapping, however
//! many values are held of it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;

use super::Segment;
use super::pool::{self, Cache};
use crate::error::Result;
use crate::folder::{Folder, Role};
use crate::memory::Part;
use crate::sys::Access;

const BUCKETS: usize = 256;

/// Sorted by number, and replaced as a whole.
type Bucket = Vec<(u64, Arc<Segment>)>;

#[derive(Debug)]
struct Buckets([ArcSwapOption<Bucket>; BUCKETS]);

impl Buckets {
    /// The multiplication spreads numbers with any stride.
    #[inline(always)]
    fn of(&self, number: u64) -> &ArcSwapOption<Bucket> {
        &self.0[(number.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BUCKETS.ilog2())) as usize]
    }

    fn set(&self, number: u64, segment: Option<&Arc<Segment>>) {
        self.of(number).rcu(|old| {
            let mut bucket = old.as_deref().cloned().unwrap_or_default();
            bucket.retain(|(other, _)| *other != number);
            bucket.extend(segment.map(|segment| (number, segment.clone())));
            bucket.sort_unstable_by_key(|(number, _)| *number);
            (!bucket.is_empty()).then(|| Arc::new(bucket))
        });
    }
}

impl Cache for Buckets {
    fn evict(&self, number: u64) {
        self.set(number, None);
    }
}

#[derive(Debug)]
pub(crate) struct Segments {
    folder: Arc<Folder>,
    buckets: Arc<Buckets>,
    /// Also those that were evicted, and that a value may still hold. The lock keeps a file that is
    /// being removed from being cached again.
    mapped: Mutex<HashMap<u64, Weak<Segment>>>,
    loads: AtomicU64,
    /// A segment that still grows is mapped with room for this size, so that it need not be mapped again.
    size: u64,
}

impl Segments {
    pub(crate) fn new(folder: &Arc<Folder>, size: u64) -> Self {
        let buckets = Buckets(std::array::from_fn(|_| ArcSwapOption::empty())).into();
        Self { folder: folder.clone(), buckets, mapped: Mutex::default(), loads: 0.into(), size }
    }

    /// Runs `read` on a segment. If that fails on a mapping from the cache, the file may have
    /// grown, so it runs once more.
    #[inline(always)]
    pub(crate) fn read<T>(
        &self,
        number: u64,
        mut read: impl FnMut(&Arc<Segment>) -> Result<T>,
    ) -> Result<T> {
        match self.if_mapped(number, |segment| read(segment).ok()) {
            Some(value) => Ok(value),
            None => read(&self.load(number)?),
        }
    }

    #[inline(always)]
    pub(crate) fn if_mapped<T>(
        &self,
        number: u64,
        read: impl FnOnce(&Arc<Segment>) -> Option<T>,
    ) -> Option<T> {
        let bucket = self.buckets.of(number).load();
        let bucket = bucket.as_deref()?;
        read(&bucket[bucket.binary_search_by_key(&number, |(number, _)| *number).ok()?].1)
    }

    #[cold]
    fn load(&self, number: u64) -> Result<Arc<Segment>> {
        let (name, mut mapped) = (Role::Segment.file(number), self.mapped.lock());
        let file = self.folder.open_file(name, Access::Read)?;
        let segment = match mapped.get(&number).and_then(Weak::upgrade) {
            Some(segment) if segment.follow_file(&file)? => segment,
            _ => {
                let (budget, segment) =
                    (self.folder.budget(), Segment::of(&file, &self.folder, name, self.size)?);
                let segment =
                    Arc::new(Segment { charge: Some(budget.charge(Part::Segments)), ..segment });
                segment.update_charge();
                budget.add(&segment);
                segment
            }
        };
        let is_ours = |(_, cached): &(u64, Arc<Segment>)| Arc::ptr_eq(cached, &segment);
        if !self.buckets.of(number).load().as_ref().is_some_and(|bucket| bucket.iter().any(is_ours))
        {
            pool::add(Arc::downgrade(&self.buckets) as _, number, segment.map.len() as u64);
            self.buckets.set(number, Some(&segment));
        }
        if mapped.len() == mapped.capacity() {
            mapped.retain(|_, segment| segment.strong_count() > 0);
        }
        mapped.insert(number, Arc::downgrade(&segment));
        self.loads.fetch_add(1, Ordering::Release);
        Ok(segment)
    }

    /// How often a segment has been put into the cache.
    pub(crate) fn loads(&self) -> u64 {
        self.loads.load(Ordering::Acquire)
    }

    /// Lets go of a segment, so that its file's space can be freed.
    pub(crate) fn forget(&self, number: u64) {
        let mut mapped = self.mapped.lock();
        mapped.remove(&number);
        self.buckets.evict(number);
    }

    /// Lets go of the segments that are not `wanted`.
    pub(crate) fn retain(&self, wanted: impl Fn(&Segment) -> bool) {
        let mapped: Vec<_> = self.mapped.lock().values().filter_map(Weak::upgrade).collect();
        for segment in mapped.iter().filter(|segment| !wanted(segment)) {
            self.forget(segment.name.number);
        }
    }
}
