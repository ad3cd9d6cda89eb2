//! A writer's list of live segments: the manifest, which it keeps on disk, and their usage.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::current::{self, CURRENT, Content, End, SPARE};
use super::expiry::Deadline;
use super::manifest::{
    Base, Edit, LastSegment, Listed, Manifest, SegmentId, StoredDictionaries, Summary, Usages,
};
use super::table::Row;
use super::usage::{Place, Totals, Usage};
use crate::error::{Error, Result};
use crate::folder::Folder;
use crate::sys;

#[derive(Debug)]
pub(super) struct Catalog {
    folder: Arc<Folder>,
    state: Mutex<State>,
    /// `State::compactable` and the number of segments that were added, for a look without the lock.
    live: AtomicU64,
    garbage: AtomicU64,
    added: AtomicU64,
}

#[derive(Debug)]
struct State {
    /// As it is on disk.
    manifest: Manifest,
    end: Option<End>,
    /// What the next save will say. It runs ahead of the manifest's.
    summary: Summary,
    usages: Usages,
    /// The segments whose usage has changed since the last save, and those that have garbage.
    unsaved: BTreeSet<u32>,
    with_garbage: BTreeSet<u32>,
    totals: Totals,
    /// Segments that automatic compaction leaves alone, as it has met damage there.
    damaged: BTreeSet<u32>,
    /// The totals of all others.
    compactable: Totals,
}

impl State {
    /// Gives a segment another usage, or none.
    fn set_usage(&mut self, number: u32, new: Option<Usage>) {
        let old = match new {
            Some(usage) => self.usages.insert(number, usage),
            None => self.usages.remove(&number),
        };
        self.note_usage(number, old, new);
    }

    /// Brings all that is derived from a segment's usage up to date.
    #[inline]
    fn note_usage(&mut self, number: u32, old: Option<Usage>, new: Option<Usage>) {
        match (old.is_some_and(|it| it.garbage() > 0), new.is_some_and(|it| it.garbage() > 0)) {
            (false, true) => _ = self.with_garbage.insert(number),
            (true, false) => _ = self.with_garbage.remove(&number),
            _ => {}
        }
        let compactable = (!self.damaged.contains(&number)).then_some(&mut self.compactable);
        for totals in [Some(&mut self.totals), compactable].into_iter().flatten() {
            totals.subtract(&old.unwrap_or_default());
            totals.add(&new.unwrap_or_default());
        }
    }

    fn change_usage(&mut self, number: u32, change: impl FnOnce(&mut Usage)) {
        if let Some(usage) = self.usages.get_mut(&number) {
            let old = *usage;
            change(usage);
            let new = *usage;
            self.note_usage(number, Some(old), Some(new));
            if !self.unsaved.contains(&number) {
                self.unsaved.insert(number);
            }
        }
    }

    /// The whole manifest, as it will be after `edit`.
    fn whole_after(&self, edit: &Edit) -> Edit {
        let (mut manifest, mut usages) = (self.manifest.clone(), self.usages.clone());
        manifest.apply(edit);
        usages.extend(edit.listed.iter().map(|it| (it.id.number, it.usage)));
        let listed = manifest.listed(&usages).collect();
        Edit {
            summary: edit.summary,
            removed: Vec::new(),
            listed,
            dictionaries: manifest.dictionaries,
        }
    }
}

impl Catalog {
    pub(super) fn new(
        folder: &Arc<Folder>,
        Content { manifest, usages, end, .. }: Content,
    ) -> Self {
        let listed: Vec<_> = manifest.listed(&usages).collect();
        let (summary, (usages, unsaved, with_garbage, totals, damaged, compactable)) =
            (manifest.summary, Default::default());
        // After a crash the files are written anew, as their last edit may never have been synced.
        let end = end.filter(|_| folder.state().clean);
        let mut state = State {
            manifest,
            end,
            summary,
            usages,
            unsaved,
            with_garbage,
            totals,
            damaged,
            compactable,
        };
        for Listed { id, usage, .. } in listed {
            state.set_usage(id.number, Some(usage));
        }
        let (live, garbage) = (state.totals.live.into(), state.totals.garbage.into());
        Self { folder: folder.clone(), state: state.into(), live, garbage, added: 0.into() }
    }

    /// Runs `change` under the lock, and shows the totals that it leaves.
    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *self.state.lock();
        let result = change(state);
        self.live.store(state.compactable.live, Ordering::Relaxed);
        self.garbage.store(state.compactable.garbage, Ordering::Relaxed);
        result
    }

    /// Changes the manifest, on disk and then in memory.
    fn commit(&self, make: impl FnOnce(&State, &mut Edit)) -> Result<()> {
        self.folder.begin_write()?;
        self.change(|state| {
            let (header, saved) = (self.folder.state(), state.manifest.summary);
            let (saves, serial) = (
                saved.saves_since_close(&header).saturating_add(1),
                saved.serial.saturating_add(1),
            );
            let summary =
                Summary { epoch: header.next_epoch, saves, serial, closed: false, ..state.summary };
            let mut edit = Edit { summary, ..Edit::default() };
            make(state, &mut edit);
            let edited: BTreeSet<_> = edit
                .removed
                .iter()
                .chain(edit.listed.iter().map(|it| &it.id.number))
                .copied()
                .collect();
            let recounted = state.unsaved.difference(&edited);
            edit.listed.extend(recounted.filter_map(|it| state.manifest.find(*it, &state.usages)));
            let mut end = state.end;
            current::write(&self.folder, &mut end, &edit, || state.whole_after(&edit))?;

            (state.end, state.unsaved) = (end, BTreeSet::new());
            state.manifest.apply(&edit);
            state.summary = edit.summary;
            for number in edit.removed {
                state.set_usage(number, None);
                state.damaged.remove(&number);
            }
            for Listed { id, usage, .. } in edit.listed {
                state.set_usage(id.number, Some(usage));
            }
            Ok(())
        })
    }

    /// Writes the manifest with the counts as they are now.
    pub(super) fn save(&self) -> Result<()> {
        self.commit(|_, _| ())
    }

    /// The same for a close, after which copying tools must not skip the files.
    pub(super) fn close(&self) -> Result<()> {
        self.commit(|_, edit| edit.summary.closed = true)?;
        self.folder.mark_changed(CURRENT);
        self.folder.mark_changed(SPARE);
        Ok(())
    }

    /// The manifest as the next save would have it.
    pub(super) fn manifest(&self) -> Manifest {
        let state = self.state.lock();
        let mut manifest = state.manifest.clone();
        manifest.summary.next_id = state.summary.next_id;
        manifest
    }

    /// All live segments, oldest first.
    pub(super) fn listed(&self) -> Vec<Listed> {
        let state = self.state.lock();
        state.manifest.listed(&state.usages).collect()
    }

    /// The segment as it is now, if it is still live.
    pub(super) fn find(&self, id: SegmentId) -> Option<Listed> {
        let state = self.state.lock();
        state.manifest.find(id.number, &state.usages).filter(|it| it.id == id)
    }

    pub(super) fn count_segments(&self) -> usize {
        self.state.lock().usages.len()
    }

    /// Those that have garbage, oldest first.
    pub(super) fn with_garbage(&self) -> Vec<Listed> {
        let state = self.state.lock();
        let mut listed: Vec<_> = state
            .with_garbage
            .iter()
            .filter_map(|it| state.manifest.find(*it, &state.usages))
            .collect();
        listed.sort_unstable_by_key(|it| it.place);
        listed
    }

    /// `segments`, less those that automatic compaction must leave alone.
    pub(super) fn compactable(&self, mut segments: Vec<Listed>) -> Vec<Listed> {
        let state = self.state.lock();
        segments.retain(|it| !state.damaged.contains(&it.id.number));
        segments
    }

    /// No write from now on goes to an earlier place.
    pub(super) fn present(&self) -> Place {
        let State { manifest, summary, .. } = &*self.state.lock();
        let open = manifest.last().filter(|_| summary.last != LastSegment::Sealed);
        open.and_then(|id| manifest.place_of(id.number)).unwrap_or(summary.next_place)
    }

    pub(super) fn usage(&self, number: u32) -> Usage {
        self.state.lock().usages.get(&number).copied().unwrap_or_default()
    }

    pub(super) fn totals(&self) -> Totals {
        self.state.lock().totals
    }

    /// The totals of the compactable segments, as they were a moment ago.
    #[inline]
    pub(super) fn compactable_totals(&self) -> Totals {
        Totals {
            live: self.live.load(Ordering::Relaxed),
            garbage: self.garbage.load(Ordering::Relaxed),
        }
    }

    /// How many segments this handle has added.
    #[inline]
    pub(super) fn added(&self) -> u64 {
        self.added.load(Ordering::Relaxed)
    }

    /// The most live bytes in one segment, and the length of the manifest.
    pub(super) fn sizes(&self) -> (u64, u64) {
        let state = self.state.lock();
        (state.usages.values().map(Usage::live).max().unwrap_or(0), state.manifest.len())
    }

    /// A number and an identity for a new segment.
    pub(super) fn new_segment(&self, for_batch: bool) -> Result<SegmentId> {
        let ([identity], summary) = (sys::random()?, &mut self.state.lock().summary);
        Error::check_size("the count of segment files", summary.next_file, (1 << 31) - 2)?;
        summary.next_file += 1;
        // The mark takes no more bits of an identity.
        Ok(SegmentId {
            number: summary.next_file as u32 * 2 + u32::from(for_batch),
            identity: identity >> 2,
        })
    }

    /// No segment has a higher number, nor has any draft of one.
    pub(super) fn highest_number(&self) -> u64 {
        self.state.lock().summary.next_file * 2 + 1
    }

    pub(super) fn next_id(&self) -> u64 {
        self.state.lock().summary.next_id
    }

    /// The next save makes it durable.
    pub(super) fn raise_next_id(&self, next_id: u64) {
        let summary = &mut self.state.lock().summary;
        summary.next_id = summary.next_id.max(next_id);
    }

    pub(super) fn skip_ids(&self, next_id: u64) -> Result<()> {
        self.commit(|_, edit| edit.summary.next_id = edit.summary.next_id.max(next_id))
    }

    /// The next save says this of the last segment.
    pub(super) fn set_last(&self, last: LastSegment) {
        self.state.lock().summary.last = last;
    }

    /// The next save says that this is no longer an unchanged backup.
    pub(super) fn forget_base(&self) {
        self.state.lock().summary.base = None;
    }

    /// The next save says that one more compaction has dropped tombstones.
    pub(super) fn note_dropped_tombstones(&self) {
        let summary = &mut self.state.lock().summary;
        summary.purges = summary.purges.wrapping_add(1);
    }

    /// The whole manifest, with the counts as they are now and without the dictionaries.
    pub(super) fn snapshot(&self) -> Edit {
        let state = self.state.lock();
        let listed = state.manifest.listed(&state.usages).collect();
        // A compaction that has failed may have raised this count, and a recovery would not know.
        let summary = Summary { purges: state.manifest.summary.purges, ..state.summary };
        Edit { summary, listed, ..Edit::default() }
    }

    pub(super) fn add_dictionaries(&self, new: &StoredDictionaries) -> Result<()> {
        self.commit(|_, edit| edit.dictionaries = new.clone())
    }

    /// Lists segments with new writes after all others.
    pub(super) fn add(&self, segments: &[(SegmentId, Usage)], last: LastSegment) -> Result<()> {
        self.commit(|_, edit| {
            (edit.summary.base, edit.summary.last) = (None, last);
            for &(id, usage) in segments {
                edit.listed.push(Listed { id, place: edit.summary.next_place, usage });
                edit.summary.next_place.0 += 1;
            }
        })?;
        self.added.fetch_add(segments.len() as u64, Ordering::Relaxed);
        Ok(())
    }

    /// Puts `new` in the places of the last of `old`, which are in order and at least as many.
    /// A segment that is in both keeps its usage.
    pub(super) fn replace(&self, old: &[SegmentId], new: &[(SegmentId, Usage)]) -> Result<()> {
        self.commit(|state, edit| {
            let places = old.iter().rev().filter_map(|id| state.manifest.place_of(id.number));
            for (&(id, usage), place) in new.iter().rev().zip(places) {
                edit.listed.push(Listed {
                    id,
                    place,
                    usage: *state.usages.get(&id.number).unwrap_or(&usage),
                });
            }
            let kept: BTreeSet<_> = new.iter().map(|(id, _)| id.number).collect();
            edit.removed = old.iter().map(|id| id.number).filter(|it| !kept.contains(it)).collect();
        })
    }

    /// The list that [`Self::reset`] is to be given: the first `unchanged` segments as they are, and
    /// then the rest of `segments`, with nothing counted.
    pub(super) fn plan(&self, unchanged: usize, segments: &[SegmentId]) -> Vec<Listed> {
        let State { manifest, usages, summary, .. } = &*self.state.lock();
        let new = |(id, place): (&SegmentId, u64)| Listed {
            id: *id,
            place: Place(place),
            usage: Usage::default(),
        };
        manifest
            .listed(usages)
            .take(unchanged)
            .chain(segments[unchanged..].iter().zip(summary.next_place.0..).map(new))
            .collect()
    }

    /// Lists `segments`, which are sealed, and no others. A backup gets its `source`'s ids and
    /// dictionaries too.
    pub(super) fn reset(&self, segments: &[Listed], source: Option<&Manifest>) -> Result<()> {
        self.commit(|state, edit| {
            let kept: BTreeSet<_> = segments.iter().map(|it| it.id.number).collect();
            edit.removed = state
                .manifest
                .segments()
                .map(|id| id.number)
                .filter(|it| !kept.contains(it))
                .collect();
            edit.summary.last = LastSegment::Sealed;
            for listed in segments
                .iter()
                .filter(|it| state.manifest.find(it.id.number, &state.usages) != Some(**it))
            {
                edit.summary.next_file = edit.summary.next_file.max((listed.id.number / 2).into());
                edit.summary.next_place = edit.summary.next_place.max(Place(listed.place.0 + 1));
                edit.listed.push(*listed);
            }
            if let Some(source) = source {
                edit.summary.next_id = edit.summary.next_id.max(source.summary.next_id);
                edit.summary.base = Some(Base::of(segments.iter().map(|it| it.id)));
                if source.dictionaries != state.manifest.dictionaries {
                    edit.dictionaries.clone_from(&source.dictionaries);
                }
            }
        })
    }

    /// Counts records that were written to a segment, and the values that they put out of date.
    pub(super) fn count(
        &self,
        segment: u32,
        rows: impl Iterator<Item = Row>,
        dead: impl IntoIterator<Item = (u32, u64)>,
    ) {
        self.change(|state| {
            state.change_usage(segment, |usage| usage.add_written(rows));
            for (number, bytes) in dead {
                let place = state.manifest.place_of(segment).unwrap_or_default();
                state.change_usage(number, |usage| usage.add_dead(bytes, place));
            }
        });
    }

    /// Counts values that went out of date at `place` or later.
    pub(super) fn count_dead(&self, segment: u32, bytes: u64, place: Place) {
        self.change(|state| state.change_usage(segment, |usage| usage.add_dead(bytes, place)));
    }

    /// The earliest deadline in any compactable segment, and that segment.
    pub(super) fn first_expiry(&self) -> Option<(Deadline, Listed)> {
        let State { manifest, usages, damaged, .. } = &*self.state.lock();
        let expiring = usages.iter().filter_map(|(number, it)| Some((it.first_expiry?, *number)));
        let (deadline, number) = expiring.filter(|(_, number)| !damaged.contains(number)).min()?;
        Some((deadline, manifest.find(number, usages)?))
    }

    /// Forgets a segment's earliest deadline, which is to be found anew.
    pub(super) fn take_first_expiry(&self, segment: u32) -> Option<Deadline> {
        let mut taken = None;
        self.change(|state| state.change_usage(segment, |usage| taken = usage.first_expiry.take()));
        taken
    }

    pub(super) fn add_expiry(&self, segment: u32, deadline: Option<Deadline>) {
        self.change(|state| state.change_usage(segment, |usage| usage.add_expiry(deadline)));
    }

    /// Takes the counts of a recovery.
    pub(super) fn recount(&self, segments: &[Listed]) {
        self.change(|state| {
            for Listed { id, usage, .. } in segments {
                state.change_usage(id.number, |old| *old = *usage);
            }
        });
    }

    /// Keeps automatic compaction away from a segment.
    pub(super) fn set_aside(&self, number: u32) {
        self.change(|state| {
            if let Some(usage) = state.usages.get(&number)
                && state.damaged.insert(number)
            {
                state.compactable.subtract(usage);
            }
        });
    }
}
