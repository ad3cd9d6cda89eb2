//! The pairs of an `Index` or a `SlotStore`, which have no files that stay as they are.
//!
//! They are cut into ranges of routes. A range is a chunk with all its pairs, and on top of that a few
//! *layers* of changes. If a range no longer has the hash that the last backup gives it, its chunks
//! are fetched, and what differs becomes a new layer.
//!
//! ```text
//! layer:  count of pairs u32 | count of removed keys u32 | the pairs | the keys
//! ```

use std::collections::BTreeMap;

use bytes::Bytes;

use super::catalog::{CHUNK_HEAD, CHUNK_LEN, Entry, Stream};
use super::download::Download;
use super::upload::Upload;
use crate::error::Result;
use crate::mapped::{Geometry, Seeds, Sizes};
use crate::report::Report;

/// A range is cut when it has twice this many pairs, or twice a chunk's bytes.
const RANGE_PAIRS: usize = 1 << 16;

/// Each value, by its key's route and its key.
type Pairs<'a> = BTreeMap<(u64, &'a [u8]), &'a [u8]>;

/// A key, and its value unless it is removed.
type Change<'a> = (&'a [u8], Option<&'a [u8]>);

#[derive(Clone, Copy)]
struct Shape {
    sizes: Sizes,
    seeds: Seeds,
    /// A backup of an index never gives up a key, and never has two values for one.
    is_final: bool,
}

impl Shape {
    fn usual_len(self) -> usize {
        RANGE_PAIRS.min(CHUNK_LEN / self.sizes.pair_size().max(1))
    }

    fn route(self, key: &[u8]) -> u64 {
        self.seeds.hash(key).route().0
    }

    /// What `layers` hold together, unless one is no layer.
    fn merge(self, layers: &[Bytes]) -> Option<Pairs<'_>> {
        let mut pairs = Pairs::new();
        for layer in layers {
            for (key, value) in changes_in(layer, self.sizes)? {
                match value {
                    Some(value) => pairs.insert((self.route(key), key), value),
                    None => pairs.remove(&(self.route(key), key)),
                };
            }
        }
        Some(pairs)
    }
}

fn changes_in(mut layer: &[u8], sizes: Sizes) -> Option<impl Iterator<Item = Change<'_>>> {
    let [pairs, keys] =
        bytemuck::pod_read_unaligned::<[u32; 2]>(layer.split_off(..8)?).map(|it| it as usize);
    let is_sound = layer.len() == pairs * sizes.pair_size() + keys * sizes.key_size()
        && pairs + keys <= CHUNK_LEN;
    let mut take = move |len| layer.split_off(..len).unwrap_or_default();
    let change =
        move |index| (take(sizes.key_size()), (index < pairs).then(|| take(sizes.value_size())));
    is_sound.then(|| (0..pairs + keys).map(change))
}

/// The chunk that turns `old` into `new`.
fn layer(old: &Pairs, new: &Pairs) -> Vec<u8> {
    let (mut bytes, mut counts) = ([&CHUNK_HEAD[..], &[0; 8]].concat(), [0_u32; 2]);
    for ((_, key), value) in new.iter().filter(|(key, value)| old.get(key) != Some(value)) {
        bytes.extend_from_slice(key);
        bytes.extend_from_slice(value);
        counts[0] += 1;
    }
    for (_, key) in old.keys().filter(|key| !new.contains_key(key)) {
        bytes.extend_from_slice(key);
        counts[1] += 1;
    }
    bytes[CHUNK_HEAD.len()..][..8].copy_from_slice(bytemuck::bytes_of(&counts));
    bytes
}

/// The pairs of a range as the store has them, in order.
#[derive(Default)]
struct Held {
    routes: Vec<u64>,
    bytes: Vec<u8>,
}

impl Held {
    fn pairs(&self, sizes: Sizes) -> Pairs<'_> {
        let pair = |index: usize| {
            self.bytes[index * sizes.pair_size()..][..sizes.pair_size()].split_at(sizes.key_size())
        };
        (0..)
            .map(pair)
            .take(self.routes.len())
            .zip(&self.routes)
            .map(|((key, value), route)| ((*route, key), value))
            .collect()
    }

    fn hash(&self) -> [u64; 2] {
        let hash = blake3::Hasher::new()
            .update(&self.routes.len().to_le_bytes())
            .update(&self.bytes)
            .finalize();
        bytemuck::pod_read_unaligned(&hash.as_bytes()[..16])
    }

    /// Takes the first `count` pairs out.
    fn take(&mut self, count: usize, sizes: Sizes) -> Self {
        Self {
            routes: self.routes.drain(..count).collect(),
            bytes: self.bytes.drain(..count * sizes.pair_size()).collect(),
        }
    }
}

impl Upload<'_> {
    /// Stores `pairs`, which come with their routes and in the order of those and of their keys.
    pub(crate) fn pairs(
        &mut self,
        sizes: Sizes,
        seeds: Seeds,
        is_final: bool,
        pairs: impl Iterator<Item = Result<(u64, Vec<u8>)>>,
    ) -> Result<Vec<Stream>> {
        let (shape, mut pairs) = (Shape { sizes, seeds, is_final }, pairs.peekable());
        let usual = shape.usual_len();
        let (earlier, others): (BTreeMap<_, _>, _) = std::mem::take(&mut self.streams)
            .into_iter()
            .partition(|(stream, _)| stream.kind == Stream::PAIRS);
        self.streams = others;
        let mut earlier: BTreeMap<_, _> =
            earlier.into_iter().map(|(stream, entries)| (stream.id, entries)).collect();
        earlier.entry(0).or_default();
        while let Some((mut start, entries)) = earlier.pop_first() {
            let end = earlier.first_key_value().map(|(start, _)| *start);
            let is_in_range = |pair: &Result<(u64, _)>| {
                pair.as_ref().ok().zip(end).is_none_or(|(pair, end)| pair.0 < end)
            };
            let (mut held, mut fetched) = (Held::default(), None);
            while let Some(pair) = pairs.next_if(is_in_range) {
                let (route, bytes) = pair?;
                held.routes.push(route);
                held.bytes.extend(bytes);
                if held.routes.len() > 2 * usual {
                    let (next, layers) =
                        (held.routes[usual], self.layers(&entries, shape, &mut fetched)?);
                    let part = held.take(held.routes.partition_point(|route| *route < next), sizes);
                    self.store_range(shape, (start, Some(next)), &part, layers, &[])?;
                    start = next;
                }
            }
            let is_cut = fetched.is_some();
            let is_same = |entry: &Entry| [entry.from, entry.to] == held.hash();
            if !is_cut
                && entries.last().is_some_and(is_same)
                && entries.iter().all(|it| self.has(it))
            {
                self.streams.insert(entries[0].stream, entries);
                continue;
            }
            let layers = self.layers(&entries, shape, &mut fetched)?;
            let below = if is_cut || layers.len() < entries.len() { &[][..] } else { &entries };
            self.store_range(shape, (start, end), &held, layers, below)?;
        }
        Ok(self.streams.keys().copied().filter(|stream| stream.kind == Stream::PAIRS).collect())
    }

    /// What `entries` hold, or nothing if any is missing or damaged. They are fetched once.
    fn layers<'f>(
        &self,
        entries: &[Entry],
        shape: Shape,
        fetched: &'f mut Option<Vec<Bytes>>,
    ) -> Result<&'f [Bytes]> {
        if fetched.is_none() {
            let chunks =
                Download::chunks(self.bucket, entries.iter().map(|entry| entry.chunk).collect());
            let layers: Option<Vec<_>> = Report::default().note(chunks.collect())?;
            let is_sound =
                |layers: &Vec<Bytes>| layers.iter().all(|it| changes_in(it, shape.sizes).is_some());
            *fetched = Some(layers.filter(is_sound).unwrap_or_default());
        }
        Ok(fetched.as_deref().unwrap_or_default())
    }

    /// Stores the pairs from `start` to `end`. The last backup had `layers` there, and perhaps beyond. If
    /// they are to be built on, `below` has their entries.
    fn store_range(
        &mut self,
        shape: Shape,
        (start, end): (u64, Option<u64>),
        held: &Held,
        layers: &[Bytes],
        below: &[Entry],
    ) -> Result<()> {
        let (old, mut new) = (shape.merge(layers).unwrap_or_default(), held.pairs(shape.sizes));
        if shape.is_final {
            let is_inside = |route: u64| route >= start && end.is_none_or(|end| route < end);
            for (key, value) in old.iter().filter(|((route, _), _)| is_inside(*route)) {
                if *new.entry(*key).or_insert(value) != *value {
                    return Err(self.diverged("it has another value for one of the keys"));
                }
            }
        }
        // Copies of an index that went separate ways may have too many pairs between them.
        if new.len() > 2 * shape.usual_len() {
            drop(old);
            return self.store_apart(shape, start, new);
        }
        // A layer is joined with those below it that are no larger, so that there are only a few.
        let (mut bytes, mut kept) = (layer(&old, &new), below.len());
        let mut joined_len = bytes.len() as u64;
        while kept > 0 && below[kept - 1].chunk.len <= joined_len {
            kept -= 1;
            joined_len += below[kept].chunk.len;
        }
        // Removed keys take little room, and must not keep their pairs for ever.
        let stored_len: u64 = below.iter().map(|entry| entry.chunk.len).sum();
        if stored_len > 2 * (new.len() * shape.sizes.pair_size()) as u64 {
            kept = 0;
        }
        drop(old);
        if kept < layers.len() {
            bytes = layer(&shape.merge(&layers[..kept]).unwrap_or_default(), &new);
        }
        let (stream, [from, to]) = (Stream { kind: Stream::PAIRS, id: start }, held.hash());
        let top = Entry { stream, from, to, word: 0, chunk: self.store(bytes)? };
        self.streams.insert(stream, below[..kept].iter().copied().chain([top]).collect());
        Ok(())
    }

    /// Stores `pairs` as several ranges from `start` on. They get no hash, so the next backup looks into them.
    fn store_apart(&mut self, shape: Shape, mut start: u64, mut pairs: Pairs) -> Result<()> {
        while !pairs.is_empty() {
            let next = pairs.keys().skip(shape.usual_len()).map(|it| it.0).find(|it| *it > start);
            let rest = next.map(|route| pairs.split_off(&(route, &[]))).unwrap_or_default();
            let (stream, bytes) =
                (Stream { kind: Stream::PAIRS, id: start }, layer(&Pairs::new(), &pairs));
            let entry = Entry { stream, from: 0, to: 0, word: 0, chunk: self.store(bytes)? };
            self.streams.insert(stream, vec![entry]);
            (start, pairs) = (next.unwrap_or(start), rest);
        }
        Ok(())
    }
}

impl Download<'_> {
    /// Gives `visit` all changes that are left, in the order in which they are to be made.
    pub(crate) fn pairs(
        &mut self,
        sizes: Sizes,
        mut visit: impl FnMut(Change) -> Result<()>,
    ) -> Result<()> {
        while self.peek().is_some_and(|entry| entry.stream.kind == Stream::PAIRS) {
            let layer = self.next_chunk()?;
            changes_in(&layer, sizes).ok_or_else(|| self.damage())?.try_for_each(&mut visit)?;
        }
        Ok(())
    }
}
