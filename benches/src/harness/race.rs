//! Runs each store in turn, several times over, and keeps the medians.

use std::collections::BTreeMap;

use anyhow::{Context, Result};

use super::args::Args;
use super::stats::Distribution;
use super::timing::timed;

/// The name of lanetrie's row, where it has its usual settings.
pub const SUBJECT: &str = "lanetrie";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// lanetrie itself.
    Subject,
    /// A persistent store. Ratios are to the best of these.
    Peer,
    /// Shown for scale only, as it is no persistent store.
    Reference,
}

/// Something that is measured, and a column of a table.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Measure {
    pub title: &'static str,
    /// The measure of the peers that this one is compared with, if any.
    pub versus: Option<&'static str>,
    /// Higher is better.
    pub is_rate: bool,
}

impl Measure {
    pub const fn compared(title: &'static str) -> Self {
        Self { title, versus: Some(title), is_rate: false }
    }

    pub const fn rate(title: &'static str) -> Self {
        Self { is_rate: true, ..Self::compared(title) }
    }

    pub const fn plain(title: &'static str) -> Self {
        Self { title, versus: None, is_rate: false }
    }

    /// For a call that the peers lack, and would answer with `other`.
    pub const fn against(title: &'static str, other: Self) -> Self {
        Self { title, versus: Some(other.title), ..other }
    }
}

/// What one run measured. It leaves out what its store cannot do.
pub type Figures = BTreeMap<Measure, f64>;

pub struct Entrant<'a> {
    pub name: &'static str,
    pub role: Role,
    /// Too slow to repeat, whatever `--runs` says.
    pub once: bool,
    pub run: Box<dyn Fn() -> Result<Figures> + 'a>,
}

impl<'a> Entrant<'a> {
    pub fn new(name: &'static str, role: Role, run: impl Fn() -> Result<Figures> + 'a) -> Self {
        Self { name, role, once: false, run: Box::new(run) }
    }
}

pub struct Row {
    pub name: &'static str,
    pub role: Role,
    medians: BTreeMap<&'static str, f64>,
}

impl Row {
    pub fn get(&self, title: &str) -> Option<f64> {
        self.medians.get(title).copied()
    }
}

/// Runs the entrants that `--only` selects. They take turns, so that a slow spell of the machine
/// costs each of them one run instead of costing one of them all its runs.
pub fn race(args: &Args, mut entrants: Vec<Entrant>) -> Result<Vec<Row>> {
    for name in args.only.iter().filter(|name| entrants.iter().all(|known| known.name != *name)) {
        let known: Vec<_> = entrants.iter().map(|entrant| entrant.name).collect();
        eprintln!("  --only: there is no `{name}` here, only {}", known.join(", "));
    }
    entrants.retain(|entrant| args.selects(entrant.name));
    let mut taken = vec![BTreeMap::<_, Vec<f64>>::new(); entrants.len()];
    for run in 1..=args.runs {
        for (entrant, taken) in entrants.iter().zip(&mut taken) {
            if entrant.once && run > 1 {
                continue;
            }
            let (figures, time) = timed(&entrant.run).context(entrant.name)?;
            eprintln!("  run {run} of {}: {} took {time:.1?}", args.runs, entrant.name);
            for (measure, figure) in figures {
                taken.entry(measure.title).or_default().push(figure);
            }
        }
    }
    let median = |(title, figures)| (title, Distribution::new(figures).median());
    let rows = entrants.iter().zip(taken).map(|(entrant, taken)| Row {
        name: entrant.name,
        role: entrant.role,
        medians: taken.into_iter().map(median).collect(),
    });
    Ok(rows.collect())
}

/// For what only lanetrie is measured on. There is no row if `--only` leaves it out.
pub fn alone(args: &Args, run: impl Fn() -> Result<Figures>) -> Result<Vec<Row>> {
    if !args.selects(SUBJECT) {
        return Ok(Vec::new());
    }
    race(args, vec![Entrant::new(SUBJECT, Role::Subject, run)])
}
