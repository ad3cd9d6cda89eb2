//! Going through the whole trie beside writers, in the order of routes.
//!
//! A scan's position is a route, which no split or merge can move. So each entry that was there at the
//! start is met exactly once, however the leaves change meanwhile.

use arrayvec::ArrayVec;

use super::branch::Place;
use super::entry::Entry;
use super::geometry::{Geometry, Slot};
use super::hash::{Hash, Route};
use super::leaf::{Leaf, Probe};
use super::pointer::Span;
use super::tags::{GROUP, Tag, Tags};
use super::{Fault, Trie};
use crate::error::{Error, Flaw};
use crate::lanes::{PageNo, Pages};
use crate::platform::PAGE_WORDS;

/// Where a scan goes on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cursor {
    route: Route,
    /// How many more damaged pointers to step over. They could lead to the same branch again and
    /// again, and make a scan all but endless.
    budget: u64,
}

/// What one step of a scan found.
#[derive(Debug, Default)]
pub(crate) struct Step {
    /// Sound pairs, one after another.
    pub(crate) pairs: Vec<u8>,
    pub(crate) count: usize,
    pub(crate) damage: Vec<Error>,
    pub(crate) next: Option<Cursor>,
}

/// The shape of one leaf.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Survey {
    pub(crate) page: PageNo,
    pub(crate) depth: u32,
    pub(crate) entries: Option<u64>,
    pub(crate) next: Option<Cursor>,
}

impl Cursor {
    pub(crate) const START: Self = Self { route: Route(0), budget: 1 << 16 };

    pub(crate) fn at(route: Route) -> Self {
        Self { route, ..Self::START }
    }

    pub(crate) fn route(self) -> Route {
        self.route
    }

    fn after(self, span: Span, damaged: bool) -> Option<Self> {
        Some(Self { route: span.end()?, budget: self.budget.checked_sub(damaged.into())? })
    }
}

impl<P: Pages, G: Geometry> Trie<P, G> {
    /// Reads the rest of the leaf at `cursor`. If `thorough`, also checks all that leads to it.
    pub(crate) fn scan(&self, cursor: Cursor, thorough: bool) -> Step {
        loop {
            let mut step = Step::default();
            let (cell, pointer) = match self.last_cell(cursor.route) {
                Ok(found) => found,
                Err(fault) => return Step { damage: vec![self.error(fault)], ..step },
            };
            let mut faults = Vec::new();
            let place = self.place(cell, pointer);
            if place.is_err() && self.walk(cursor.route).is_ok() {
                continue;
            }
            let span = place.and_then(|place| self.check_way(place, cursor.route, thorough));
            match (place, span) {
                (Ok(place), Ok(span)) => {
                    self.examine(place.leaf, span, thorough, |_, found| match found {
                        Ok((hash, entry)) if hash.route() >= cursor.route => {
                            step.pairs.extend_from_slice(entry.pair());
                            step.count += 1;
                        }
                        Ok(_) => {}
                        Err(fault) => faults.push(fault),
                    });
                    if thorough {
                        faults.extend(self.check_run(place, span));
                    }
                }
                (_, Err(fault)) | (Err(fault), _) => faults.push(fault),
            }
            if place.is_ok_and(|place| !place.stands()) {
                continue;
            }
            let covered = span.unwrap_or(Span::around(cursor.route, cell.depth));
            step.next = cursor.after(covered, span.is_err());
            step.damage = faults.into_iter().map(|fault| self.error(fault)).collect();
            return step;
        }
    }

    /// The span of the leaf, if it is the one that its pointer promises.
    fn check_way(&self, place: Place<'_, G>, route: Route, thorough: bool) -> Result<Span, Fault> {
        let span = Span::around(route, place.pointer.depth());
        let answers = place.leaf.answers_to(place.pointer, route);
        if (thorough || !answers) && place.leaf.header().is_none() {
            Err(place.leaf.fault(0, Flaw::Page))
        } else if answers && place.cell.depth >= span.depth {
            Ok(span)
        } else {
            Err(place.cell.fault())
        }
    }

    /// Checks the leaf's other cells. One that a split or a merge is swinging may lead elsewhere,
    /// but always to a leaf that answers for it.
    fn check_run(&self, place: Place<'_, G>, span: Span) -> Option<Fault> {
        let check = |route| loop {
            let other = self.walk(route)?;
            let checked =
                (other.pointer != place.pointer).then(|| self.check_way(other, route, true));
            if other.stands() {
                return checked.transpose().map(|_| other.cell);
            }
        };
        Self::each_cell(span, check).err()
    }

    /// Gives `visit` each tagged entry of a leaf, or what is wrong with it. If `thorough`, an
    /// entry must also be the one that a search for it finds.
    pub(super) fn examine(
        &self,
        leaf: Leaf<'_, G>,
        span: Span,
        thorough: bool,
        mut visit: impl FnMut(Option<Slot>, Result<(Hash, &Entry<G>), Fault>),
    ) {
        let (mut entry, mut scratch) = (Entry::empty(self.geometry), Entry::empty(self.geometry));
        // The tags as they were at one moment, or an entry that is replaced could be missed.
        let groups = 0..self.geometry.groups();
        let mut all = ArrayVec::<Tags, { PAGE_WORDS / GROUP + 1 }>::new();
        while !all.iter().copied().eq(groups.clone().map(|group| leaf.tags(group))) {
            all = groups.clone().map(|group| leaf.tags(group)).collect();
        }
        for (group, tags) in all.into_iter().enumerate() {
            let tags = match leaf.check_tags(group, tags) {
                Ok(tags) => tags,
                Err(fault) => {
                    visit(None, Err(fault));
                    continue;
                }
            };
            for position in tags.live() {
                let slot = Slot(group * GROUP + position);
                let hash = leaf.read(&self.core.seeds, slot, &mut entry).ok().filter(|hash| {
                    let same = |other: &Entry<G>| other.pair() == entry.pair();
                    tags.get(position) == hash.tag()
                        && span.contains(hash.route())
                        && (!thorough
                            || match leaf.probe(&self.core.seeds, *hash, &mut scratch, same) {
                                Ok(Probe::Found(found)) if found == slot => true,
                                Ok(_) => leaf.tag(slot) == Tag::DEAD,
                                // That damage is reported in its own place.
                                Err(_) => true,
                            })
                });
                visit(Some(slot), hash.map(|hash| (hash, &entry)).ok_or(leaf.entry_fault(slot)));
            }
        }
    }

    /// All leaves, in the order of routes. None of them is touched.
    pub(crate) fn leaves(&self) -> Result<Vec<(PageNo, Span)>, Error> {
        let (mut leaves, mut next) = (Vec::new(), Some(Cursor::START));
        while let Some(cursor) = next {
            let leaf = self.survey(cursor, false)?;
            leaves.push((leaf.page, Span::around(cursor.route, leaf.depth)));
            // This ends a walk through damaged pointers.
            if leaves.len() > self.core.pages.end().0 as usize {
                return Err(self.count_damage());
            }
            next = leaf.next;
        }
        Ok(leaves)
    }

    /// Looks at the leaf at `cursor`, and touches it only if asked to `count` its entries.
    pub(crate) fn survey(&self, cursor: Cursor, count: bool) -> Result<Survey, Error> {
        let place = loop {
            let place = self.walk(cursor.route).map_err(|fault| self.error(fault))?;
            if place.stands() {
                break place;
            }
        };
        let span = Span::around(cursor.route, place.pointer.depth());
        if place.cell.depth < span.depth {
            return Err(self.error(place.cell.fault()));
        }
        let entries = count.then(|| place.leaf.live() as u64);
        Ok(Survey {
            page: place.leaf.number,
            depth: span.depth,
            entries,
            next: cursor.after(span, false),
        })
    }
}
