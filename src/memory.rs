//! Sharing the process's memory among its open stores, and telling their mappings what fits.
//!
//! While a store fits, the system may read ahead and use huge pages. Once it does not, each of those
//! reads would push out more than it brings, so a lookup is made to read only the page that it needs.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::sys::{self, PerProcess};

/// What a mapping holds. Every lookup needs the lanes, so they get the memory first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    Lanes,
    Segments,
}

/// How a store's files are to be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Plan {
    pub(crate) lanes_fit: bool,
    pub(crate) segments_fit: bool,
}

impl Plan {
    pub(crate) const UNLIMITED: Self = Self { lanes_fit: true, segments_fit: true };

    /// For a store of `sizes`, one of `stores` that have `total` bytes mapped in `memory`.
    fn new([lanes, segments]: [u64; 2], total: u64, stores: u64, memory: u64) -> Self {
        // A quarter is left to the program. A store gets what the others leave, or its proportional
        // part; and a small one is not squeezed out by a large one.
        let (usable, own) = (memory / 4 * 3, lanes + segments);
        let proportional =
            (u128::from(usable) * u128::from(own) / u128::from(total.max(own).max(1))) as u64;
        let share = usable
            .saturating_sub(total.saturating_sub(own))
            .max(proportional)
            .max(usable / 4 / stores.max(1));
        Self { lanes_fit: lanes <= share, segments_fit: own <= share }
    }
}

/// A mapping that gives the system the advice that suits a plan.
pub(crate) trait Paged: Send + Sync {
    fn follow(&self, plan: Plan);
}

/// The mapped bytes and the number of all stores that share the detected memory.
static TOTAL: AtomicU64 = AtomicU64::new(0);
static STORES: AtomicU64 = AtomicU64::new(0);

struct Sharers {
    budgets: Vec<Weak<Budget>>,
    /// The total when their plans were last made.
    planned_for: u64,
}

static SHARERS: PerProcess<Sharers> =
    PerProcess([const { Mutex::new(Sharers { budgets: Vec::new(), planned_for: 0 }) }; _]);

/// One store's part of the memory.
#[derive(Debug)]
pub(crate) struct Budget {
    /// Memory of its own, in place of a part of the process's.
    limit: Option<u64>,
    sizes: [AtomicU64; 2],
    /// The plan, and the mappings that follow it.
    state: Mutex<(Plan, Vec<Weak<dyn Paged>>)>,
    lanes_fit: AtomicBool,
    segments_fit: AtomicBool,
}

/// The bytes of a budget that some mappings take, until this is dropped.
#[derive(Debug)]
pub(crate) struct Charge {
    budget: Arc<Budget>,
    part: Part,
    bytes: AtomicU64,
}

/// Adds to a list, and when that would have to grow, first drops what is gone.
fn push_weak<T: ?Sized>(list: &mut Vec<Weak<T>>, item: Weak<T>) {
    if list.len() == list.capacity() {
        list.retain(|item| item.strong_count() > 0);
        list.reserve(list.len());
    }
    list.push(item);
}

impl Budget {
    pub(crate) fn new(limit: Option<u64>) -> Arc<Self> {
        let state = Mutex::new((Plan::UNLIMITED, Vec::new()));
        let budget = Arc::new(Self {
            limit,
            sizes: Default::default(),
            state,
            lanes_fit: true.into(),
            segments_fit: true.into(),
        });
        if limit.is_none() {
            STORES.fetch_add(1, Ordering::Relaxed);
            push_weak(&mut SHARERS.lock().budgets, Arc::downgrade(&budget));
        }
        budget.replan();
        budget
    }

    /// A budget like this one, for another handle.
    pub(crate) fn another(&self) -> Arc<Self> {
        Self::new(self.limit)
    }

    /// The memory that it has for itself, or shares.
    pub(crate) fn memory(&self) -> u64 {
        self.limit.or_else(sys::memory_limit).unwrap_or(u64::MAX)
    }

    /// The same for what must be in memory whatever the plan. A limit of zero, which stands for
    /// "larger than memory", says nothing of that.
    pub(crate) fn working_memory(&self) -> u64 {
        self.limit.filter(|limit| *limit > 0).or_else(sys::memory_limit).unwrap_or(u64::MAX)
    }

    #[inline]
    pub(crate) fn lanes_fit(&self) -> bool {
        self.lanes_fit.load(Ordering::Relaxed)
    }

    #[cfg(feature = "stores")]
    pub(crate) fn segments_fit(&self) -> bool {
        self.segments_fit.load(Ordering::Relaxed)
    }

    /// Has `mapping` follow the plan, now and whenever that changes.
    pub(crate) fn add(&self, mapping: &Arc<impl Paged + 'static>) {
        let (plan, mappings) = &mut *self.state.lock();
        mapping.follow(*plan);
        push_weak(mappings, Arc::downgrade(mapping) as _);
    }

    pub(crate) fn charge(self: &Arc<Self>, part: Part) -> Charge {
        Charge { budget: self.clone(), part, bytes: 0.into() }
    }

    fn replan(&self) {
        let sizes = self.sizes.each_ref().map(|size| size.load(Ordering::Relaxed));
        let (total, stores) = match self.limit {
            Some(_) => (0, 1),
            None => (TOTAL.load(Ordering::Relaxed), STORES.load(Ordering::Relaxed)),
        };
        let new = Plan::new(sizes, total, stores, self.memory());
        let (plan, mappings) = &mut *self.state.lock();
        if std::mem::replace(plan, new) != new {
            self.segments_fit.store(new.segments_fit, Ordering::Relaxed);
            self.lanes_fit.store(new.lanes_fit, Ordering::Relaxed);
            for mapping in mappings.iter().filter_map(Weak::upgrade) {
                mapping.follow(new);
            }
        }
    }
}

impl Drop for Budget {
    fn drop(&mut self) {
        if self.limit.is_none() {
            STORES.fetch_sub(1, Ordering::Relaxed);
            replan_all_if_due();
        }
    }
}

/// Plans anew for all stores, if their total has changed by a sixteenth.
fn replan_all_if_due() {
    let (total, mut sharers) = (TOTAL.load(Ordering::Relaxed), SHARERS.lock());
    if total.abs_diff(sharers.planned_for) > sharers.planned_for / 16 {
        sharers.planned_for = total;
        let budgets: Vec<_> = sharers.budgets.iter().filter_map(Weak::upgrade).collect();
        drop(sharers);
        for budget in budgets {
            budget.replan();
        }
    }
}

impl Charge {
    /// Says how many bytes the mappings have now, and changes the plans if that calls for it.
    pub(crate) fn set(&self, bytes: u64) {
        if self.count(bytes) {
            self.budget.replan();
            if self.budget.limit.is_none() {
                replan_all_if_due();
            }
        }
    }

    /// Says whether that is a change.
    fn count(&self, bytes: u64) -> bool {
        let change = bytes.wrapping_sub(self.bytes.swap(bytes, Ordering::Relaxed));
        self.budget.sizes[self.part as usize].fetch_add(change, Ordering::Relaxed);
        if self.budget.limit.is_none() {
            TOTAL.fetch_add(change, Ordering::Relaxed);
        }
        change != 0
    }
}

impl Drop for Charge {
    /// It may run under a budget's lock, so the plans follow only with the next change.
    fn drop(&mut self) {
        self.count(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fits(sizes: [u64; 2], others: u64) -> (bool, bool) {
        let stores = if others > 0 { 2 } else { 1 };
        let plan = Plan::new(sizes, sizes[0] + sizes[1] + others, stores, 4_000);
        (plan.lanes_fit, plan.segments_fit)
    }

    #[test]
    fn the_lanes_get_the_memory_first() {
        assert_eq!(fits([1_000, 2_000], 0), (true, true));
        assert_eq!(fits([1_000, 2_001], 0), (true, false));
        assert_eq!(fits([3_001, 0], 0), (false, false));
    }

    #[test]
    fn stores_share_it_and_a_small_one_keeps_its_place() {
        assert_eq!(fits([2_000, 0], 1_000), (true, true));
        assert_eq!(fits([2_000, 0], 2_000), (false, false));
        assert_eq!(fits([100, 200], 1_000_000), (true, true));
    }

    impl Paged for Mutex<Vec<bool>> {
        fn follow(&self, plan: Plan) {
            self.lock().push(plan.segments_fit);
        }
    }

    #[test]
    fn mappings_change_course_as_their_store_grows_and_shrinks() {
        let (budget, seen) = (Budget::new(Some(4_000)), Arc::new(Mutex::new(Vec::new())));
        budget.add(&seen);
        let charges = [(); 2].map(|()| budget.charge(Part::Segments));
        for charge in &charges {
            charge.set(2_000);
        }
        let [kept, dropped] = charges;
        drop(dropped);
        kept.set(2_100);
        assert_eq!(*seen.lock(), [true, false, true]);
    }
}
