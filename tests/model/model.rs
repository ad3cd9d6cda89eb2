//! Which answers a read may give.

use std::collections::HashMap;
use std::fmt;
use std::ops::RangeInclusive;

use crate::progress::{Counts, Progress};
use crate::script::{Key, Rules, STREAMS, Script, State};
use crate::subject::{Address, Subject};

/// The address of `key`, unless that is an id which is not known yet.
pub fn address<S: Subject>(script: &Script, progress: &Progress, key: Key) -> Option<Address> {
    let first = script.history(key)[0].1.as_ref().unwrap();
    S::address(key, first).or_else(|| progress.ids().get(key.number).map(Vec::from))
}

/// What a read said of a key.
#[derive(Clone, Copy, PartialEq)]
pub enum Answer<'a> {
    Absent,
    Present,
    Size(u64),
    Bytes(&'a [u8]),
}

impl Answer<'_> {
    pub fn fits(self, state: &State) -> bool {
        match (self, state) {
            (Self::Absent, None) | (Self::Present, Some(_)) => true,
            (Self::Size(size), Some(value)) => size == value.len() as u64,
            (Self::Bytes(bytes), Some(value)) => *bytes == **value,
            _ => false,
        }
    }
}

impl fmt::Display for Answer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Absent => f.write_str("absent"),
            Self::Present => f.write_str("present"),
            Self::Size(size) => write!(f, "{size} bytes"),
            Self::Bytes(bytes) => {
                write!(f, "{} bytes that begin {:?}", bytes.len(), &bytes[..bytes.len().min(12)])
            }
        }
    }
}

/// What the writers did around a call. It must see all steps that were acknowledged before it
/// began, and cannot see any beyond those that were begun before it returned.
#[derive(Clone, Copy)]
pub struct Window {
    pub acknowledged: Counts,
    pub begun: Counts,
}

impl Window {
    fn of(&self, stream: usize) -> RangeInclusive<usize> {
        self.acknowledged[stream]..=self.begun[stream]
    }
}

/// The script, and how much of it one observer has seen take effect.
pub struct Model<'a> {
    script: &'a Script,
    rules: Rules,
    seen_of_stream: Counts,
    seen_of_key: HashMap<Key, usize>,
}

impl<'a> Model<'a> {
    pub fn new(script: &'a Script, rules: Rules) -> Self {
        Self { script, rules, seen_of_stream: [0; STREAMS], seen_of_key: HashMap::new() }
    }

    /// The least number of steps within `steps` after which `key` gives `answer`.
    fn earliest(&self, key: Key, answer: Answer, steps: RangeInclusive<usize>) -> Option<usize> {
        let (first, last) = steps.into_inner();
        if self.rules.evicts && answer == Answer::Absent {
            return Some(first);
        }
        let history = self.script.history(key);
        let (before, after) = history.split_at(history.partition_point(|(step, _)| *step <= first));
        if answer.fits(before.last().map_or(&None, |(_, state)| state)) {
            return Some(first);
        }
        let mut later = after.iter().take_while(|(step, _)| *step <= last);
        later.find(|(_, state)| answer.fits(state)).map(|(step, _)| *step)
    }

    /// Checks one answer, and returns how many steps of the key's stream it proves.
    fn check_answer(&self, call: &str, window: &Window, key: Key, answer: Answer) -> usize {
        let (acknowledged, begun) = window.of(key.stream).into_inner();
        let seen = self.seen_of_key.get(&key).copied().unwrap_or(0);
        let seen = seen.max(self.seen_of_stream[key.stream]);
        if let Some(steps) = self.earliest(key, answer, acknowledged.max(seen)..=begun) {
            return steps;
        }
        let fault = if self.earliest(key, answer, acknowledged..=begun).is_some() {
            "went back in time, or showed a part of a batch"
        } else if self.earliest(key, answer, 0..=begun).is_some() {
            "missed an acknowledged write"
        } else {
            "gave what was never written"
        };
        let changed: Vec<_> = self.script.history(key).iter().map(|(step, _)| step).collect();
        panic!(
            "{call} {fault}: {key:?} is {answer}, with {acknowledged} steps acknowledged, \
             {seen} seen and {begun} begun; it changes with steps {changed:?}"
        );
    }

    /// Checks the answers of one call. They bind later calls but not each other, as a call may
    /// have found them in any order.
    pub fn check(&mut self, call: &str, window: &Window, answers: &[(Key, Answer)]) {
        let check = |&(key, answer)| (key, self.check_answer(call, window, key, answer));
        let proven: Vec<_> = answers.iter().map(check).collect();
        for (key, steps) in proven {
            let seen = match self.rules.atomic_batches {
                true => &mut self.seen_of_stream[key.stream],
                false => self.seen_of_key.entry(key).or_default(),
            };
            *seen = steps.max(*seen);
        }
    }

    /// Adds to the answers of a scan that all other keys are absent, and checks that a key comes
    /// twice only if it may have been gone in between.
    pub fn complete(&self, call: &str, window: &Window, answers: &mut Vec<(Key, Answer)>) {
        let mut counts = HashMap::<Key, usize>::new();
        for (key, _) in answers.iter() {
            *counts.entry(*key).or_default() += 1;
        }
        for (stream, script) in self.script.streams.iter().enumerate() {
            for number in 0..script.keys_after(window.begun[stream]) {
                let key = Key { stream, number };
                match counts.get(&key) {
                    None => answers.push((key, Answer::Absent)),
                    Some(1) => {}
                    Some(count) => {
                        let mut during = self.script.history(key).iter();
                        let was_deleted = during.any(|(step, state)| {
                            state.is_none() && window.of(stream).contains(step)
                        });
                        assert!(was_deleted, "{call} gave {key:?} {count} times");
                    }
                }
            }
        }
    }

    /// Checks that for each stream there is one moment that explains all the answers.
    pub fn check_one_moment(&self, call: &str, window: &Window, answers: &[(Key, Answer)]) {
        for stream in 0..STREAMS {
            let explains = |steps| {
                let mut own = answers.iter().filter(|(key, _)| key.stream == stream);
                own.all(|&(key, answer)| self.earliest(key, answer, steps..=steps).is_some())
            };
            let steps = window.of(stream);
            assert!(
                steps.clone().any(explains),
                "{call} shows stream {stream} as it was after none of the steps {steps:?}"
            );
        }
    }

    /// Checks that `len` was right at some time during the call, give or take the one step that
    /// each stream had under way.
    pub fn check_len(&self, window: &Window, len: u64) {
        let (mut least, mut most) = (0, 0);
        for (stream, script) in self.script.streams.iter().enumerate() {
            let (acknowledged, begun) = window.of(stream).into_inner();
            let (mut low, mut high) = (script.len_after(begun), script.len_after(begun));
            let (mut removed, mut added) = (0, 0);
            for step in &script.steps[acknowledged..begun] {
                let count = |old, new| {
                    let changes = step.changes.iter();
                    changes.filter(|it| (it.old.is_some(), it.new.is_some()) == (old, new)).count()
                };
                low = low.min(step.len_before - count(true, false));
                high = high.max(step.len_before + count(false, true));
                (removed, added) = (removed + count(true, false), added + count(false, true));
            }
            if self.rules.has_keyspaces {
                let before = script.len_after(acknowledged);
                (low, high) = (before.saturating_sub(removed), before + added);
            }
            least += if self.rules.evicts { 0 } else { low as u64 };
            most += high as u64;
        }
        assert!((least..=most).contains(&len), "len is {len}, and not within {least}..={most}");
    }

    /// Ids are given out without gaps, so the next one is the number of keys that were ever put.
    pub fn check_next_id(&self, call: &str, window: &Window, next_id: u64) {
        let keys = |steps: Counts| -> u64 {
            let streams = self.script.streams.iter().zip(steps);
            streams.map(|(stream, steps)| stream.keys_after(steps) as u64).sum()
        };
        let possible = keys(window.acknowledged)..=keys(window.begun);
        assert!(possible.contains(&next_id), "{call} is {next_id}, and not within {possible:?}");
    }
}
