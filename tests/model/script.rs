//! The writes that a seed stands for.
//!
//! They come in streams. Each stream has keys of its own and its steps run one after another, so
//! the number of steps that a stream has taken says what each of its keys holds.

use std::ops::RangeInclusive;
use std::sync::Arc;

use fastrand::Rng;

pub const STREAMS: usize = 5;
/// The steps of each stream.
pub const STEPS: usize = 600;
/// The size of a value in the types that fix it.
pub const FIXED_SIZE: usize = 96;

/// What a type can do.
pub struct Rules {
    /// Keys can be deleted, and put again.
    pub deletes: bool,
    pub values: Values,
    pub batches: Batches,
    /// A batch is seen whole or not at all.
    pub atomic_batches: bool,
    /// A backup shows each stream as it was at one moment.
    pub backs_up_one_moment: bool,
    /// `len` is a sum of counts from several moments, and a key that has expired may be in it.
    pub has_keyspaces: bool,
    /// Any key may be absent at any time.
    pub evicts: bool,
}

impl Rules {
    /// What `len` may be at a moment with so many keys. Each stream has at most one that has expired.
    pub fn lens_for(&self, keys: usize) -> RangeInclusive<u64> {
        keys as u64..=(keys + if self.has_keyspaces { STREAMS } else { 0 }) as u64
    }
}

#[derive(PartialEq)]
pub enum Values {
    FixedSize,
    AnySize,
    /// The value decides the address, so a key always gets the same one.
    OneForEachKey,
}

#[derive(PartialEq)]
pub enum Batches {
    None,
    OfNewKeys,
    OfPuts,
    OfPutsAndDeletes,
}

/// A stream numbers its keys in the order in which it first puts them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    pub stream: usize,
    pub number: usize,
}

impl Key {
    pub fn to_bytes(self) -> [u8; 4] {
        ((self.number * STREAMS + self.stream) as u32).to_le_bytes()
    }

    /// Each value begins with its key, so that a record with an unknown id can be placed.
    pub fn of_value(value: &[u8]) -> Option<Self> {
        let both = u32::from_le_bytes(*value.first_chunk()?) as usize;
        Some(Self { stream: both % STREAMS, number: both / STREAMS })
    }
}

/// What a key holds, if anything.
pub type State = Option<Arc<[u8]>>;

pub struct Change {
    pub key: Key,
    pub old: State,
    pub new: State,
}

/// One write, or one batch. No key comes twice in it.
pub struct Step {
    pub changes: Vec<Change>,
    /// How many of the stream's keys have a value before this step.
    pub len_before: usize,
}

#[derive(Default)]
pub struct Stream {
    pub steps: Vec<Step>,
    /// For each key its states, each with the number of steps after which it holds.
    histories: Vec<Vec<(usize, State)>>,
    len: usize,
}

impl Stream {
    fn new(stream: usize, rules: &Rules, rng: &mut Rng) -> Self {
        let mut this = Self::default();
        for _ in 0..STEPS {
            this.add_step(stream, rules, rng);
        }
        this
    }

    fn add_step(&mut self, stream: usize, rules: &Rules, rng: &mut Rng) {
        let is_batch = rules.batches != Batches::None && rng.u8(..6) == 0;
        let most = if rng.u8(..10) == 0 { 60 } else { 6 };
        let may_reuse = rules.deletes && !(is_batch && rules.batches == Batches::OfNewKeys);
        let may_delete = !is_batch || rules.batches == Batches::OfPutsAndDeletes;
        // Times of growth and of decline alternate, so that whole segments turn into garbage.
        let delete_share = if (self.steps.len() / 70).is_multiple_of(2) { 0.25 } else { 0.7 };

        let mut step = Step { changes: Vec::new(), len_before: self.len };
        for _ in 0..if is_batch { rng.usize(2..most) } else { 1 } {
            let known = self.histories.len();
            let number = match rng.u8(..8) {
                // A few keys are hot, so that reads meet writes on them.
                0..3 if may_reuse && known > 0 => rng.usize(..known.min(4)),
                3..7 if may_reuse && known > 0 => rng.usize(..known),
                _ => known,
            };
            let key = Key { stream, number };
            if step.changes.iter().any(|change| change.key == key) {
                continue;
            }
            if number == known {
                self.histories.push(Vec::new());
            }
            let history = &mut self.histories[number];
            let new = match history.first() {
                Some(_) if may_delete && rng.f32() < delete_share => None,
                Some((_, first)) if rules.values == Values::OneForEachKey => first.clone(),
                _ => Some(value(key, history.len(), rules, rng)),
            };
            let old = history.last().and_then(|(_, state)| state.clone());
            history.push((self.steps.len() + 1, new.clone()));
            self.len = self.len + usize::from(new.is_some()) - usize::from(old.is_some());
            step.changes.push(Change { key, old, new });
        }
        self.steps.push(step);
    }

    /// How many keys have a value after `steps` steps.
    pub fn len_after(&self, steps: usize) -> usize {
        self.steps.get(steps).map_or(self.len, |step| step.len_before)
    }

    /// How many keys the first `steps` steps have named.
    pub fn keys_after(&self, steps: usize) -> usize {
        self.histories.partition_point(|history| history[0].0 <= steps)
    }
}

/// Most are small, some are blobs if segments are small, and a few are blobs of several chunks.
fn value(key: Key, version: usize, rules: &Rules, rng: &mut Rng) -> Arc<[u8]> {
    let size = match rng.u32(..2_000) {
        _ if rules.values == Values::FixedSize => FIXED_SIZE,
        // A cache needs more than fits, and no batch that is larger than itself.
        0..200 if rules.evicts => rng.usize(1_000..20_000),
        0 => rng.usize(250_000..600_000),
        1..30 => rng.usize(1_000..20_000),
        _ => rng.usize(8..200),
    };
    let mut bytes = vec![rng.u8(..); size];
    if rng.bool() {
        rng.fill(&mut bytes);
    }
    bytes[..4].copy_from_slice(&key.to_bytes());
    bytes[4..8].copy_from_slice(&(version as u32).to_le_bytes());
    bytes.into()
}

pub struct Script {
    pub streams: [Stream; STREAMS],
}

impl Script {
    pub fn new(seed: u64, rules: &Rules) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self { streams: std::array::from_fn(|stream| Stream::new(stream, rules, &mut rng)) }
    }

    /// The states of `key` in order, each with the number of steps after which it holds.
    pub fn history(&self, key: Key) -> &[(usize, State)] {
        self.streams[key.stream].histories.get(key.number).map_or(&[], Vec::as_slice)
    }
}
