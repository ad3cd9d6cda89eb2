//! Going through all generations at once, in the order of routes.
//!
//! Each step reads a leaf of the old trie, and adds what the young tries have for the same routes.
//! A young leaf spans many old ones, so what is left of it is kept for the next steps.

use std::collections::VecDeque;

use super::young::{Mark, Young};
use super::{Generations, Lineup};
use crate::error::Error;
use crate::lanes::Pages;
use crate::trie::{Cursor, Geometry, Route, Step};

/// What a scan has read of the young tries beyond its cursor.
#[derive(Debug, Default)]
pub(crate) struct Ahead {
    /// It is of use only to a step from here, and with this lineup.
    valid_for: Option<(Route, Lineup)>,
    young: Vec<Unmet>,
}

/// Marked pairs of one young trie, in the order of their routes.
#[derive(Debug)]
struct Unmet {
    pairs: VecDeque<(Route, Box<[u8]>)>,
    next: Option<Cursor>,
}

impl Unmet {
    /// Takes out all pairs before `end`.
    fn take(
        &mut self,
        young: &Young<impl Pages>,
        end: Option<Route>,
        thorough: bool,
        damage: &mut Vec<Error>,
    ) -> Vec<Box<[u8]>> {
        let (geometry, is_due) = (young.geometry(), |route| end.is_none_or(|end| route < end));
        while let Some(cursor) = self.next.filter(|cursor| is_due(cursor.route())) {
            let mut step = young.scan(cursor, thorough);
            let route = |pair: &[u8]| young.hash(&pair[..geometry.key_size()]).route();
            let mut pairs: Vec<_> =
                step.pairs.chunks(geometry.pair_size()).map(|it| (route(it), it.into())).collect();
            pairs.sort_by_key(|(route, _)| *route);
            self.pairs.extend(pairs);
            self.next = step.next;
            damage.append(&mut step.damage);
        }
        let due = self.pairs.partition_point(|(route, _)| is_due(*route));
        self.pairs.drain(..due).map(|(_, pair)| pair).collect()
    }
}

impl<P: Pages, G: Geometry> Generations<P, G> {
    /// As [`Trie::scan`](crate::trie::Trie::scan). A pair that is in several generations comes
    /// once, and one that is hidden does not come.
    pub(crate) fn scan(&self, cursor: Cursor, ahead: &mut Ahead, thorough: bool) -> Step {
        self.with_lineup(|lineup| {
            let mut step = self.old.scan(cursor, thorough);
            if lineup.has_young() {
                let young: Vec<_> = self.young_in(lineup).collect();
                ahead.add_young(&young, lineup, cursor, thorough, &mut step);
            }
            step
        })
    }
}

impl Ahead {
    fn add_young(
        &mut self,
        young: &[&Young<impl Pages>],
        lineup: Lineup,
        cursor: Cursor,
        thorough: bool,
        step: &mut Step,
    ) {
        if self.valid_for != Some((cursor.route(), lineup)) {
            let unread = |_| Unmet { pairs: VecDeque::new(), next: Some(cursor) };
            self.young = young.iter().map(unread).collect();
        }
        let end = step.next.map(Cursor::route);
        self.valid_for = end.map(|end| (end, lineup));
        let newest_first: Vec<_> = (self.young.iter_mut().zip(young))
            .map(|(unmet, young)| unmet.take(young, end, thorough, &mut step.damage))
            .collect();
        for pairs in newest_first.iter().rev().filter(|pairs| !pairs.is_empty()) {
            overlay(step, pairs, young[0].geometry().key_size());
        }
    }
}

/// Lays the marked pairs of a newer generation over those of `step`.
fn overlay(step: &mut Step, marked: &[Box<[u8]>], key_size: usize) {
    let mut newer: Vec<_> = marked.iter().map(|pair| Mark::split(pair)).collect();
    newer.sort_unstable_by_key(|(pair, _)| *pair);
    let (older, size) = (std::mem::take(&mut step.pairs), newer[0].0.len());
    let counts = |pair: &&[u8]| {
        let key = &pair[..key_size];
        let from = newer.partition_point(|(newer, _)| &newer[..key_size] < key);
        let mut same_key = newer[from..].iter().take_while(|(newer, _)| newer.starts_with(key));
        same_key.all(|(newer, mark)| *mark == Mark::Adds && newer != pair)
    };
    let older = (0..std::mem::take(&mut step.count)).map(|index| &older[index * size..][..size]);
    let added = newer.iter().filter(|(_, mark)| *mark != Mark::Removed).map(|(pair, _)| *pair);
    for pair in older.filter(counts).chain(added) {
        step.pairs.extend_from_slice(pair);
        step.count += 1;
    }
}
