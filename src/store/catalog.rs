//! A writer's list of live segments: the manifest, which it keeps on disk, and their usage.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::manifest::{
    self, Base, CURRENT, Edit, LastSegment, Listed, Manifest, SPARE, SegmentId, Summary, Usages,
};
use super::table::Row;
use super::usage::{Totals, Usage};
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
    /// What the next save will say. It runs ahead of the manifest's.
    summary: Summary,
    usages: Usages,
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
        let compactable = (!self.damaged.contains(&number)).then_some(&mut self.compactable);
        for totals in [Some(&mut self.totals), compactable].into_iter().flatten() {
            totals.subtract(&old.unwrap_or_default());
            totals.add(&new.unwrap_or_default());
        }
    }

    fn change_usage(&mut self, number: u32, change: impl FnOnce(&mut Usage)) {
        if let Some(mut usage) = self.usages.get(&number).copied() {
            change(&mut usage);
            self.set_usage(number, Some(usage));
        }
    }

    fn edit(&self) -> Edit {
        Edit { summary: self.summary, ..Edit::default() }
    }
}

/// Lists a segment after all others.
fn append(edit: &mut Edit, id: SegmentId, usage: Usage) {
    edit.listed.push(Listed { id, place: edit.summary.next_place, usage });
    edit.summary.next_place.0 += 1;
}

impl Catalog {
    pub(super) fn new(folder: &Arc<Folder>, manifest: Manifest, usages: &Usages) -> Self {
        let listed: Vec<_> = manifest.listed(usages).collect();
        let (summary, usages, damaged) = (manifest.summary, Usages::new(), BTreeSet::new());
        let (totals, compactable) = Default::default();
        let mut state = State { manifest, summary, usages, totals, damaged, compactable };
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
            let (mut edit, header) = (state.edit(), self.folder.state());
            make(state, &mut edit);
            edit.summary.saves =
                state.manifest.summary.saves_since_close(&header).saturating_add(1);
            edit.summary.epoch = header.next_epoch;
            let (mut manifest, mut usages) = (state.manifest.clone(), state.usages.clone());
            manifest.apply(&edit);
            usages.extend(edit.listed.iter().map(|it| (it.id.number, it.usage)));
            let (listed, dictionary) =
                (manifest.listed(&usages).collect(), manifest.dictionary.clone());
            manifest::write(
                &self.folder,
                &Edit { summary: edit.summary, removed: Vec::new(), listed, dictionary },
            )?;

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
        self.save()?;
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

    /// Those that automatic compaction may take.
    pub(super) fn compactable(&self) -> Vec<Listed> {
        let state = self.state.lock();
        state
            .manifest
            .listed(&state.usages)
            .filter(|it| !state.damaged.contains(&it.id.number))
            .collect()
    }

    pub(super) fn usage(&self, number: u32) -> Usage {
        self.state.lock().usages.get(&number).copied().unwrap_or_default()
    }

    pub(super) fn totals(&self) -> Totals {
        self.state.lock().totals
    }

    /// The totals of [`Self::compactable`], as they were a moment ago.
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

    pub(super) fn set_dictionary(&self, dictionary: &[u8]) -> Result<()> {
        self.commit(|_, edit| edit.dictionary = dictionary.into())
    }

    /// Lists segments with new writes after all others.
    pub(super) fn add(&self, segments: &[(SegmentId, Usage)], last: LastSegment) -> Result<()> {
        self.commit(|_, edit| {
            (edit.summary.base, edit.summary.last) = (None, last);
            for (id, usage) in segments {
                append(edit, *id, *usage);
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

    /// Lists `segments`, which are sealed, in place of all but the first `unchanged`. A backup gets
    /// its `source`'s ids and dictionary too.
    pub(super) fn reset(
        &self,
        unchanged: usize,
        segments: &[SegmentId],
        source: Option<&Manifest>,
    ) -> Result<()> {
        self.commit(|state, edit| {
            edit.removed = state.manifest.segments().skip(unchanged).map(|id| id.number).collect();
            edit.summary.last = LastSegment::Sealed;
            for id in &segments[unchanged..] {
                edit.summary.next_file = edit.summary.next_file.max((id.number / 2).into());
                append(edit, *id, Usage::default());
            }
            if let Some(source) = source {
                edit.summary.next_id = edit.summary.next_id.max(source.summary.next_id);
                edit.summary.base = Some(Base::of(segments.iter().copied()));
                edit.dictionary.clone_from(&source.dictionary);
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
                state.change_usage(number, |usage| usage.add_dead(bytes));
            }
        });
    }

    /// Counts values that are out of date.
    pub(super) fn count_dead(&self, segment: u32, bytes: u64) {
        self.change(|state| state.change_usage(segment, |usage| usage.add_dead(bytes)));
    }

    /// For a recovery, which counts the segment again.
    pub(super) fn clear_usage(&self, segment: u32) {
        self.change(|state| state.change_usage(segment, |usage| *usage = Usage::default()));
    }

    /// Kept tombstones are spent once the older segments are compacted. So they turn into garbage
    /// at the pace at which that happens, and in time are looked at again.
    pub(super) fn age_tombstones(&self, compacted: u64, outputs: &[u32]) {
        let mut older = compacted.max(1) as f64;
        for Listed { id, usage, .. } in self.listed() {
            let aged = (usage.tombstones as f64 * compacted as f64 / older).ceil() as u64;
            let aged = if outputs.contains(&id.number) { 0 } else { aged.min(usage.tombstones) };
            let age = |it: &mut Usage| {
                (it.tombstones, it.dead) = (it.tombstones - aged, it.dead.saturating_add(aged))
            };
            self.change(|state| state.change_usage(id.number, age));
            older += usage.bytes as f64;
        }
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
